//! Packets as JSON.

use wirestack_cdnet::{
    Dialect, Format, Fragment, Group, Header, Mac, Net, Packet, Port, Route, Sequence,
};
use wirestack_core::{Error, Result, hex, text};
use wirestack_plugin::Record;

use crate::Identity;

const FRAGMENTS: [&str; 4] = ["none", "first", "more", "last"];

pub(crate) fn identity(node: &Identity) -> Record {
    Record::default()
        .with("address", node.address.to_string())
        .with("dialect", node.dialect.to_string())
        .with("model", node.info.model())
        .with("serial", node.info.serial())
        .with("hardware", node.info.get("HW"))
        .with("software", node.info.get("SW"))
        .with("bootloader", node.info.is_bootloader())
        .with("info", node.info.as_str())
}

pub(crate) fn log(node: Mac, text: &str) -> Record {
    Record::new("log").with("mac", node.0).with("text", text)
}

pub(crate) fn describe(dialect: Dialect, packet: &Packet<'_>) -> Record {
    let header = packet.header();
    let (src, dst, group) = match header.route() {
        Route::Local => (None, None, None),
        Route::Multicast(group) => (None, None, Some(group)),
        Route::CrossNet(src, dst) => (Some(src), Some(dst), None),
        Route::CrossNetMulticast(src, group) => (Some(src), None, Some(group)),
    };
    let level_2 = match header {
        Header::Level2 { fragment, user_flag, .. } => {
            Some((FRAGMENTS[fragment as usize], user_flag))
        }
        _ => None,
    };
    Record::new("packet")
        .with("src_mac", packet.src_mac().0)
        .with("dst_mac", packet.dst_mac().0)
        .with("level", header.level())
        .with(
            "reply",
            (header.level() == 0 && dialect != Dialect::V2).then_some(header == Header::Reply),
        )
        .with("src_net", src.map(|(net, _)| net.0))
        .with("src_node", src.map(|(_, mac)| mac.0))
        .with("dst_net", dst.map(|(net, _)| net.0))
        .with("dst_node", dst.map(|(_, mac)| mac.0))
        .with("multicast", group.map(|group| group.0))
        .with("src_port", header.src_port().map(|port| port.0))
        .with("dst_port", header.dst_port().map(|port| port.0))
        .with("seq", header.sequence().map(|sequence| sequence.number))
        .with("report", header.sequence().map(|sequence| sequence.report))
        .with("fragment", level_2.map(|fields| fields.0))
        .with("user_flag", level_2.map(|fields| fields.1))
        .with("data", hex::encode(packet.data()))
}

pub(crate) fn encode(format: Format, record: &Record, out: &mut Vec<u8>) -> Result<()> {
    if !matches!(record.kind(), "packet" | "") {
        return Err(text::unknown("kind", record.kind(), ["packet"]));
    }
    let mac = |key| record.require(key, text::integer).map(Mac);
    let packet =
        Packet::new(mac("src_mac")?, mac("dst_mac")?, header(record)?, record.bytes("data")?);
    let frame = format.encode(&packet)?;
    let described = describe(format.dialect(), &packet);
    let is_lost = |key: &str| {
        record.get(key).is_some_and(|value| *value != false) && described.get(key).is_none()
    };
    match described.fields().find(|(key, _)| is_lost(key)) {
        Some((key, _)) => Err(Error::input(format!("this kind of packet has no `{key}`"))),
        None => frame.encode(out),
    }
}

fn header(record: &Record) -> Result<Header> {
    let flag = |key| record.parse(key, text::boolean).map(Option::unwrap_or_default);
    let port = |key| record.parse(key, text::integer).map(|port| port.map_or(Port::DEFAULT, Port));
    let (src_port, dst_port, report) = (port("src_port")?, port("dst_port")?, flag("report")?);
    let sequence = record.parse("seq", text::integer)?.map(|number| Sequence { number, report });
    let fragment = |name: &str| {
        let index = FRAGMENTS.iter().position(|known| known.eq_ignore_ascii_case(name));
        index
            .map(|index| Fragment::ALL[index])
            .ok_or_else(|| text::unknown("fragment", name, FRAGMENTS))
    };
    Ok(match record.require("level", text::integer::<u8>)? {
        0 if flag("reply")? && dst_port == Port::DEFAULT => Header::Reply,
        0 if flag("reply")? => return Err(Error::input("a level 0 reply names no port")),
        0 => Header::Level0 { src_port, dst_port },
        1 => Header::Level1 { route: route(record)?, sequence, src_port, dst_port },
        2 => Header::Level2 {
            fragment: record.parse("fragment", fragment)?.unwrap_or(Fragment::None),
            sequence,
            user_flag: record.parse("user_flag", text::integer)?.unwrap_or(0),
        },
        _ => return Err(Error::input("the `level` is 0, 1 or 2")),
    })
}

fn route(record: &Record) -> Result<Route> {
    let node = |net, mac| {
        Ok::<_, Error>((
            Net(record.require(net, text::integer)?),
            Mac(record.require(mac, text::integer)?),
        ))
    };
    let is_cross_net = record.get("src_net").is_some();
    Ok(match record.parse("multicast", text::integer)?.map(Group) {
        Some(group) if is_cross_net => {
            Route::CrossNetMulticast(node("src_net", "src_node")?, group)
        }
        Some(group) => Route::Multicast(group),
        None if is_cross_net => {
            Route::CrossNet(node("src_net", "src_node")?, node("dst_net", "dst_node")?)
        }
        None => Route::Local,
    })
}
