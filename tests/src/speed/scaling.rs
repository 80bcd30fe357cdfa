//! Whether decoders take linear time. The baseline is the usual size, and ours is ten times as much.

use std::hint::black_box;

use wirestack_cbox::{Response, StreamDecoder};
use wirestack_cdnet::{Dialect, PacketDecoder};
use wirestack_core::Decoder;
use wirestack_rct::FrameDecoder;

use super::{Bench, CHUNK, SIZE};
use crate::streams::Kind;

pub(super) fn decoders(bench: &mut Bench<'_>) {
    let cdnet = || PacketDecoder::new(Dialect::V0);
    measure(bench, "cdnet", cdnet, [Kind::CdnetShort, Kind::CdnetNoise]);
    measure(bench, "rct", FrameDecoder::default, [Kind::Rct, Kind::RctNoise]);
    measure(bench, "cbox", StreamDecoder::<Response>::default, [Kind::Cbox, Kind::CboxNoise]);
}

fn measure<D: Decoder>(
    bench: &mut Bench<'_>,
    name: &str,
    new: impl Fn() -> D,
    [sound, noise]: [Kind; 2],
) {
    for (case, kind, chunk) in
        [("whole", sound, usize::MAX), ("bytewise", sound, 1), ("noise", noise, CHUNK)]
    {
        let decode = |stream: &[u8]| {
            let mut decoder = new();
            for piece in stream.chunks(chunk) {
                decoder.feed(piece, |span, item| _ = black_box((&span, &item)));
            }
        };
        let usual = kind.bytes(SIZE);
        let long = kind.bytes(SIZE * 10);
        bench.compare(&format!("scaling-{name}-{case}"), || decode(&long), || decode(&usual));
    }
}
