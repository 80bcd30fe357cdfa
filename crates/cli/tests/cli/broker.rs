//! Just enough of an MQTT broker to hear what a gateway says.

use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use rumqttc::v5::mqttbytes::{
    QoS,
    v5::{Codec, ConnAck, ConnectReturnCode, Packet, Publish},
};
use tokio::{
    net::{TcpListener, TcpStream},
    time::timeout,
};
use tokio_util::codec::Framed;

/// A test that waits this long for a message has failed.
pub(crate) const GIVE_UP: Duration = Duration::from_secs(60);

pub(crate) struct Broker(TcpListener);

/// The broker's end of one connection.
pub(crate) struct Connection(Framed<TcpStream, Codec>);

impl Broker {
    pub(crate) async fn start() -> Self {
        Self(TcpListener::bind("127.0.0.1:0").await.unwrap())
    }

    pub(crate) fn address(&self) -> String {
        self.0.local_addr().unwrap().to_string()
    }

    pub(crate) async fn accept(&self) -> Connection {
        let (stream, _) = timeout(GIVE_UP, self.0.accept()).await.unwrap().unwrap();
        let codec = Codec { max_incoming_size: None, max_outgoing_size: None };
        let mut line = Framed::new(stream, codec);
        assert!(matches!(line.next().await, Some(Ok(Packet::Connect(..)))));
        let welcome =
            ConnAck { session_present: false, code: ConnectReturnCode::Success, properties: None };
        line.send(Packet::ConnAck(welcome)).await.unwrap();
        Connection(line)
    }
}

impl Connection {
    pub(crate) async fn send(&mut self, message: Publish) {
        let message = Publish { qos: QoS::AtMostOnce, pkid: 0, ..message };
        self.0.send(Packet::Publish(message)).await.unwrap();
    }

    pub(crate) async fn receive(&mut self) -> Publish {
        loop {
            if let Packet::Publish(message) = self.0.next().await.unwrap().unwrap() {
                return message;
            }
        }
    }

    /// The next message whose topic `is_wanted`.
    pub(crate) async fn wait_for(&mut self, is_wanted: impl Fn(&str) -> bool) -> Publish {
        let search = async {
            loop {
                let message = self.receive().await;
                if is_wanted(&String::from_utf8_lossy(&message.topic)) {
                    return message;
                }
            }
        };
        timeout(GIVE_UP, search).await.unwrap()
    }
}
