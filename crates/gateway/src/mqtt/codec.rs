//! MQTT packets on a stream.

use rumqttc::v5::mqttbytes::{
    Error,
    v5::{Codec, Packet},
};
use tokio_util::{
    bytes::BytesMut,
    codec::{Decoder, Encoder},
};

const DISCONNECT: u8 = 0xe0;

/// rumqttc's codec, which cannot read a DISCONNECT that ends after its reason, as MQTT 5 allows.
pub(super) struct Packets(pub(super) Codec);

impl Decoder for Packets {
    type Item = Packet;
    type Error = Error;

    fn decode(&mut self, bytes: &mut BytesMut) -> Result<Option<Packet>, Error> {
        if let [DISCONNECT, 1, reason, ..] = bytes[..] {
            *bytes = BytesMut::from(&[DISCONNECT, 2, reason, 0][..]);
        }
        self.0.decode(bytes)
    }
}

impl Encoder<Packet> for Packets {
    type Error = Error;

    fn encode(&mut self, packet: Packet, out: &mut BytesMut) -> Result<(), Error> {
        self.0.encode(packet, out)
    }
}

#[test]
fn a_short_disconnect_keeps_its_reason() {
    let mut packets = Packets(Codec { max_incoming_size: None, max_outgoing_size: None });
    let packet = packets.decode(&mut BytesMut::from(&[DISCONNECT, 1, 0x8e][..]));
    assert!(format!("{packet:?}").contains("SessionTakenOver"));
}
