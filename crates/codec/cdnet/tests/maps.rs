//! Maps of every generation, with their waveforms and saved settings. The bytes are those that
//! cdstep firmware was seen to send.

use wirestack_cdnet::{
    Command, Dialect, Format, Frame, Image, Mac, RegisterMap, Role, Sample, SavedSettings, Traffic,
    Waveform, WaveformDecoder,
};
use wirestack_core::hex;

const ROWS: &str = r#"[
    [0x18, 2, "[B]", 1, "groups", "Where it also listens"],
    [0x26, 3, "[B]", 2, "peer", ""],
    [0x30, 8, "{H,H}", 1, "qxchg_set", ""],
    [0x7c, 1, "B", 1, "mask", ""],
    [0x7e, 24, "{H,B2}", 1, "dbg_raw[0]", ""],
    [0xae, 2, "H", 0, "ref_volt", ""],
    [0xb1, 1, "b", 0, "set_home", ""],
    [0xbc, 4, "i", 1, "goal", ""],
    [0xd4, 4, "f", 1, "gain", ""],
    [0x100, 4, "i", 0, "planned", ""],
    [0x109, 1, "b", 0, "phase", ""],
    [0x10c, 4, "i", 0, "place", ""],
    [0x110, 8, "[f]", 0, "motion", ""],
]"#;
const LABELS: &str = r#""N", "goal", "phase", "planned", "place", "motion""#;
const V2_SAMPLES: &str = "204e0000 01 8a000000 00000000 0040e745 6170aa44
                          204e0000 01 8b000000 00000000 0080e845 6050ac44";

fn map(plot: &str) -> RegisterMap {
    format!(r#"{{reg: {{list: {ROWS}}}, plot: {{mask: "mask", {plot}}}}}"#).parse().unwrap()
}

fn newest(counter: &str) -> RegisterMap {
    map(&format!(
        r#"reg_overlay: [["gain", 24, 4, "i", "inner"]],
           plots: [{{cfg_reg: "dbg_raw[0]", x_fmt: "{counter}", label: [{LABELS}], cal: {{error: "1"}}}}]"#
    ))
}

fn frame(src: u8, dst: u8, packet: &str) -> Frame<'static> {
    Frame::new(Mac(src), Mac(dst), hex::decode(packet).unwrap())
}

fn decode(waveform: Waveform, dialect: Dialect, packets: &[&str]) -> Vec<Sample> {
    let mut decoder = WaveformDecoder::new(waveform, dialect);
    let mut samples = Vec::new();
    for packet in packets {
        let frame = frame(0xfe, 0, packet);
        let packet = Format::from(dialect).decode(&frame).unwrap();
        decoder.feed(&packet, |sample| samples.push(sample.clone())).unwrap();
    }
    samples
}

fn row(sample: &Sample) -> String {
    let values = sample.values.iter().map(|value| format!(" {value}"));
    sample.counter.to_string() + &values.collect::<String>()
}

#[test]
fn a_map_from_before_may_2024_loads_with_its_groups() {
    let old =
        format!(r#"{{reg: {ROWS}, reg_r: [["groups", "peer"], ["gone"]], reg_w: [["goal"]]}}"#);
    let old: RegisterMap = old.parse().unwrap();
    assert_eq!(old.registers(), map("").registers());
    assert_eq!((old.read_groups().len(), old.read_groups()[0].clone()), (1, 0x18..0x29));
    assert_eq!(old.resolve("groups").unwrap().description(), "Where it also listens");
    let is_written = |name| old.is_in_write_group(&old.resolve(name).unwrap());
    assert_eq!([is_written("goal"), is_written("place")], [true, false]);
}

#[test]
fn hex_shows_in_every_shape_and_reads_back() {
    for (name, bytes, shown) in [
        ("groups", "e0ff", "0xe0 0xff"),
        ("peer", "800000", "80 00 00"),
        ("peer[0]", "80", "80"),
        ("qxchg_set[1]", "bc000c00", "0x00bc 0x000c"),
        ("goal", "0080ffff", "-0x00008000"),
        ("gain", "00801843", "0x00000098.8"),
        ("gain", "0000b9c2", "-0x0000005c.8"),
        ("gain", "cdcccc3d", "0x00000000.199999a"),
        ("motion", "00004842 0ad7a33c", "50.0 0.02"),
    ] {
        let (register, bytes) = (map("").resolve(name).unwrap(), hex::decode(bytes).unwrap());
        assert_eq!(register.display(&bytes).unwrap(), shown);
        assert_eq!(register.encode_displayed(shown).unwrap(), bytes);
    }
}

#[test]
fn an_element_or_a_field_has_a_name() {
    let span = |name| map("").resolve(name).map(|register| register.span());
    assert_eq!(span("motion[1]"), Ok(0x114..0x118));
    assert_eq!(span("dbg_raw[0][2]"), Ok(0x86..0x8a));
    assert_eq!(span("dbg_raw[0][2][1]"), Ok(0x88..0x89));
    for name in ["motion[2]", "goal[0]", "motion[0][0]", "motion[-1]"] {
        assert!(span(name).is_err(), "{name}");
    }
}

#[test]
fn a_register_that_clears_itself_is_an_action_and_more_can_be_named() {
    let map = map("").with_action("ref_volt").unwrap();
    let is_action = |name| map.is_only_action(&map.resolve(name).unwrap());
    assert_eq!(
        ["set_home", "ref_volt", "goal", "0xae:u32"].map(is_action),
        [true, true, false, false]
    );
}

#[test]
fn the_ranges_to_sample_follow_from_the_labels() {
    let map = newest("H1");
    let waveform = map.waveform(0).unwrap();
    assert_eq!(waveform.ranges().unwrap(), [0xbc..0xc0, 0x109..0x10a, 0x100..0x104, 0x10c..0x118]);
    assert_eq!(waveform.labels().skip(4).collect::<Vec<_>>(), ["motion[0]", "motion[1]"]);
    assert_eq!((waveform.sample_size(), waveform.formulas()), (21, &["error".to_owned()][..]));

    let picked = |names: &[&str]| waveform.clone().with_channels(&map, names);
    assert_eq!(
        picked(&["inner", "motion[1]"]).unwrap().ranges().unwrap(),
        [0xec..0xf0, 0x114..0x118]
    );
    for (names, cause) in [
        (&["goal", "goal"][..], "twice"),
        (&["0:u8[250]"], "does not fit"),
        (&["0:u8", "2:u8", "4:u8", "6:u8", "8:u8", "10:u8", "12:u8"], "room for 6"),
    ] {
        assert!(picked(names).unwrap_err().to_string().contains(cause), "{names:?}");
    }
    assert!(picked(&["0:u8[90]"]).unwrap().check_threshold(200).is_err());
    assert!(waveform.check_threshold(200).is_ok());
}

#[test]
fn a_v2_waveform_decodes_and_its_counter_is_unwrapped() {
    let waveform = || newest("H1").waveform(0).unwrap();
    let packet = |counter: &str| format!("40 0a {counter} {V2_SAMPLES}");
    let samples = decode(waveform(), Dialect::V2, &[&packet("0006"), "41 0a 0000", "40 09 41"]);
    assert_eq!(
        samples.iter().map(row).collect::<Vec<_>>(),
        ["1536 20000 1 138 0 7400.0 1363.5118", "1537 20000 1 139 0 7440.0 1378.5117"]
    );

    let packets = ["feff", "0000", "0000", "0b00"].map(packet);
    let samples = decode(waveform(), Dialect::V2, &packets.each_ref().map(String::as_str));
    let counters: Vec<_> =
        samples.iter().map(|sample| (sample.counter, sample.lost_before)).collect();
    assert_eq!(counters, [(65534, 0), (65535, 0), (65536, 0), (65537, 0), (65547, 9), (65548, 0)]);

    let short = frame(0xfe, 0, "40 0a 0006 204e");
    let short = Format::from(Dialect::V2).decode(&short).unwrap();
    assert!(WaveformDecoder::new(waveform(), Dialect::V2).feed(&short, |_| panic!()).is_err());
}

#[test]
fn without_a_step_each_sample_has_its_own_counter() {
    let map = newest("H");
    let waveform = map.waveform(0).unwrap().with_channels(&map, &["phase"]).unwrap();
    let samples = decode(waveform, Dialect::V2, &["40 0a feff 01 0500 ff"]);
    assert_eq!(samples.iter().map(row).collect::<Vec<_>>(), ["65534 1", "65541 -1"]);
}

#[test]
fn a_v1_waveform_decodes_by_each_older_form_of_map() {
    let packet = "84 0a 0a 40 2e050000 204e0000 01 04000000 00000000 0000a044 6fca1942
                                       204e0000 01 04000000 00000000 0000a544 6edf2342";
    for plot in [
        r#"fmt: ["I1.iBiiff - N, a, b, c, d, e, f"]"#,
        r#"plots: [{fmt: ["I1.iBiiff", "N", "a", "b", "c", "d", "e", "f"]}]"#,
        r#"plots: [{fmt: "I1.iBiiff", label: ["N", "a", "b", "c", "d", "e", "f"]}]"#,
    ] {
        let waveform = map(plot).waveform(0).unwrap();
        assert_eq!(waveform.ranges(), None);
        let samples = decode(waveform.clone(), Dialect::V1, &[packet]);
        assert_eq!(
            samples.iter().map(row).collect::<Vec<_>>(),
            ["1326 20000 1 4 0 1280.0 38.44769", "1327 20000 1 4 0 1320.0 40.968193"]
        );
        let picked = waveform.with_channels(&map(plot), &["e", "a"]).unwrap();
        assert_eq!(row(&decode(picked, Dialect::V1, &[packet])[1]), "1327 1320.0 20000");
    }
    assert!(map(r#"fmt: ["X1.i - N, a"]"#).waveform(0).unwrap_err().to_string().contains("plot 0"));
}

#[test]
fn saved_settings_have_the_bytes_of_cdbus_gui() {
    let bytes = hex::decode(
        "82 a7 76657273696f6e a8 6364677569207631 a3 726567 82 a8 7265665f766f6c74 a3 343030
         ab 71786368675f7365742e30 ad 30783030626320307830303063",
    )
    .unwrap();
    let saved = SavedSettings::from_bytes(&bytes).unwrap();
    let entries: Vec<_> = saved.entries().collect();
    assert_eq!(entries, [("ref_volt", "400"), ("qxchg_set.0", "0x00bc 0x000c")]);
    assert_eq!(saved.to_mpk(), bytes);
    assert_eq!(SavedSettings::from_bytes(saved.to_json().as_bytes()), Ok(saved));

    let first_version = br#"{"version": "cdgui v0", "reg_str": {"a": 1}, "logs": ""}"#;
    assert_eq!(
        SavedSettings::from_bytes(first_version).unwrap().entries().next(),
        Some(("a", "1"))
    );
    let deep = [&[0x81, 0xa1, b'x'][..], &[0x91; 100_000]].concat();
    for bad in [&bytes[..40], br#"{"version": "cdgui v2", "reg": {}}"#, &deep] {
        assert!(SavedSettings::from_bytes(bad).unwrap_err().is_input());
    }
}

#[test]
fn raw_bytes_make_an_image_that_survives_intel_hex() {
    let image = Image::from_bytes(0x0800_fffa, &[7; 10]).unwrap();
    let padded = [&[0xff; 2][..], &[7; 10], &[0xff; 4]].concat();
    assert_eq!(image.segments().collect::<Vec<_>>(), [(0x0800_fff8, &padded[..])]);
    assert_eq!(image.to_hex().parse(), Ok(image));
    assert!(Image::from_bytes(u32::MAX, &[0; 2]).is_err());
}

#[test]
fn a_status_has_seven_bits_in_v0_and_four_later() {
    let write = Command::Write { offset: 0, data: vec![1] };
    assert_eq!(write.parse_reply(Dialect::V0, &[0x90]), Some(Err(0x10)));
    assert_eq!(write.parse_reply(Dialect::V2, &[0x10]), Some(Ok(&[][..])));
}

#[test]
fn a_reply_to_another_master_is_no_log() {
    let roles = |frames: &[(u8, u8, &str)]| {
        let mut traffic = Traffic::new(Dialect::V0);
        let role =
            |&(src, dst, packet): &(u8, u8, &str)| traffic.observe(&frame(src, dst, packet)).role;
        frames.iter().map(role).collect::<Vec<_>>()
    };
    let log = Role::Log(b"AB".into());
    let read = Command::Read { offset: 0x20, len: 3 };
    assert_eq!(roles(&[(0xfe, 0, "4009 4142"), (0x21, 0, "840909 40 4142")]), [log.clone(), log]);
    assert_eq!(
        roles(&[(0, 0x21, "05 00 2000 03"), (0x21, 0, "40 094142"), (0x21, 0, "40 094142")]),
        [Role::Request(read.clone()), Role::Reply(read, Ok(b"\tAB".into())), Role::Other]
    );
    for unasked in [(0x21, 1, "40 094142"), (0x21, 0, "40 09000000"), (0x21, 0, "8205 80 094142")] {
        assert_eq!(roles(&[unasked]), [Role::Other]);
    }
}
