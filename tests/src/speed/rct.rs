//! RCT answers, and one request through every layer.

use std::hint::black_box;

use crc::{CRC_16_IBM_3740, Crc};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use wirestack_core::{Decoded, Decoder};
use wirestack_rct::{FrameDecoder, Message, Table};

use super::{Bench, CHUNK, SIZE};
use crate::streams::Kind;

static BYTEWISE: Crc<u16, crc::Table<1>> = Crc::<u16, crc::Table<1>>::new(&CRC_16_IBM_3740);

fn count_values(pieces: &[&[u8]]) -> usize {
    let table = Table::builtin();
    let mut decoder = FrameDecoder::default();
    let mut count = 0;
    for piece in pieces {
        decoder.feed(piece, |_, item| {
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

/// Each frame with the zero before it, as an inverter sends them.
fn single_frames(stream: &[u8]) -> Vec<&[u8]> {
    let mut frames = Vec::new();
    let mut start = 0;
    FrameDecoder::default().feed(stream, |span, _| {
        frames.push(&stream[start..span.end as usize]);
        start = span.end as usize;
    });
    frames
}

pub(super) fn answers(bench: &mut Bench<'_>) {
    let stream = Kind::Rct.bytes(SIZE);
    let frames = single_frames(&stream);
    let chunks: Vec<_> = stream.chunks(CHUNK).collect();
    for (name, pieces) in [("rct-frames", &frames), ("rct-chunks", &chunks)] {
        bench.compare(
            name,
            || assert_eq!(count_values(black_box(pieces)), frames.len()),
            || _ = black_box(BYTEWISE.checksum(black_box(&stream))),
        );
    }
}

/// The device is a task on the same thread, which leaves the least time for our share to hide in.
pub(super) fn round_trip(bench: &mut Bench<'_>) {
    /// Entering the runtime costs time too, which is spread over this many exchanges.
    const EXCHANGES: usize = 100;
    const READ: &[u8; 9] = b"\x2b\x01\x04\x95\x99\x30\xbf\x0d\x65";
    const ANSWER: &[u8; 14] = b"\x00\x2b\x05\x08\x95\x99\x30\xbf\x3e\x97\xb1\x91\x9c\x86";
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let listener = runtime.block_on(wirestack_transport::Listener::bind("127.0.0.1:0")).unwrap();
    let address = listener.address();
    runtime.spawn(async move {
        loop {
            let mut stream = listener.accept().await;
            let mut buffer = [0; 64];
            tokio::spawn(async move {
                while stream.read(&mut buffer).await.is_ok_and(|len| len > 0)
                    && stream.write_all(ANSWER).await.is_ok()
                {}
            });
        }
    });
    let client = wirestack_driver_rct::Client::open(&format!("rct://{address}")).unwrap();
    let ours = || {
        runtime.block_on(async {
            for _ in 0..EXCHANGES {
                black_box(client.read("battery.soc").await.unwrap());
            }
        })
    };
    let mut bare = runtime.block_on(TcpStream::connect(address)).unwrap();
    bare.set_nodelay(true).unwrap();
    let mut buffer = [0; 64];
    bench.compare("round-trip", ours, || {
        runtime.block_on(async {
            for _ in 0..EXCHANGES {
                bare.write_all(READ).await.unwrap();
                assert_eq!(bare.read(&mut buffer).await.unwrap(), ANSWER.len());
            }
        })
    });
}
