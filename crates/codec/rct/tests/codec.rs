//! Framing rules and value layouts, through the public API.

use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
use wirestack_core::{Decoded, Decoder, Error, Safety, Span, hex};
use wirestack_rct::{
    Command, DataType, Frame, FrameDecoder, Message, Oid, PlantAddress, Table, Value,
};

/// Each span, with its frame if that was sound.
fn decode<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> Vec<(Span, Option<Frame<'static>>)> {
    let (mut decoder, mut items) = (FrameDecoder::default(), Vec::new());
    let mut sink = |span, item: Decoded<Message<'_>>| match item {
        Decoded::Frame(Message::Frame(frame)) => items.push((span, Some(frame.into_owned()))),
        _ => items.push((span, None)),
    };
    pieces.into_iter().for_each(|piece| decoder.feed(piece, &mut sink));
    decoder.finish(sink);
    items
}

fn frames(bytes: &[u8]) -> Vec<Frame<'static>> {
    decode([bytes]).into_iter().filter_map(|(_, frame)| frame).collect()
}

fn byte() -> impl Strategy<Value = u8> {
    prop_oneof![any::<u8>(), prop::sample::select(&[0x2b, 0x2d, 0, 4, 5, 6, 8, 0x3c][..])]
}

fn frame() -> impl Strategy<Value = Frame<'static>> {
    let command = prop::sample::select(
        &[Command::Read, Command::Write, Command::Response, Command::LongResponse][..],
    );
    (command, any::<Option<u32>>(), any::<u32>(), prop_oneof![vec(byte(), 4), vec(byte(), 0..60)])
        .prop_map(|(command, address, oid, payload)| {
            Frame::new(command, Oid(oid), payload).with_address(address.map(PlantAddress))
        })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn frames_survive_a_round_trip(sent in vec(frame(), 0..8)) {
        let mut bytes = Vec::new();
        sent.iter().for_each(|frame| frame.encode(&mut bytes).unwrap());
        prop_assert_eq!(frames(&bytes), sent);
    }

    #[test]
    fn any_split_gives_the_same_items_and_every_byte_is_accounted_for(parts in vec((vec(byte(), 0..12), frame()), 0..8), size in 1..40usize) {
        let mut bytes = Vec::new();
        for (noise, frame) in parts {
            bytes.extend(noise);
            frame.encode(&mut bytes).unwrap();
        }
        let items = decode([&bytes[..]]);
        prop_assert_eq!(&items, &decode(bytes.chunks(size)));
        for (at, byte) in (0..).zip(bytes) {
            let spans = items.iter().filter(|(span, _)| span.contains(&at)).count();
            prop_assert!(spans == 1 || (spans == 0 && byte == 0), "byte {at} is in {spans} spans");
        }
    }

    #[test]
    fn no_payload_makes_a_type_panic(payload in vec(any::<u8>(), 0..120)) {
        for object in Table::builtin().objects().iter().step_by(3) {
            let is_short_follower = object.name() == "net.slave_data" && payload.len() == 104;
            let fits = object.data_type().size().is_none_or(|size| size == payload.len());
            prop_assert!(object.data_type().decode(&payload).is_err() || fits || is_short_follower);
        }
    }
}

/// Every CRC comes up here, those that end in one or two zeros among them.
#[test]
fn a_wrong_length_is_survived_whatever_the_crc() {
    for word in 0..=u16::MAX {
        let sent = Frame::new(Command::LongResponse, Oid(7), [[0, 0], word.to_be_bytes()].concat());
        let mut bytes = Vec::new();
        sent.encode_declaring(if word % 2 == 0 { 488 } else { 0 }, &mut bytes).unwrap();
        for padding in 0..2 {
            assert_eq!(frames(&bytes), std::slice::from_ref(&sent), "{padding} zeros");
            bytes.push(0);
        }
    }
}

#[test]
fn a_pause_completes_a_wrong_length_but_discards_no_half_frame() {
    let mut bytes = Vec::new();
    Frame::new(Command::LongResponse, Oid(0x2b2b_2b2b), &[1, 2, 3, 4][..])
        .encode_declaring(400, &mut bytes)
        .unwrap();
    let (mut decoder, mut found) = (FrameDecoder::default(), 0);
    for byte in bytes {
        assert_eq!(found, 0);
        decoder.feed(&[byte], |_, item| panic!("{item:?}"));
        decoder.quiet(|_, item| found += i32::from(matches!(item, Decoded::Frame(_))));
    }
    assert_eq!(found, 1);
}

#[test]
fn an_escaped_start_token_starts_nothing() {
    assert_eq!(frames(&hex::decode("2d 2b0104959930bf0d65").unwrap()), []);
    assert_eq!(frames(&hex::decode("2d2d 2b0104959930bf0d65").unwrap()).len(), 1);
}

#[test]
fn battery_layouts_mix_byte_orders() {
    let Ok(Value::Cells(cells)) = DataType::BatteryStatus.decode(&[25, 0xe4, 0x0c, 1].repeat(24))
    else {
        panic!()
    };
    assert_eq!((cells[23].celsius, cells[23].millivolts, cells[23].status), (25, 3300, 1));
    assert_eq!(
        DataType::BatteryResistance.decode(&[1, 0x80, 0, 0].repeat(24)),
        Ok(Value::Resistances(vec![1.5; 24]))
    );
    let record = hex::decode("03000000 00000000 00006040").unwrap();
    let Ok(Value::Statistics(records)) = DataType::BatteryStatistics.decode(&record.repeat(4))
    else {
        panic!()
    };
    assert_eq!(
        (records.max_voltage.cell, records.max_voltage.time, records.max_voltage.value),
        (3, None, 3.5)
    );
}

#[test]
fn faults_are_numbered_across_the_four_words() {
    let object = Table::builtin().resolve("fault[2].flt").unwrap();
    let value = object.data_type().decode(&[0x04, 0, 0, 1]).unwrap();
    assert_eq!(object.label(&value).as_deref(), Some("rcd_jump_30ma, no_grid"));
}

#[test]
fn strings_stop_at_the_nul() {
    assert_eq!(DataType::String.decode(b"K\xfcche\0junk"), Ok(Value::Text("Küche".into())));
}

#[test]
fn writes_are_held_to_their_bounds() {
    let write = |name, typed, safety| {
        let object = Table::builtin().resolve(name).unwrap();
        object.payload_for(&object.parse(typed)?, safety)
    };
    assert_eq!(
        write("power_mng.soc_min", "5%", Safety::Checked),
        Ok(0.05f32.to_be_bytes().to_vec())
    );
    assert_eq!(write("power_mng.soc_strategy", "external", Safety::Checked), Ok(vec![2]));
    assert!(matches!(write("power_mng.soc_min", "0.04", Safety::Checked), Err(Error::Guarded(_))));
    assert!(matches!(write("battery.soc", "1", Safety::Checked), Err(Error::Guarded(_))));
    for typed in ["nan", "1e39", "0,5", ""] {
        assert!(
            matches!(write("power_mng.soc_min", typed, Safety::Force), Err(Error::Input(_))),
            "{typed}"
        );
    }
}
