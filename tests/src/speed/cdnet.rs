//! CDBUS streams and waveforms.

use std::{fmt::Write, hint::black_box};

use crc::{CRC_16_MODBUS, Crc, Table};
use wirestack_cdnet::{Dialect, Frame, Mac, PacketDecoder, RegisterMap, Sample, WaveformDecoder};
use wirestack_core::{Decoded, Decoder};

use super::{Bench, CHUNK, SIZE};
use crate::streams::Kind;

static BYTEWISE: Crc<u16, Table<1>> = Crc::<u16, Table<1>>::new(&CRC_16_MODBUS);
static SIXTEEN_LANES: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_MODBUS);

fn count_packets(stream: &[u8]) -> usize {
    let mut decoder = PacketDecoder::new(Dialect::V0);
    let mut count = 0;
    for chunk in stream.chunks(CHUNK) {
        decoder.feed(chunk, |_, item| {
            count += usize::from(matches!(black_box(&item), Decoded::Frame(_)))
        });
    }
    count
}

/// What the CRC of each frame covers.
fn covered_parts(mut stream: &[u8]) -> Vec<&[u8]> {
    let mut parts = Vec::new();
    while let [_, _, length, ..] = *stream {
        let (covered, rest) = stream.split_at(3 + usize::from(length));
        parts.push(covered);
        stream = &rest[2..];
    }
    parts
}

pub(super) fn packets(bench: &mut Bench<'_>) {
    for (name, kind) in [("cdnet-short", Kind::CdnetShort), ("cdnet-long", Kind::CdnetLong)] {
        let stream = kind.bytes(SIZE);
        let parts = covered_parts(&stream);
        let ours = || assert_eq!(count_packets(black_box(&stream)), parts.len());
        bench.compare(&format!("{name}-lanes"), ours, || {
            black_box(&parts).iter().for_each(|part| _ = black_box(SIXTEEN_LANES.checksum(part)))
        });
        bench.compare(&format!("{name}-bytewise"), ours, || {
            black_box(BYTEWISE.checksum(black_box(&stream)));
        });
    }
}

/// One second of a cdfoc's waveform, from the bytes of the line to CSV. The baseline only prints the
/// same numbers with the standard library.
pub(super) fn waveform(bench: &mut Bench<'_>) {
    const SAMPLES: u16 = 20_750;
    const PER_PACKET: u16 = 8;
    let map: RegisterMap = r#"{
        reg: {list: [[0, 1, "B", 0, "mask", ""], [4, 24, "{H,H}", 0, "list", ""],
                     [32, 28, "[f]", 0, "floats", ""], [60, 2, "H", 0, "encoder", ""]]},
        plot: {mask: "mask", plots: [{cfg_reg: "list", x_fmt: "H1", label: ["N", "floats", "encoder"]}]}
    }"#
    .parse()
    .unwrap();
    let floats =
        |counter: u16| (1..=7).map(move |channel| f32::from(counter).sin() * 99.0 / channel as f32);
    let mut stream = Vec::new();
    for first in (0..SAMPLES).step_by(PER_PACKET.into()) {
        let mut packet = [[0x40, 0x0a], first.to_le_bytes()].concat();
        for counter in first..SAMPLES.min(first + PER_PACKET) {
            packet.extend(floats(counter).flat_map(f32::to_le_bytes).chain(counter.to_le_bytes()));
        }
        Frame::new(Mac(0xfe), Mac(0), packet).encode(&mut stream).unwrap();
    }
    let rows: Vec<Vec<f32>> = (0..SAMPLES).map(|counter| floats(counter).collect()).collect();

    let mut csv = String::new();
    let ours = || {
        let mut packets = PacketDecoder::new(Dialect::V2);
        let mut samples = WaveformDecoder::new(map.waveform(0).unwrap(), Dialect::V2);
        let mut count = 0;
        packets.feed(black_box(&stream), |_, item| {
            let Decoded::Frame(packet) = item else { panic!("damage") };
            csv.clear();
            let print = |sample: &Sample| {
                sample.write_csv(&mut csv);
                count += 1;
            };
            samples.feed(&packet, print).unwrap();
            black_box(&csv);
        });
        assert_eq!(count, SAMPLES);
    };
    let mut text = String::new();
    bench.compare("waveform", ours, || {
        for (counter, row) in rows.iter().enumerate() {
            text.clear();
            write!(text, "{counter},{row:?},{counter}").unwrap();
            black_box(&text);
        }
    });
}
