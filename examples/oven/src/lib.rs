//! Step 5: the driver, which ties the parts together. `docs/plugins.md` explains each step.

mod device;
mod frame;
mod protocol;
pub mod sim;

use wirestack_plugin::codec::Sliding;
use wirestack_plugin::transport::sim::Simulator;
use wirestack_plugin::{Device, Driver, Endpoint, Options, Record, RecordDecoder, Result, Spec};

struct OvenDriver;

wirestack_plugin::register!(OvenDriver);

impl Driver for OvenDriver {
    fn spec(&self) -> Spec {
        Spec::new("oven", "An imaginary oven").with_port(7000).with_simulator(&[])
    }

    fn open(&self, endpoint: &Endpoint) -> Result<Box<dyn Device>> {
        let client = endpoint.client(self, protocol::OvenProtocol::default())?;
        Ok(Box::new(device::Oven(client)))
    }

    fn simulator(&self, _: &Options) -> Result<Box<dyn Simulator>> {
        Ok(Box::new(sim::SimulatedOven::default()))
    }

    fn decoder(&self, _: &Options) -> Result<RecordDecoder> {
        Ok(RecordDecoder::new(Sliding::new(frame::Frames), |frame| {
            let record = Record::new("frame").with("id", frame.id).with("code", frame.kind);
            Ok(record.with("register", frame.register).with("value", frame.value))
        }))
    }
}
