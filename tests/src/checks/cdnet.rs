//! The checks of CDNET's packets, maps, waveforms and saved settings.

use wirestack_cdnet::{
    Dialect, Format, Frame, FrameDecoder, Mac, RegisterMap, SavedSettings, Traffic, WaveformDecoder,
};
use wirestack_core::{hex, text};

use super::{debug, stream, texts, vectors};

const MOTOR: &str = include_str!("../../../examples/motor.json5");
const MAP: &str = r#"{reg:{list:[[0,8,"{H,B2}",2,"a",""],[8,9,"q,c",0,"b/c"],]},/* */iap:{reboot:'a',blk_size:64}}"#;
const OLD_MAP: &str = r#"{reg:[[0,1,"B",0,"m",""],[4,8,"{H,H}",1,"dbg_raw[0]",""]],reg_r:[["m"]],plot:{mask_addr:0,fmt:["I1.iBf - N, a, b, c"]}}"#;
/// Ends each packet of an input.
const END: u8 = 0xee;

pub(super) fn packet_seeds() -> Vec<Vec<u8>> {
    let exchange = hex::decode(
        "820080 ee 80002000 ee d800aa ee e801bb ee f882cc ee 80004003 ee 0100 ee 032005",
    )
    .unwrap();
    [vectors(include_str!("../../conformance/cdnet/packets.jsonl")), vec![exchange]].concat()
}

pub(super) fn packets(bytes: &[u8]) {
    stream(FrameDecoder::default, bytes, &[], |item| debug(item));
    for format in [Dialect::V0, Dialect::V1, Dialect::V2].map(Format::from) {
        let interface = wirestack_cdnet::Interface::new(format, "80:00:02".parse().unwrap());
        let mut node =
            wirestack_cdnet::Node::new(interface).with_info(wirestack_cdnet::Info::new("M: x"));
        let mut traffic = Traffic::new(format);
        let _ = node.send(wirestack_cdnet::Port(10), "[c8:00:01]:0".parse().unwrap(), &[0; 2000]);
        for (payload, millis) in bytes.split(|&byte| byte == END).zip((0..).step_by(30)) {
            let frame = Frame::new(Mac(1), Mac(2), &payload[..payload.len().min(253)]);
            if let Ok(packet) = format.decode(&frame) {
                assert_eq!(format.decode(&format.encode(&packet).unwrap()), Ok(packet));
            }
            traffic.observe(&frame);
            traffic.observe(&Frame::new(frame.dst(), frame.src(), frame.payload()));
            let now = std::time::Duration::from_millis(millis);
            node.receive(&frame, now, |_| true);
            while node.poll(now).is_some() {}
        }
    }
}

pub(super) fn map_seeds() -> Vec<Vec<u8>> {
    texts(&[MOTOR, MAP, OLD_MAP])
}

pub(super) fn map(bytes: &[u8]) {
    let Ok(source) = text::decode(bytes) else { return };
    let map = source.parse::<RegisterMap>().unwrap_or_default();
    for register in map.registers().iter().chain(&map.resolve(&source)) {
        let content: Vec<_> = (b'1'..=b'9').cycle().take(register.size()).collect();
        let value = register.decode(&content).unwrap();
        let shown = register.display(&content).unwrap();
        if let Ok(again) = register.encode_displayed(&shown) {
            assert_eq!(register.display(&again).unwrap(), shown);
        }
        if let Ok(again) =
            register.encode(&value.as_str().map_or_else(|| value.to_string(), String::from))
        {
            assert_eq!(register.decode(&again).unwrap(), value, "{}", register.type_name());
        }
    }
    decode_waveforms(&map, &[&[0x40, 0x0a][..], &[7; 251]].concat());
}

pub(super) fn waveform_seeds() -> Vec<Vec<u8>> {
    let sample = "204e0000 8a000000 0040e745";
    let v2 = format!("400a feff {sample} {sample} ee 400a 3000 {sample}");
    let v1 = "840a0a 40 2e050000 204e0000 01 0000a044";
    [&v2, v1].map(|packets| hex::decode(packets).unwrap()).into()
}

pub(super) fn waveform(bytes: &[u8]) {
    static MAPS: std::sync::LazyLock<[RegisterMap; 3]> = std::sync::LazyLock::new(|| {
        [MOTOR, &MOTOR.replace("H25", "B"), OLD_MAP].map(|map| map.parse().unwrap())
    });
    MAPS.iter().for_each(|map| decode_waveforms(map, bytes));
}

/// Every sample is whole, and the counter never goes back.
fn decode_waveforms(map: &RegisterMap, packets: &[u8]) {
    for waveform in (0..map.waveform_count()).filter_map(|index| map.waveform(index).ok()) {
        for dialect in [Dialect::V0, Dialect::V1, Dialect::V2] {
            let mut decoder = WaveformDecoder::new(waveform.clone(), dialect);
            let mut last = 0;
            for payload in packets.split(|&byte| byte == END) {
                let frame = Frame::new(Mac(1), Mac(0), &payload[..payload.len().min(253)]);
                let Ok(packet) = Format::from(dialect).decode(&frame) else { continue };
                let _ = decoder.feed(&packet, |sample| {
                    assert_eq!(sample.values.len(), waveform.labels().count());
                    assert!(sample.counter >= last);
                    last = sample.counter;
                    sample.write_csv(&mut String::new());
                });
            }
        }
    }
}

pub(super) fn settings_seeds() -> Vec<Vec<u8>> {
    let json = include_bytes!("../../../examples/motor-settings.json");
    vec![json.into(), SavedSettings::from_bytes(json).unwrap().to_mpk()]
}

pub(super) fn settings(bytes: &[u8]) {
    static KEYS: std::sync::LazyLock<Vec<(String, wirestack_cdnet::Register)>> =
        std::sync::LazyLock::new(|| MOTOR.parse::<RegisterMap>().unwrap().saved_keys());
    let Ok(saved) = SavedSettings::from_bytes(bytes) else { return };
    for file in [saved.to_mpk(), saved.to_json().into()] {
        assert_eq!(SavedSettings::from_bytes(&file).as_ref(), Ok(&saved));
    }
    for (_, shown) in saved.entries().take(8) {
        for (_, register) in KEYS.iter() {
            let encoded = register.encode_displayed(shown);
            assert!(encoded.is_err() || encoded.is_ok_and(|bytes| bytes.len() == register.size()));
        }
    }
}
