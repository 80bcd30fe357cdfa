//! The plugin through the registry. `cargo xtask interop` runs it against pymodbus.

use wirestack_modbus as _;
use wirestack_plugin::{Endpoint, Safety, conformance};

#[test]
fn the_vectors_pass() {
    let report = conformance::run(concat!(env!("CARGO_MANIFEST_DIR"), "/vectors")).unwrap();
    assert!(report.failures.is_empty(), "{report}");
}

#[tokio::test]
async fn a_bad_write_is_refused_without_a_device() {
    let device = "modbus+serial:///nowhere".parse::<Endpoint>().unwrap().open().unwrap();
    for (point, value) in [("0", "65536"), ("0:f32", "1e39"), ("0:u8", "1"), ("65536", "1")] {
        assert!(device.write(point, value, Safety::Checked).await.unwrap_err().is_input());
    }
}
