//! What the decoders allocate.

use allocation_counter::measure;
use wirestack_cbox::{Response, StreamDecoder};
use wirestack_cdnet::{Dialect, PacketDecoder};
use wirestack_core::{Damage, Decoded, Decoder};
use wirestack_rct::{FrameDecoder, Message, Table};
use wirestack_trials::streams::Kind;

#[test]
fn warm_decoders_allocate_nothing() {
    let (packets, answers) = (
        [Kind::CdnetShort.bytes(50_000), Kind::CdnetLong.bytes(50_000)].concat(),
        Kind::Rct.bytes(50_000),
    );
    for size in [1, 100, usize::MAX] {
        let (mut cdnet, mut rct, mut count) =
            (PacketDecoder::new(Dialect::V0), FrameDecoder::default(), 0);
        let mut decode = || {
            packets.chunks(size).for_each(|chunk| {
                cdnet.feed(chunk, |_, item| count += usize::from(item.into_result().is_ok()))
            });
            for chunk in answers.chunks(size) {
                rct.feed(chunk, |_, item| {
                    let Decoded::Frame(Message::Frame(frame)) = item else { panic!("damage") };
                    count += usize::from(
                        Table::builtin()
                            .by_oid(frame.oid())
                            .unwrap()
                            .data_type()
                            .decode(frame.payload())
                            .is_ok(),
                    );
                });
            }
        };
        decode();
        assert_eq!(measure(decode).count_total, 0);
        assert!(count > 8000);
    }
}

fn peak<D: Decoder>(mut decoder: D, stream: &[u8], size: usize) -> u64 {
    measure(|| stream.chunks(size).for_each(|chunk| decoder.feed(chunk, |_, _| ()))).bytes_max
}

#[test]
fn ten_times_the_input_takes_no_more_memory() {
    type Peak = fn(&[u8], usize) -> u64;
    let decoders: [(Peak, _); 3] = [
        (
            |stream, size| peak(PacketDecoder::new(Dialect::V0), stream, size),
            [Kind::CdnetShort, Kind::CdnetNoise],
        ),
        (|stream, size| peak(FrameDecoder::default(), stream, size), [Kind::Rct, Kind::RctNoise]),
        (
            |stream, size| peak(StreamDecoder::<Response>::default(), stream, size),
            [Kind::Cbox, Kind::CboxNoise],
        ),
    ];
    for (peak, kind) in
        decoders.into_iter().flat_map(|(peak, kinds)| kinds.map(|kind| (peak, kind)))
    {
        for size in [1, usize::MAX] {
            assert!(
                peak(&kind.bytes(200_000), size) <= peak(&kind.bytes(20_000), size),
                "{kind:?}"
            );
        }
    }
}

#[test]
fn an_endless_line_is_refused_at_its_limit() {
    let (mut decoder, mut reports) = (StreamDecoder::<Response>::default(), Vec::new());
    let used = measure(|| {
        (0..1000).for_each(|_| {
            decoder.feed(&[b'A'; 1 << 16], |span, item| {
                reports.push((span.end, item.into_result().err()))
            })
        })
    });
    assert_eq!(reports, [(4 << 20, Some(Damage::TooLong(4 << 20)))]);
    assert!(used.bytes_max < 9 << 20);
}
