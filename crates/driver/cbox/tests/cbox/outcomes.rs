//! A call that changes a controller is confirmed, provably not done, or unknown.

use wirestack_cbox::{ErrorCode, Opcode, Response};
use wirestack_driver_cbox::{Error, Irreversible, Safety};
use wirestack_plugin::json;

use crate::{Rigged, reply, start, value};

#[tokio::test(start_paused = true)]
async fn clearing_succeeds_though_its_reply_overflows() {
    let (_, client) = start(&["buffer=700"]);
    assert_eq!(client.clear_blocks(Irreversible).await.unwrap().len(), 15);
    assert_eq!(client.names().await.unwrap().ids().len(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_patch_whose_reply_overflows_is_not_called_refused() {
    let (_, client) = start(&["buffer=700"]);
    let points: Vec<_> =
        (1..60).map(|day| json!({"time": day * 86_400, "temperature": 20})).collect();
    let points = json!(points).to_string();
    let outcome = client.patch("Fridge Profile", &[("points", &points)], Safety::Checked).await;
    assert!(matches!(outcome, Err(Error::OutcomeUnknown(_))), "{outcome:?}");
}

#[tokio::test(start_paused = true)]
async fn a_refusal_is_final_only_if_no_attempt_can_have_been_carried_out() {
    for (lost_replies, code, kind) in [
        (0, ErrorCode::BlockNotWritable, "refused"),
        (1, ErrorCode::BlockNotWritable, "unknown"),
        (0, ErrorCode::StorageWriteError, "unknown"),
    ] {
        let mut attempts = 0;
        let client = Rigged::start(&[], move |_, request, peer, wire| {
            if request.opcode() != Opcode::BlockWrite {
                return false;
            }
            attempts += 1;
            let refusal =
                Response { msg_id: request.msg_id, error: code.into(), ..Response::default() };
            attempts <= lost_replies || reply(&refusal, peer, wire)
        });
        let outcome = client.patch("Heat PID", &[("kp", "5")], Safety::Checked).await;
        assert_eq!(outcome.unwrap_err().kind(), kind, "{code:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_patch_drops_none_of_its_fields() {
    let (_, client) = start(&[]);
    let fields = [
        ("constraints/min/value", "5"),
        ("constraints", r#"{"max": {"value": 90}}"#),
        ("storedSetting", "7"),
        ("", r#"{"enabled": false}"#),
    ];
    client.patch("Heat PWM", &fields, Safety::Checked).await.unwrap();
    for (path, wanted) in
        [("constraints/min/value", 5.0), ("constraints/max/value", 90.0), ("storedSetting", 7.0)]
    {
        assert_eq!(value(&client, "Heat PWM", path).await, wanted, "{path}");
    }
    let clash = [("constraints", "null"), ("constraints/min/value", "5")];
    assert!(client.patch("Heat PWM", &clash, Safety::Checked).await.unwrap_err().is_input());
}

#[tokio::test(start_paused = true)]
async fn an_index_past_the_end_is_an_error() {
    let profile = start(&[]).1.read("Fridge Profile").await.unwrap();
    assert!(profile.field("points/0/temperature").unwrap().number().is_some());
    assert!(profile.field("points/99/temperature").unwrap_err().to_string().contains("no item 99"));
}
