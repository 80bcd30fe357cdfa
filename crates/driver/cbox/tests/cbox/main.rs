//! The client over the wire, against the simulator, on paused time.

mod apply;
mod claims;
mod client;
mod generations;
mod maintenance;
mod outcomes;
mod rounds;
mod sequences;

use std::time::Duration;

use wirestack_driver_cbox::{Client, Settings, sim::Spark};
use wirestack_plugin::Json;
use wirestack_transport::sim::{Host, Peer, Simulator, Wire};

fn start(options: &[&str]) -> (Host<Spark>, Client) {
    let host = Host::new(Spark::new(options).unwrap());
    (host.clone(), Client::new(host, Settings::default()))
}

async fn value(client: &Client, block: &str, path: &str) -> Json {
    client.read(block).await.unwrap().field(path).unwrap().value().clone()
}

async fn wait(seconds: u64) {
    tokio::time::sleep(Duration::from_secs(seconds)).await;
}

type Hook = Box<dyn FnMut(&mut Spark, &wirestack_cbox::Request, Peer, &mut Wire) -> bool + Send>;

/// A simulator with a hook that sees each request first, and returns whether it has dealt with it.
struct Rigged(Spark, Hook);

impl Rigged {
    fn start(
        options: &[&str],
        hook: impl FnMut(&mut Spark, &wirestack_cbox::Request, Peer, &mut Wire) -> bool + Send + 'static,
    ) -> Client {
        Client::new(
            Host::new(Self(Spark::new(options).unwrap(), Box::new(hook))),
            Settings::default(),
        )
    }
}

impl Simulator for Rigged {
    fn connect(&mut self, peer: Peer, wire: &mut Wire) {
        self.0.connect(peer, wire);
    }

    fn receive(&mut self, peer: Peer, bytes: &[u8], wire: &mut Wire) {
        use wirestack_cbox::{Decoded, Decoder, Message, StreamDecoder};
        let mut is_handled = false;
        StreamDecoder::default().feed(bytes, |_, item| {
            if let Decoded::Frame(Message::Command(request)) = item {
                is_handled = (self.1)(&mut self.0, &request, peer, wire);
            }
        });
        if !is_handled {
            self.0.receive(peer, bytes, wire);
        }
    }
}

fn reply(response: &wirestack_cbox::Response, peer: Peer, wire: &mut Wire) -> bool {
    let mut line = Vec::new();
    wirestack_cbox::Command::write_line(response, &mut line);
    wire.send(peer, line);
    true
}

/// How many requests that change a block the simulator has had.
fn changes(spark: &Spark) -> u64 {
    use wirestack_cbox::Opcode::*;
    [BlockWrite, BlockCreate, BlockDelete, NameWrite, ClearBlocks]
        .map(|code| spark.count(code))
        .iter()
        .sum()
}
