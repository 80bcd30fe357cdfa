//! Each group has our work and its baseline. `cargo xtask bench` turns the times into ratios.

use std::{fmt::Write, hint::black_box, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use crc::{CRC_16_MODBUS, Crc, Table};
use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use prost::Message as _;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use wirestack_cbox::{
    Command, Payload, ReadMode, Response, StreamDecoder, Translator, TypedBlock, proto::blox,
};
use wirestack_cdnet::{Dialect, Frame, Mac, PacketDecoder, RegisterMap, Sample, WaveformDecoder};
use wirestack_core::{Decoded, Decoder};
use wirestack_rct::{FrameDecoder, Message};
use wirestack_trials::streams::{Kind, read_all};

/// Too long for the branch predictor to learn.
const SIZE: usize = 1 << 20;
/// What one read of a socket gives.
const CHUNK: usize = 4096;

static BYTEWISE: Crc<u16, Table<1>> = Crc::<u16, Table<1>>::new(&CRC_16_MODBUS);

fn cdnet_packets(stream: &[u8]) -> usize {
    let (mut decoder, mut count) = (PacketDecoder::new(Dialect::V0), 0);
    for chunk in stream.chunks(CHUNK) {
        decoder.feed(chunk, |_, item| {
            count += usize::from(matches!(black_box(&item), Decoded::Frame(_)))
        });
    }
    count
}

fn rct_values(stream: &[u8]) -> usize {
    let (mut decoder, table, mut count) =
        (FrameDecoder::default(), wirestack_rct::Table::builtin(), 0);
    for chunk in stream.chunks(CHUNK) {
        decoder.feed(chunk, |_, item| {
            if let Decoded::Frame(Message::Frame(frame)) = item
                && let Some(object) = table.by_oid(frame.oid())
            {
                count +=
                    usize::from(black_box(&object.data_type().decode(frame.payload())).is_ok());
            }
        });
    }
    count
}

fn streams(criterion: &mut Criterion) {
    type Work = fn(&[u8]) -> usize;
    let works: [(_, _, Work, _); 3] = [
        ("cdnet-short", Kind::CdnetShort, cdnet_packets, 45),
        ("cdnet-long", Kind::CdnetLong, cdnet_packets, 258),
        ("rct", Kind::Rct, rct_values, 15),
    ];
    for (name, kind, work, frame_size) in works {
        let (stream, mut group) = (kind.bytes(SIZE), criterion.benchmark_group(name));
        assert!(work(&stream) >= SIZE / frame_size);
        group.throughput(Throughput::Bytes(stream.len() as u64));
        group.bench_function("baseline", |bencher| {
            bencher.iter(|| BYTEWISE.checksum(black_box(&stream)))
        });
        group.bench_function("ours", |bencher| bencher.iter(|| work(black_box(&stream))));
    }
}

/// One second of a cdfoc's waveform, from the bytes of the line to CSV. The baseline only prints the
/// same numbers with the standard library.
fn waveform(criterion: &mut Criterion) {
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

    let mut group = criterion.benchmark_group("waveform");
    let mut text = String::new();
    group.bench_function("baseline", |bencher| {
        bencher.iter(|| {
            for (counter, row) in rows.iter().enumerate() {
                text.clear();
                write!(text, "{counter},{row:?},{counter}").unwrap();
                black_box(&text);
            }
        });
    });
    group.bench_function("ours", |bencher| {
        bencher.iter(|| {
            let mut packets = PacketDecoder::new(Dialect::V2);
            let mut samples = WaveformDecoder::new(map.waveform(0).unwrap(), Dialect::V2);
            let mut count = 0;
            packets.feed(black_box(&stream), |_, item| {
                let Decoded::Frame(packet) = item else { panic!("damage") };
                text.clear();
                let print = |sample: &Sample| {
                    sample.write_csv(&mut text);
                    count += 1;
                };
                samples.feed(&packet, print).unwrap();
                black_box(&text);
            });
            assert_eq!(count, SAMPLES);
        });
    });
}

fn decode_typed(block: &Payload) {
    let bytes = BASE64_STANDARD.decode(&block.content).unwrap();
    macro_rules! one_of {
        ($($module:ident),*) => {
            match block.kind() {
                $(blox::$module::Block::TYPE => _ = black_box(blox::$module::Block::decode(&bytes[..]).unwrap()),)*
                other => panic!("{other:?}"),
            }
        };
    }
    one_of!(
        temp_sensor_mock,
        setpoint_sensor_pair,
        mock_pins,
        mutex,
        digital_actuator,
        actuator_pwm,
        pid,
        setpoint_profile,
        variables,
        sequence
    );
}

fn cbox(criterion: &mut Criterion) {
    let (reply, mut line, mut translator) = (read_all(), Vec::new(), Translator::default());
    reply.write_line(&mut line);
    translator.names_mut().learn(&reply.payload);
    let (mut group, mut buffer) = (criterion.benchmark_group("cbox"), Vec::new());
    group.bench_function("baseline", |bencher| {
        let chunks: Vec<_> = line.trim_ascii().split(|&byte| byte == b',').collect();
        bencher.iter(|| {
            buffer.clear();
            black_box(&chunks)
                .iter()
                .for_each(|chunk| BASE64_STANDARD.decode_vec(chunk, &mut buffer).unwrap());
            Response::decode(&buffer[..]).unwrap().payload.iter().for_each(decode_typed);
        });
    });
    let mut decoder = StreamDecoder::<Response>::default();
    group.bench_function("ours", |bencher| {
        bencher.iter(|| {
            buffer.clear();
            decoder.feed(black_box(&line), |_, item| {
                let Decoded::Frame(wirestack_cbox::Message::Command(reply)) = item else {
                    panic!("damage")
                };
                reply
                    .payload
                    .iter()
                    .for_each(|block| translator.write_json(block, ReadMode::Default, &mut buffer));
            });
            assert!(buffer.len() > line.len());
        });
    });
}

/// The device is a task on the same thread, which leaves the least time for our share to hide in.
fn round_trip(criterion: &mut Criterion) {
    const READ: &[u8; 9] = b"\x2b\x01\x04\x95\x99\x30\xbf\x0d\x65";
    const ANSWER: &[u8; 14] = b"\x00\x2b\x05\x08\x95\x99\x30\xbf\x3e\x97\xb1\x91\x9c\x86";
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let listener = runtime.block_on(wirestack_transport::Listener::bind("127.0.0.1:0")).unwrap();
    let address = listener.address();
    runtime.spawn(async move {
        loop {
            let (mut stream, mut buffer) = (listener.accept().await, [0; 64]);
            tokio::spawn(async move {
                while stream.read(&mut buffer).await.is_ok_and(|len| len > 0)
                    && stream.write_all(ANSWER).await.is_ok()
                {}
            });
        }
    });
    let (mut bare, mut buffer) = (runtime.block_on(TcpStream::connect(address)).unwrap(), [0; 64]);
    bare.set_nodelay(true).unwrap();
    let client = wirestack_driver_rct::Client::open(&format!("rct://{address}")).unwrap();

    fn repeat(
        runtime: &tokio::runtime::Runtime,
        count: u64,
        mut exchange: impl AsyncFnMut(),
    ) -> Duration {
        let start = std::time::Instant::now();
        runtime.block_on(async {
            for _ in 0..count {
                exchange().await;
            }
        });
        start.elapsed()
    }
    let mut group = criterion.benchmark_group("round-trip");
    group.bench_function("baseline", |bencher| {
        bencher.iter_custom(|count| {
            repeat(&runtime, count, async || {
                bare.write_all(READ).await.unwrap();
                assert_eq!(bare.read(&mut buffer).await.unwrap(), ANSWER.len());
            })
        });
    });
    group.bench_function("ours", |bencher| {
        bencher.iter_custom(|count| {
            repeat(&runtime, count, async || {
                _ = black_box(client.read("battery.soc").await.unwrap())
            })
        })
    });
}

/// Here the baseline is the usual size, and ours is ten times as much.
fn scaling(criterion: &mut Criterion) {
    fn measure<D: Decoder>(
        criterion: &mut Criterion,
        name: &str,
        new: impl Fn() -> D,
        [sound, noise]: [Kind; 2],
    ) {
        for (case, kind, chunk) in
            [("whole", sound, usize::MAX), ("bytewise", sound, 1), ("noise", noise, CHUNK)]
        {
            let mut group = criterion.benchmark_group(format!("scaling-{name}-{case}"));
            group
                .sample_size(10)
                .warm_up_time(Duration::from_millis(200))
                .measurement_time(Duration::from_secs(1));
            for (size, stream) in [("baseline", kind.bytes(SIZE)), ("ours", kind.bytes(SIZE * 10))]
            {
                group.sampling_mode(criterion::SamplingMode::Flat).bench_function(
                    size,
                    |bencher| {
                        bencher.iter(|| {
                            let mut decoder = new();
                            stream.chunks(chunk).for_each(|chunk| {
                                decoder.feed(chunk, |span, item| _ = black_box((&span, &item)))
                            });
                        });
                    },
                );
            }
        }
    }
    measure(
        criterion,
        "cdnet",
        || PacketDecoder::new(Dialect::V0),
        [Kind::CdnetShort, Kind::CdnetNoise],
    );
    measure(criterion, "rct", FrameDecoder::default, [Kind::Rct, Kind::RctNoise]);
    measure(criterion, "cbox", StreamDecoder::<Response>::default, [Kind::Cbox, Kind::CboxNoise]);
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(Duration::from_secs(1)).measurement_time(Duration::from_secs(3)).sample_size(30);
    targets = streams, waveform, cbox, round_trip, scaling
}
criterion_main!(benches);
