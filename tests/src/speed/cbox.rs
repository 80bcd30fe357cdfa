//! A Spark's reply to a read-all, from its line to JSON text.

use std::hint::black_box;

use base64::{Engine, prelude::BASE64_STANDARD};
use prost::Message as _;
use wirestack_cbox::{
    Command, Message, Payload, ReadMode, Response, Schema, StreamDecoder, Translator, TypedBlock,
    proto::blox,
};
use wirestack_core::{Decoded, Decoder};

use super::Bench;
use crate::streams::read_all;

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

fn line_of(reply: &Response) -> Vec<u8> {
    let mut line = Vec::new();
    reply.write_line(&mut line);
    line
}

/// There are prost types only for 2024, so both baselines decode the blocks as they were sent then.
pub(super) fn read_alls(bench: &mut Bench<'_>) {
    let reply = read_all();
    let line_of_2024 = line_of(&reply);
    let chunks: Vec<_> = line_of_2024.trim_ascii().split(|&byte| byte == b',').collect();
    let mut bytes = Vec::new();
    let mut baseline = || {
        bytes.clear();
        for chunk in black_box(&chunks) {
            BASE64_STANDARD.decode_vec(chunk, &mut bytes).unwrap();
        }
        Response::decode(&bytes[..]).unwrap().payload.iter().for_each(decode_typed);
    };
    for (name, schema) in [("cbox-2024", Schema::builtin()), ("cbox-2026", Schema::presence())] {
        let line = line_of(&schema.export_response(reply.clone()).unwrap());
        let mut translator = Translator::new(schema.clone());
        translator.names_mut().learn(&reply.payload);
        let mut decoder = StreamDecoder::<Response>::default();
        let mut json = Vec::new();
        let mut ours = || {
            json.clear();
            decoder.feed(black_box(&line), |_, item| {
                let Decoded::Frame(Message::Command(reply)) = item else { panic!("damage") };
                for block in &schema.import_response(reply).payload {
                    translator.write_json(block, ReadMode::Default, &mut json);
                }
            });
            black_box(&json);
        };
        ours();
        bench.compare(name, ours, &mut baseline);
        let json = String::from_utf8(json).unwrap();
        assert!(json.matches("\"nid\"").count() == reply.payload.len() && !json.contains("Error"));
    }
}
