use std::time::Duration;

use wirestack_driver_cdnet::{
    Error, Safety,
    codec::{Baud, Command, Dialect, Mac, Search},
};

use crate::{bus, client};

#[tokio::test(start_paused = true)]
async fn a_scan_finds_every_dialect() {
    let nodes = client(&bus(&["nodes=0d:v0,21:v1,30:v0:l1,31:v1:l1,fe:v2"]), "00:00:fe")
        .scan(Mac(0)..=Mac(0xff), |_, _| {})
        .await
        .unwrap();
    let rows: Vec<_> =
        nodes.iter().map(|node| format!("{} {}", node.address, node.dialect)).collect();
    assert_eq!(rows, ["00:00:0d v0", "00:00:21 v1", "80:00:30 v0", "80:00:31 v1", "00:00:fe v2"]);
}

#[tokio::test(start_paused = true)]
async fn a_search_leaves_the_nodes_that_it_missed_readable() {
    let client = client(&bus(&["nodes=01:v2,02:v2"]), "00:00:01").with_dialect(Dialect::V2);
    let found = client
        .search(&Search::new(Duration::from_millis(100)).with_filter("S: 00000002"))
        .await
        .unwrap();
    assert_eq!(found.iter().map(|node| node.0).collect::<Vec<_>>(), [Mac(2)]);
    assert_eq!(client.read("0x0c:u8").await.unwrap(), 1);
}

#[tokio::test(start_paused = true)]
async fn allocation_passes_over_addresses_that_newer_nodes_hold() {
    let client = client(&bus(&["nodes=fe:v0,fe:v0,fe:v0,01:v2,03:v0"]), "00:00:fe");
    let mut moves = Vec::new();
    client.allocate(Mac(1)..=Mac(9), |moved| moves.push(moved.to.0)).await.unwrap();
    assert_eq!(moves, [2, 4]);
    assert_eq!(
        client
            .scan(Mac(1)..=Mac(0xfe), |_, _| {})
            .await
            .unwrap()
            .iter()
            .map(|node| node.address.mac().0)
            .collect::<Vec<_>>(),
        [1, 2, 3, 4, 0xfe]
    );
}

#[tokio::test(start_paused = true)]
async fn addresses_and_baud_rates_change_only_where_they_can() {
    let bus = bus(&[]);
    assert!(matches!(
        client(&bus, "00:00:0d").set_mac(Mac(0xfe), Safety::Checked).await,
        Err(Error::Guarded(_))
    ));
    assert!(
        client(&bus, "00:00:fe")
            .set_mac(Mac(0x0e), Safety::Checked)
            .await
            .unwrap_err()
            .to_string()
            .contains("registers")
    );
    client(&bus, "00:00:0d").set_mac(Mac(0x0e), Safety::Checked).await.unwrap();
    let moved = client(&bus, "00:00:0e");
    moved.command(Command::SetBaud { interface: None, baud: Baud::Single(9600) }).await.unwrap();
    assert!(matches!(moved.identify().await, Err(Error::Timeout(_))));
}
