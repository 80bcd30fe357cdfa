//! What a frame on the bus means, in words.

use wirestack_cdnet::{Command, Header, Packet, RegisterMap, Role, Seen};
use wirestack_core::hex;

pub(super) fn of(seen: &Seen, map: &RegisterMap) -> String {
    match &seen.role {
        Role::Request(command) => request(command, map),
        Role::Reply(_, Err(status)) => format!("refused with status {status}"),
        Role::Reply(
            Command::Read { offset, .. } | Command::ReadDefault { offset, .. },
            Ok(data),
        ) => {
            format!("ok {}", values(*offset, data, map))
        }
        Role::Reply(Command::Info | Command::Search(_) | Command::SpecSearch(_), Ok(text)) => {
            format!("ok {}", String::from_utf8_lossy(text))
        }
        Role::Reply(_, Ok(data)) => format!("ok {}", hex::encode(data)).trim_end().into(),
        Role::Log(text) => format!("log {}", String::from_utf8_lossy(text).trim_end()),
        _ => seen.packet.as_ref().map_or("no packet".into(), packet),
    }
}

fn request(command: &Command, map: &RegisterMap) -> String {
    match command {
        Command::Info => "info".into(),
        Command::Read { offset, len } => format!("read {len} bytes at {offset:#06x}"),
        Command::ReadDefault { offset, len } => {
            format!("read {len} default bytes at {offset:#06x}")
        }
        Command::Write { offset, data } => format!("write {}", values(*offset, data, map)),
        Command::Erase { address, len } => format!("erase {len} bytes of flash at {address:#010x}"),
        Command::ReadFlash { address, len } => {
            format!("read {len} bytes of flash at {address:#010x}")
        }
        Command::FlashCrc { address, len } => {
            format!("CRC of {len} bytes of flash at {address:#010x}")
        }
        Command::WriteFlash { address, data } | Command::WriteFlashQuietly { address, data } => {
            format!("write {} bytes of flash at {address:#010x}", data.len())
        }
        other => format!("{other:?}"),
    }
}

/// The bytes at their offset, and then each register of the map that lies whole in them.
fn values(offset: u16, data: &[u8], map: &RegisterMap) -> String {
    let named = map.registers().iter().filter_map(|register| {
        let bytes = data.get(usize::from(register.offset().checked_sub(offset)?)..)?;
        Some(format!(
            " {}={}",
            register.name(),
            register.display(bytes.get(..register.size())?).ok()?
        ))
    });
    format!("{offset:#06x}: {}{}", hex::encode(data), named.collect::<String>())
}

fn packet(packet: &Packet<'_>) -> String {
    let header = packet.header();
    let place = match (header, header.src_port().zip(header.dst_port())) {
        (Header::Level2 { user_flag, .. }, _) => format!("level 2, flag {user_flag}"),
        (_, Some((from, to))) => format!("port {:#x} > {:#x}", from.0, to.0),
        (_, None) => "reply".into(),
    };
    let number = header.sequence().map(|sequence| format!(", number {}", sequence.number));
    format!("{place}{}: {}", number.unwrap_or_default(), hex::encode(packet.data()))
}
