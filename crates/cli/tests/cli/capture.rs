//! `decode` on capture files.

use serde_json::Value;

use crate::common::{Outcome, feed};

const READ: &[u8] = b"\x2b\x01\x04\x95\x99\x30\xbf\x0d\x65";
const ANSWER: &[u8] = b"\x2b\x05\x08\x95\x99\x30\xbf\x3e\x97\xb1\x91\x9c\x86";
const SYN: u8 = 0x02;
const ACK: u8 = 0x10;

/// An IPv4 packet between two ports of loopback.
fn packet(ports: (u16, u16), number: u32, flags: u8, payload: &[u8]) -> Vec<u8> {
    let length = (40 + payload.len() as u16).to_be_bytes();
    let ip = [0x45, 0, length[0], length[1], 0, 0, 0, 0, 64, 6, 0, 0, 127, 0, 0, 1, 127, 0, 0, 1];
    [
        &ip[..],
        &ports.0.to_be_bytes(),
        &ports.1.to_be_bytes(),
        &number.to_be_bytes(),
        &[0, 0, 0, 0, 0x50, flags, 1, 0, 0, 0, 0, 0],
        payload,
    ]
    .concat()
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

/// Raw IP in microseconds. Packet N is at N.5 seconds.
fn pcap(packets: &[Vec<u8>]) -> Vec<u8> {
    let records = (0..).zip(packets).flat_map(|(second, packet)| {
        [words(&[second, 500_000, packet.len() as u32, packet.len() as u32]), packet.clone()]
    });
    [words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 101])]
        .into_iter()
        .chain(records)
        .flatten()
        .collect()
}

/// Ethernet in milliseconds.
fn pcapng(packets: &[Vec<u8>]) -> Vec<u8> {
    let mut file =
        words(&[0x0a0d_0d0a, 28, 0x1a2b_3c4d, 1, !0, !0, 28, 1, 32, 1, 0, 0x0001_0009, 3, 0, 32]);
    for (second, packet) in (0..).zip(packets) {
        let mut frame = [&[0; 12][..], &[8, 0], packet].concat();
        let len = frame.len() as u32;
        frame.resize(frame.len().next_multiple_of(4), 0);
        let size = frame.len() as u32 + 32;
        file.extend(
            [words(&[6, size, 0, 0, second * 1000 + 500, len, len]), frame, words(&[size])]
                .concat(),
        );
    }
    file
}

fn summary(outcome: &Outcome) -> Vec<String> {
    let line = |record: &Value| {
        let what =
            [&record["command"], &record["message"]].into_iter().find_map(Value::as_str).unwrap();
        format!(
            "{} {} {what}",
            &record["time"].as_str().unwrap()[17..21],
            record["direction"].as_str().unwrap()
        )
    };
    outcome.json().iter().map(line).collect()
}

#[test]
fn segments_are_put_in_order_across_the_wrap_and_counted_once() {
    let (up, down, start) = ((40_000, 50_000), (50_000, 40_000), u32::MAX - 3);
    let packets = [
        packet(up, 7, SYN, b""),
        packet(down, start - 1, SYN | ACK, b""),
        packet(up, 8, ACK, READ),
        packet(down, start.wrapping_add(8), ACK, &ANSWER[8..]),
        packet(up, 8, ACK, READ),
        packet(down, start, ACK, &ANSWER[..5]),
        packet(down, start + 2, ACK, &ANSWER[2..]),
        packet((22, 41_000), 1, ACK, b"another protocol"),
    ];
    for file in [pcap(&packets), pcapng(&packets)] {
        let outcome =
            feed("decode rct --json", &file).gives(0, "1 TCP streams held no sound frame");
        assert_eq!(summary(&outcome), ["02.5 to_device READ", "06.5 from_device RESPONSE"]);
        assert_eq!(
            feed("decode rct --json", &file[..file.len() - 9])
                .gives(2, "after packet 7, the capture is cut short")
                .json()
                .len(),
            3
        );
    }
}

#[test]
fn a_gap_is_reported_and_never_bridged() {
    let down = (8899, 40_000);
    let packets = [
        packet(down, 105, ACK, &ANSWER[5..]),
        packet(down, 100, ACK, &ANSWER[..5]),
        packet(down, 113, ACK, &ANSWER[..5]),
        packet(down, 131, ACK, &ANSWER[5..]),
    ];
    let lines = summary(&feed("decode rct --json", pcap(&packets)));
    assert_eq!(lines.iter().filter(|line| line.ends_with("from_device RESPONSE")).count(), 1);
    assert!(
        lines.iter().any(|line| line.ends_with("13 bytes are missing from the capture")),
        "{lines:?}"
    );
}

#[test]
fn each_direction_gets_its_own_decoder() {
    let request =
        feed("encode cbox -o from=host", r#"{"kind":"request","msgId":7,"opcode":"VERSION"}"#)
            .gives(0, "")
            .out;
    let records =
        feed("decode cbox --json", pcap(&[packet((40_000, 8332), 1, ACK, request.as_bytes())]))
            .json();
    assert_eq!(
        (&records[0]["kind"], &records[0]["opcode"]),
        (&"request".into(), &"VERSION".into())
    );
}

#[test]
fn a_second_connection_may_have_the_same_ports_and_numbers() {
    const FIN: u8 = 0x01;
    let connection = [packet((40_000, 8899), 7, SYN, b""), packet((40_000, 8899), 8, FIN, READ)];
    let file = pcap(&[connection.clone(), connection].concat());
    assert_eq!(feed("decode rct --json", file).json().len(), 2);
}

#[test]
fn an_interface_without_ip_is_passed_over_unless_it_is_the_only_one() {
    let usb = words(&[1, 20, 220, 0, 20, 6, 36, 1, 0, 0, 4, 4, 0, 36]);
    let mixed = [pcapng(&[packet((40_000, 8899), 8, ACK, READ)]), usb.clone()].concat();
    feed("decode rct", mixed).gives(0, "battery.soc");
    feed("decode rct", [pcapng(&[]), usb].concat()).gives(2, "link type, 220");
}

#[test]
fn a_fritz_box_capture_and_a_gzipped_one_decode_like_any_other() {
    let packet = packet((40_000, 8899), 8, ACK, READ);
    let len = packet.len() as u32;
    // Each record of the modified format has eight more bytes in its header.
    let head = words(&[0xa1b2_cd34, 0x0004_0002, 0, 0, 65_535, 101, 0, 500_000, len, len, 0, 0]);
    let modified = [head, packet].concat();
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut packer, &modified).unwrap();
    let packed = packer.finish().unwrap();
    for file in [&modified, &packed] {
        assert_eq!(summary(&feed("decode rct --json", file)), ["00.5 to_device READ"]);
    }
    assert_eq!(feed("decode rct", &packed[..packed.len() - 20]).code, 2);
}

#[test]
fn a_block_too_short_for_its_own_lengths_is_damage_whatever_its_type() {
    let sound = pcapng(&[packet((40_000, 8899), 8, ACK, READ)]);
    let (packet_block, apple_process_block, unknown_block) = (6, 0x8000_0001, 77);
    for kind in [packet_block, apple_process_block, unknown_block] {
        for length in [0, 4, 11] {
            let file = [sound.clone(), words(&[kind, length, 0, 0, 0, 0, 0, 0])].concat();
            let outcome =
                feed("decode rct --json", file).gives(2, "after packet 1, the capture is damaged");
            assert_eq!(outcome.json()[0]["command"], "READ");
        }
    }
}

#[test]
fn a_capture_without_payload_is_called_so() {
    feed("decode rct", pcap(&[packet((40_000, 8899), 7, SYN, b"")])).gives(0, "no TCP payload;");
    feed("decode rct --port 1", pcap(&[packet((40_000, 8899), 8, ACK, READ)]))
        .gives(0, "no TCP payload on port 1");
}
