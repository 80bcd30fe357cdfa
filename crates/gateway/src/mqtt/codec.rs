//! The packets that the gateway needs, in MQTT 5 or 3.1.1. Only this file knows how the two differ
//! on the wire.

use std::io;

use rumqttc::{
    mqttbytes::{self as base3, v4 as v3},
    v5::mqttbytes::{self as base5, v5},
};
use tokio_util::{
    bytes::{Buf, Bytes, BytesMut},
    codec::{Decoder, Encoder},
};

use crate::broker::Version;

/// A longer packet is skipped unread. It cannot be a command or a config of ours.
const MAX_PACKET: u32 = 64 << 10;
const CONNACK: u8 = 0x20;
const DISCONNECT: u8 = 0xe0;
/// Reason codes from this one up are failures.
const FIRST_FAILURE: u8 = 0x80;

/// Numbers a packet that is to be acknowledged.
pub(super) type PacketId = u16;

pub(super) enum Outgoing {
    Connect(Hello),
    /// With an id it goes at QoS 1, and otherwise at QoS 0.
    Publish {
        topic: String,
        payload: String,
        is_retained: bool,
        id: Option<PacketId>,
    },
    Subscribe {
        filters: Vec<String>,
        id: PacketId,
    },
    Ping,
    Disconnect,
}

pub(super) struct Hello {
    pub(super) client_id: String,
    pub(super) login: Option<(String, String)>,
    pub(super) keep_alive_seconds: u16,
    pub(super) will_topic: String,
    pub(super) will: &'static str,
    pub(super) is_will_retained: bool,
    pub(super) is_will_at_qos1: bool,
}

pub(super) enum Incoming {
    Welcome(Box<Option<v5::ConnAckProperties>>),
    Refusal(Reason),
    /// The answer of a broker that does not speak the version that it was greeted in.
    OtherVersion,
    Publish {
        topic: Bytes,
        payload: Bytes,
        is_retained: bool,
    },
    /// The answer to a publish or a subscription, with the reason if that was denied.
    Acknowledgement {
        id: PacketId,
        denial: Option<Reason>,
    },
    Disconnect(Reason),
    Other,
}

/// A reason code of MQTT 5. The refusals of 3.1.1 are turned into these.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Reason(u8);

impl Reason {
    const BAD_CLIENT_ID: Self = Self(0x85);
    const BAD_LOGIN: Self = Self(0x86);
    const NOT_AUTHORISED: Self = Self(0x87);
    const UNAVAILABLE: Self = Self(0x88);
    pub(super) const TAKEN_OVER: Self = Self(0x8e);
    pub(super) const NO_RETAIN: Self = Self(0x9a);
    pub(super) const NO_QOS: Self = Self(0x9b);

    /// Whether it says more than "normal" or "unspecified".
    pub(super) fn is_telling(self) -> bool {
        !matches!(self.0, 0 | FIRST_FAILURE)
    }
}

impl std::fmt::Display for Reason {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match *self {
            Self(0 | FIRST_FAILURE) => "it gave no reason",
            Self::BAD_CLIENT_ID => "the `client_id` is not valid",
            Self::BAD_LOGIN => "the username or the password is wrong",
            Self::NOT_AUTHORISED => "not authorised; check the login and the broker's access rules",
            Self::UNAVAILABLE | Self(0x89) => "it is unavailable or busy",
            Self(0x8a) => "this client is banned",
            Self(0x8b) => "it is shutting down",
            Self(0x8d) => "it heard nothing from us in time",
            Self::TAKEN_OVER => {
                "another client has taken this `client_id`; each gateway needs its own"
            }
            Self(0x8f | 0x90) => "it does not accept the topic",
            Self(0x95) => "the packet is too large",
            Self(0x93 | 0x96 | 0x97 | 0x9f) => "a rate or a quota is exceeded",
            Self(0x98) => "an administrator ended the connection",
            Self::NO_RETAIN => "it does not retain messages",
            Self::NO_QOS => "it does not allow QoS 1",
            Self(0xa2) => "it does not allow wildcards",
            Self(code) => return write!(f, "reason code {code:#04x}"),
        })
    }
}

pub(super) struct Packets {
    version: Version,
    /// How much is left of a packet that is too long.
    to_skip: usize,
}

fn invalid(error: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("an MQTT packet is faulty: {error}"))
}

impl Packets {
    pub(super) fn new(version: Version) -> Self {
        Self { version, to_skip: 0 }
    }

    /// `packet` is one whole packet, whose body begins at `start`. Reason codes are read here, since
    /// rumqttc fails on the short forms that MQTT 5 allows and on codes that it does not know.
    fn read(&self, mut packet: BytesMut, start: usize) -> io::Result<Incoming> {
        const PUBLISH: u8 = 0x30;
        const PUBACK: u8 = 0x40;
        const SUBACK: u8 = 0x90;
        const UNSUPPORTED_VERSION: u8 = 0x84;

        let is_v5 = self.version == Version::V5;
        let acknowledgement = |id: [u8; 2], code: Option<&u8>| Incoming::Acknowledgement {
            id: PacketId::from_be_bytes(id),
            denial: code.filter(|code| **code >= FIRST_FAILURE).map(|code| Reason(*code)),
        };
        Ok(match (packet[0] & 0xf0, &packet[start..]) {
            (CONNACK, [_, 0]) if !is_v5 => Incoming::Welcome(None.into()),
            // Some old brokers accept any version, and then answer in their own.
            (CONNACK, [_, 0] | [_, 1 | UNSUPPORTED_VERSION, ..]) => Incoming::OtherVersion,
            (CONNACK, [_, 2, ..]) => Incoming::Refusal(Reason::BAD_CLIENT_ID),
            (CONNACK, [_, 3, ..]) => Incoming::Refusal(Reason::UNAVAILABLE),
            (CONNACK, [_, 4, ..]) => Incoming::Refusal(Reason::BAD_LOGIN),
            (CONNACK, [_, 5, ..]) => Incoming::Refusal(Reason::NOT_AUTHORISED),
            (CONNACK, [_, code @ 1..=0xff, ..]) => Incoming::Refusal(Reason(*code)),
            (PUBACK, [high, low, rest @ ..]) => acknowledgement([*high, *low], rest.first()),
            // The codes come last. Ours name the filter that matters most last too.
            (SUBACK, [high, low, rest @ ..]) => acknowledgement([*high, *low], rest.last()),
            (DISCONNECT, body) => Incoming::Disconnect(Reason(*body.first().unwrap_or(&0))),
            (CONNACK | PUBLISH, _) if is_v5 => {
                match v5::Packet::read(&mut packet, None).map_err(invalid)? {
                    v5::Packet::ConnAck(answer) => Incoming::Welcome(answer.properties.into()),
                    v5::Packet::Publish(v5::Publish { topic, payload, retain, .. }) => {
                        Incoming::Publish { topic, payload, is_retained: retain }
                    }
                    _ => Incoming::Other,
                }
            }
            (PUBLISH, _) => match v3::Packet::read(&mut packet, usize::MAX).map_err(invalid)? {
                v3::Packet::Publish(v3::Publish { topic, payload, retain, .. }) => {
                    Incoming::Publish { topic: topic.into(), payload, is_retained: retain }
                }
                _ => Incoming::Other,
            },
            _ => Incoming::Other,
        })
    }
}

/// Where the body of the first packet begins and ends, once its header has arrived.
fn extent(bytes: &[u8]) -> io::Result<Option<(usize, usize)>> {
    const MAX_DIGITS: usize = 4;
    let mut length = 0;
    for (index, byte) in bytes.iter().skip(1).take(MAX_DIGITS).enumerate() {
        length |= usize::from(byte & 0x7f) << (7 * index);
        if byte & 0x80 == 0 {
            return Ok(Some((index + 2, index + 2 + length)));
        }
    }
    if bytes.len() > MAX_DIGITS { Err(invalid("its length never ends")) } else { Ok(None) }
}

impl Decoder for Packets {
    type Item = Incoming;
    type Error = io::Error;

    fn decode(&mut self, bytes: &mut BytesMut) -> io::Result<Option<Incoming>> {
        loop {
            let skipped = self.to_skip.min(bytes.len());
            bytes.advance(skipped);
            self.to_skip -= skipped;
            match extent(bytes)? {
                Some((_, end)) if end > MAX_PACKET as usize => self.to_skip = end,
                Some((start, end)) if end <= bytes.len() => {
                    return self.read(bytes.split_to(end), start).map(Some);
                }
                _ => return Ok(None),
            }
        }
    }
}

impl Encoder<Outgoing> for Packets {
    type Error = io::Error;

    fn encode(&mut self, packet: Outgoing, out: &mut BytesMut) -> io::Result<()> {
        match self.version {
            Version::V3 => in_v3(packet).write(out, usize::MAX).map(drop).map_err(invalid),
            Version::V5 => in_v5(packet).write(out, None).map(drop).map_err(invalid),
        }
    }
}

fn in_v3(packet: Outgoing) -> v3::Packet {
    // Only MQTT 5 can say that a message was denied, so QoS 1 would gain nothing here.
    let qos = base3::QoS::AtMostOnce;
    match packet {
        Outgoing::Connect(hello) => v3::Packet::Connect(v3::Connect {
            protocol: base3::Protocol::V4,
            keep_alive: hello.keep_alive_seconds,
            client_id: hello.client_id,
            clean_session: true,
            last_will: Some(v3::LastWill::new(
                hello.will_topic,
                hello.will,
                qos,
                hello.is_will_retained,
            )),
            login: hello.login.map(|(username, password)| v3::Login::new(username, password)),
        }),
        Outgoing::Publish { topic, payload, is_retained, .. } => v3::Packet::Publish(v3::Publish {
            retain: is_retained,
            ..v3::Publish::new(topic, qos, payload)
        }),
        Outgoing::Subscribe { filters, id } => {
            let filters = filters.into_iter().map(|path| v3::SubscribeFilter::new(path, qos));
            v3::Packet::Subscribe(v3::Subscribe { pkid: id, filters: filters.collect() })
        }
        Outgoing::Ping => v3::Packet::PingReq,
        Outgoing::Disconnect => v3::Packet::Disconnect,
    }
}

fn in_v5(packet: Outgoing) -> v5::Packet {
    let qos = |is_1| if is_1 { base5::QoS::AtLeastOnce } else { base5::QoS::AtMostOnce };
    match packet {
        Outgoing::Connect(hello) => {
            let properties = v5::ConnectProperties {
                max_packet_size: Some(MAX_PACKET),
                ..v5::ConnectProperties::new()
            };
            let connect = v5::Connect {
                keep_alive: hello.keep_alive_seconds,
                client_id: hello.client_id,
                clean_start: true,
                properties: Some(properties),
            };
            let will_qos = qos(hello.is_will_at_qos1);
            let will = v5::LastWill::new(
                hello.will_topic,
                hello.will,
                will_qos,
                hello.is_will_retained,
                None,
            );
            let login = hello.login.map(|(username, password)| v5::Login::new(username, password));
            v5::Packet::Connect(connect, Some(will), login)
        }
        Outgoing::Publish { topic, payload, is_retained, id } => v5::Packet::Publish(v5::Publish {
            retain: is_retained,
            pkid: id.unwrap_or_default(),
            ..v5::Publish::new(topic, qos(id.is_some()), payload, None)
        }),
        Outgoing::Subscribe { filters, id } => {
            // With `preserve_retain`, even a command that is retained while we listen is marked so.
            let filter = |path| v5::Filter {
                preserve_retain: true,
                nolocal: true,
                ..v5::Filter::new(path, qos(false))
            };
            v5::Packet::Subscribe(v5::Subscribe {
                pkid: id,
                ..v5::Subscribe::new_many(filters.into_iter().map(filter), None)
            })
        }
        Outgoing::Ping => v5::Packet::PingReq(v5::PingReq),
        Outgoing::Disconnect => v5::Packet::Disconnect(v5::Disconnect::new(
            v5::DisconnectReasonCode::NormalDisconnection,
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_disconnect_keeps_its_reason() {
        let packet =
            Packets::new(Version::V5).decode(&mut BytesMut::from(&[DISCONNECT, 1, 0x8e][..]));
        assert!(matches!(packet, Ok(Some(Incoming::Disconnect(Reason::TAKEN_OVER)))));
    }

    #[test]
    fn a_packet_that_is_too_long_is_skipped_as_it_comes() {
        let mut packets = Packets::new(Version::V3);
        let mut bytes = BytesMut::from(&[0x30, 0x80, 0x80, 0x08][..]);
        for _ in 0..128 {
            bytes.extend([0; 1024]);
            assert!(matches!(packets.decode(&mut bytes), Ok(None)) && bytes.is_empty());
        }
        bytes.extend([CONNACK, 2, 0, 0]);
        assert!(matches!(packets.decode(&mut bytes), Ok(Some(Incoming::Welcome(_)))));
    }
}
