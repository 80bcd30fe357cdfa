//! Framing and its recovery from damage.

use proptest::{prelude::*, test_runner::RngSeed};
use wirestack_cdbus::{Decoder, Frame, FrameDecoder, Link, Mac};

fn encoded(frame: &Frame<'_>) -> Vec<u8> {
    let mut bytes = Vec::new();
    frame.encode(&mut bytes).unwrap();
    bytes
}

#[test]
fn a_wrapped_frame_has_one_length_and_one_crc() {
    let mut bytes = Vec::new();
    Frame::new(Mac(0), Mac(0xfe), &[0x80, 0x01, 0x00][..])
        .encode_wrapped(true, &mut bytes)
        .unwrap();
    assert_eq!(bytes, [0xaa, 0x56, 0x05, 0x00, 0xfe, 0x80, 0x01, 0x00, 0xcd, 0xcc]);

    let (longest, mut bytes, mut found) =
        (Frame::new(Mac(1), Mac(0), vec![7; 253]), Vec::new(), None);
    longest.encode_wrapped(false, &mut bytes).unwrap();
    FrameDecoder::new(Link::Wrapped).feed(&bytes, |_, item| {
        found = item.into_result().unwrap().unwrapped(false).map(Frame::into_owned)
    });
    assert_eq!(found, Some(longest));
}

#[test]
fn an_oversize_payload_is_refused() {
    assert!(Frame::new(Mac(0), Mac(1), vec![0; 254]).encode(&mut Vec::new()).is_err());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_good_frame_behind_damage_is_lost_and_every_byte_is_accounted_for(
        parts in proptest::collection::vec((any::<(u8, u8)>(), proptest::collection::vec(any::<u8>(), 0..40), 0..12usize), 0..8),
        size in 1..50usize,
    ) {
        let (mut line, mut sent) = (Vec::new(), Vec::new());
        for ((src, dst), payload, cut) in parts {
            let frame = Frame::new(Mac(src), Mac(dst), payload);
            let bytes = encoded(&frame);
            line.extend(&bytes[..cut.min(bytes.len() - 2)]);
            line.extend(bytes);
            sent.push(frame);
        }
        let (mut decoder, mut found, mut end) = (FrameDecoder::default(), Vec::new(), 0);
        let mut take = |span: std::ops::Range<u64>, item: wirestack_cdbus::Decoded<Frame<'_>>| {
            assert_eq!(std::mem::replace(&mut end, span.end), span.start);
            found.extend(item.into_result().map(Frame::into_owned));
        };
        line.chunks(size).for_each(|piece| decoder.feed(piece, &mut take));
        decoder.quiet(&mut take);
        prop_assert_eq!((found, end), (sent, line.len() as u64));
    }
}
