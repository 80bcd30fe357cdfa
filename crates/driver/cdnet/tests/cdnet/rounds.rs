//! Reading a whole map in few requests.

use wirestack_driver_cdnet::{
    Client,
    codec::{Dialect, RegisterMap},
    sim::Bus,
};
use wirestack_transport::sim::Host;

use crate::{Listener, bus, client, device};

/// Four groups of two registers. The first three fit one request.
fn map() -> RegisterMap {
    let offsets = [0x40, 0x48, 0x60, 0x64, 0xc0, 0xc4, 0x300, 0x304];
    let rows = offsets.map(|offset| format!(r#"[{offset}, 4, "I", 0, "r{offset:x}", ""]"#));
    let groups = r#"[["r40", "r48"], ["r60", "r64"], ["rc0", "rc4"], ["r300", "r304"]]"#;
    format!("{{reg: {{list: [{}], reg_r: {groups}}}}}", rows.join(",")).parse().unwrap()
}

/// Exports twice, and returns how many requests each took.
async fn requests(bus: &Host<Bus>, prepare: fn(Client) -> Client) -> [usize; 2] {
    device(bus, 0xfe, |device| device.registers()[0xc4] = 9);
    let client = prepare(client(bus, "00:00:fe").with_dialect(Dialect::V2).with_map(map()));
    let mut listener = Listener::on(bus).await;
    let mut counts = [0; 2];
    for count in &mut counts {
        let saved = client.export().await.unwrap();
        let values: Vec<_> = saved.entries().map(|(_, value)| value).collect();
        assert_eq!(values, ["0", "0", "0", "0", "0", "9", "0", "0"]);
        *count = listener.requests().len();
    }
    counts
}

#[tokio::test(start_paused = true)]
async fn a_range_crosses_gaps_and_takes_the_version_with_it() {
    assert_eq!(requests(&bus(&[]), |client| client).await, [2, 2]);
    assert_eq!(requests(&bus(&[]), |client| client.with_version(0x0107)).await, [2, 2]);
}

#[tokio::test(start_paused = true)]
async fn a_refused_gap_is_remembered() {
    assert_eq!(requests(&bus(&["private=0x80-0x8f"]), |client| client).await, [4, 3]);
}
