//! Headers, addresses, register maps and images.

use proptest::{prelude::*, test_runner::RngSeed};
use serde_json::json;
use wirestack_cdnet::{
    Address, Dialect, Format, Frame, Header, Image, Interface, Mac, Net, Packet, Port, Probe,
    RegisterMap, SocketAddress,
};

#[test]
fn addresses_go_both_ways() {
    for (typed, shown) in [
        ("00:00:FE", "00:00:fe"),
        ("::d", "00:00:0d"),
        ("a8:01:02", "a8:01:02"),
        ("ff:12:34", "f0:12:34"),
        ("98:12:34", "f8:12:34"),
        ("10::", "10:00:00"),
    ] {
        assert_eq!(typed.parse::<Address>().unwrap().to_string(), shown);
    }
    for bad in ["fe", "00:00:100", "08:00:01", "00:00:00:00", "00:00:xy"] {
        assert!(bad.parse::<Address>().is_err(), "{bad}");
    }
    assert_eq!(
        "[80:00:0d]:0xcdcd".parse::<SocketAddress>().unwrap().to_string(),
        "[80:00:0d]:0xcdcd"
    );
}

#[test]
fn each_header_leaves_the_room_that_it_should() {
    use Dialect::*;
    for (dialect, from, to, room) in [
        (V0, 0xcdcd, "[00:00:01]:1", 252),
        (V0, 1, "[00:00:01]:0xcdcd", 253),
        (V0, 0xcdcd, "[80:00:01]:1", 251),
        (V0, 0x100, "[a0:07:01]:0x100", 244),
        (V0, 0, "[c0:00:01]:7", 252),
        (V1, 1, "[00:00:01]:0xcdcd", 253),
        (V1, 0x100, "[f0:07:01]:1", 246),
        (V2, 0x40, "[00:00:01]:1", 251),
        (V2, 0x40, "[80:00:01]:1", 250),
    ] {
        let mut interface = Interface::new(dialect, "00:00:00".parse().unwrap());
        interface.add_route(Net(7), Mac(9));
        let fits = |len| {
            interface
                .format()
                .encode(
                    &interface.packet(Port(from), to.parse().unwrap(), &vec![0x80; len]).unwrap(),
                )
                .is_ok()
        };
        assert!(fits(room) && !fits(room + 1), "{dialect} {to}");
    }
}

#[test]
fn the_share_mask_can_be_set() {
    let format = Format::from(Dialect::V0).with_share(0xe0, 0x00).unwrap();
    let reply = Packet::new(Mac(1), Mac(0), Header::Reply, vec![0x0c, 1]);
    let frame = format.encode(&reply).unwrap();
    assert_eq!((frame.payload(), format.decode(&frame).unwrap()), (&[0x6c, 1][..], reply));
    assert!(format.with_share(0xc0, 0x80).is_err());
}

#[test]
fn a_log_is_not_taken_for_an_answer_to_a_probe() {
    assert_eq!(Probe::classify(b"\x40M: a").unwrap().0, Some(Dialect::V1));
    assert_eq!(Probe::classify(b"\x40\x80S: 1; M: a").unwrap().0, Some(Dialect::V0));
    assert_eq!([Probe::classify(b"\x40\x09M: a"), Probe::classify(b"\x60text")], [None, None]);
}

const MAP: &str = r#"{ // a comment with a [ and a '
    reg: { list: [
        [0x00, 2, "h", 0, "trim", ""], [0x02, 8, "{H,B2}", 1, "qxchg[0]/set", ""], [0x0a, 4, "[c]", 0, "name", ""],
        [0x0e, 2, "[B]", 2, "raw", ""], [0x10, 4, "f", 0, "gain", ""], [0x14, 1, "B", 0, "save conf", ""],
    ], },
    iap: { reboot: 0x20, blk_size: 100 },
}"#;

#[test]
fn registers_go_both_ways() {
    let map: RegisterMap = MAP.parse().unwrap();
    for (point, typed, bytes, value) in [
        ("trim", "-2", &[0xfe, 0xff][..], json!(-2)),
        ("qxchg[0]/set", "[[0x102,3],[4,5]]", &[2, 1, 3, 0, 4, 0, 5, 0], json!([[258, 3], [4, 5]])),
        ("name", "é", &[0xc3, 0xa9, 0, 0], json!("é")),
        ("raw", "0A ff", &[0x0a, 0xff], json!("0aff")),
        ("gain", "0.1", &[0xcd, 0xcc, 0xcc, 0x3d], json!(0.1)),
        ("8:U64", "18446744073709551615", &[0xff; 8], json!(u64::MAX)),
    ] {
        let register = map.resolve(point).unwrap();
        assert_eq!(
            (&register.encode(typed).unwrap()[..], register.decode(bytes).unwrap()),
            (bytes, value)
        );
    }
    for (point, typed) in [
        ("trim", "32768"),
        ("trim", "1,5"),
        ("gain", "1e39"),
        ("name", "fives"),
        ("raw", "00"),
        ("0:u8[2]", "1"),
    ] {
        assert!(map.resolve(point).unwrap().encode(typed).is_err(), "{point}={typed}");
    }
    let is_action = |point| map.is_action(&map.resolve(point).unwrap());
    assert_eq!(
        [is_action("save conf"), is_action("0x20:u8"), is_action("0x05:u8")],
        [true, true, false]
    );
    assert!(map.block_size() == 96 && map.resolve("0xffff:u16").is_err());
}

#[test]
fn a_bad_map_names_its_row() {
    for (bad, cause) in [
        (
            MAP.replace("\"h\"", "\"I\""),
            "row 1 of `reg.list`, `trim`: the format `I` takes 4 bytes",
        ),
        (MAP.replace("0x0a", "0x09"), "overlap"),
        (MAP.replace("gain", "raw"), "row 5"),
        (MAP.replace("iap:", "iap"), "line 6"),
        (format!("/* ] */{}", "[".repeat(100_000)), "nested"),
    ] {
        let error = bad.parse::<RegisterMap>().unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn an_image_is_checked_whole_and_padded_to_words() {
    let good = ":020000040800F2\r\n\r\n:0360020001020395\r\n:00000001ff\r\n";
    let image: Image = good.parse().unwrap();
    assert_eq!(
        image.segments().collect::<Vec<_>>(),
        [(0x0800_6000, &[0xff, 0xff, 1, 2, 3, 0xff, 0xff, 0xff][..])]
    );
    for (bad, cause) in [
        (good.replace("95", "96"), "line 3"),
        (good.replace(":00000001ff", ""), "cut short"),
        (good.replace("\r\n\r\n", "\n:016002000994\n"), "another value"),
        (good.repeat(2), "after the end"),
    ] {
        assert!(bad.parse::<Image>().unwrap_err().to_string().contains(cause), "{cause}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4096, rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn whatever_decodes_encodes_to_the_same_packet(payload in proptest::collection::vec(any::<u8>(), 0..12), dialect in "v[012]") {
        let (format, frame) = (Format::from(dialect.parse::<Dialect>().unwrap()), Frame::new(Mac(1), Mac(2), payload));
        if let Ok(packet) = format.decode(&frame) {
            let again = format.encode(&packet).unwrap();
            prop_assert!(again.size() <= frame.size());
            prop_assert_eq!(format.decode(&again).unwrap(), packet);
        }
    }
}
