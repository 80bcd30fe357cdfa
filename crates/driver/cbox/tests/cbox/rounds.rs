//! Reading many points at once.

use std::{sync::Arc, time::Duration};

use wirestack_cbox::Opcode;
use wirestack_driver_cbox::{Settings, sim::Spark};
use wirestack_plugin::{Device, Endpoint, Poller};
use wirestack_transport::sim::Host;

fn open(options: &[&str]) -> (Host<Spark>, Box<dyn Device>) {
    let host = Host::new(Spark::new(options).unwrap());
    let endpoint = "cbox://spark".parse::<Endpoint>().unwrap();
    (host.clone(), endpoint.with_transport(Arc::new(host)).open().unwrap())
}

/// How many points were read, and how many failed.
async fn poll(poller: &mut Poller, device: &dyn Device) -> (usize, usize) {
    let mut outcomes = Vec::new();
    poller.round(device, |_, outcome| outcomes.push(outcome.is_ok())).await;
    let read = outcomes.iter().filter(|is_ok| **is_ok).count();
    (read, outcomes.len() - read)
}

#[tokio::test(start_paused = true)]
async fn every_point_takes_three_requests_at_first_and_one_later() {
    let (_, device) = open(&[]);
    let mut poller = Poller::new(["*/*", "* Sensor", "Heat PID/nothing"], &Settings::default());
    let (read, failed) = poll(&mut poller, &*device).await;
    assert!(read > 170 && failed == 1);
    assert_eq!(device.stats().requests, 3);
    for _ in 0..5 {
        tokio::time::sleep(Duration::from_secs(5)).await;
        let before = device.stats().requests;
        assert_eq!(poll(&mut poller, &*device).await, (read, 1));
        assert_eq!(device.stats().requests - before, 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_few_points_read_only_their_blocks() {
    let (host, device) = open(&[]);
    let points = ["Heat PID/kp", "Beer Sensor/value", "Heat PID/ti"];
    assert_eq!(poll(&mut Poller::new(points, &Settings::default()), &*device).await, (3, 0));
    let counts = host
        .with(|spark, _| [Opcode::BlockRead, Opcode::BlockReadAll].map(|code| spark.count(code)));
    assert_eq!(counts, [2, 0]);
}

#[tokio::test(start_paused = true)]
async fn neither_an_overflow_nor_a_missing_block_loses_another_point() {
    let (_, device) = open(&["buffer=700"]);
    let points = ["Heat PID/kp", "Gone/value", "Cool PID/kp", "Beer Sensor/value", "Mutex"];
    assert_eq!(poll(&mut Poller::new(points, &Settings::default()), &*device).await, (4, 1));
}

#[tokio::test(start_paused = true)]
async fn a_round_does_not_read_a_block_under_a_name_that_it_has_lost() {
    let (host, device) = open(&[]);
    let mut poller = Poller::new(["*/value"], &Settings::default());
    let (read, _) = poll(&mut poller, &*device).await;
    let other = wirestack_driver_cbox::Client::new(host, Settings::default());
    other.rename("Beer Sensor", "Ale Sensor", wirestack_plugin::Safety::Checked).await.unwrap();
    assert_eq!(poll(&mut poller, &*device).await, (read - 1, 1));
}
