//! Flashing, against bootloaders that wait for 2 s after every reset.

use tokio::time::Instant;
use wirestack_driver_cdnet::{
    Client, Error, FlashMode, FlashOptions, Irreversible, Result, Stop,
    codec::{Image, Info},
    sim::Bus,
};
use wirestack_transport::sim::Host;

use crate::{bus, client, device};

const START: u32 = 0x0800_6000;
const BYTES_PER_SECOND: f64 = 11_520.0;

fn content(len: u32) -> Vec<u8> {
    (0..len).map(|index| (index % 251) as u8).collect()
}

fn image(len: u32) -> Image {
    Image::from_bytes(START, &content(len)).unwrap()
}

fn flashed(bus: &Host<Bus>, mac: u8, len: usize) -> Option<Vec<u8>> {
    device(bus, mac, |device| device.flash(START, len).map(Vec::from))
}

async fn flash(client: &Client, image: &Image, mode: FlashMode) -> Result<Option<Info>> {
    client
        .flash_with(image, &FlashOptions::default().with_mode(mode), Irreversible, |_, _| {})
        .await
}

#[tokio::test(start_paused = true)]
async fn firmware_arrives_whole_over_a_bad_line_in_every_dialect() {
    for mac in [0x0d, 0x21, 0x30, 0xfe, 0x40] {
        let bus = bus(&["loss=0.05", "nodes=0d:v0,21:v1,30:v0:l1,fe:v2,40:v2:crc"])
            .with_faults("duplicate=0.05,flip=0.02,seed=5".parse().ok());
        let client = client(&bus, &format!("00:00:{mac:02x}"));
        let info = client.flash(&image(5003), Irreversible, |_, _| {}).await.unwrap();
        assert!(!info.unwrap().is_bootloader());
        assert_eq!(flashed(&bus, mac, 5008).unwrap(), [content(5003), vec![0xff; 5]].concat());
    }
}

#[tokio::test(start_paused = true)]
async fn the_application_is_asked_for_once() {
    for mac in [0x0d, 0x21, 0xfe] {
        let bus = bus(&[]);
        let client = client(&bus, &format!("00:00:{mac:02x}"));
        let info = client.flash(&image(300), Irreversible, |_, _| {}).await.unwrap();
        assert!(!info.unwrap().is_bootloader());
        assert_eq!(device(&bus, mac, |device| device.resets()), 2, "one in, and one out");
    }
}

#[tokio::test(start_paused = true)]
async fn each_mode_makes_only_its_reboots() {
    let bus = bus(&[]);
    let client = client(&bus, "00:00:fe");
    let resets = || device(&bus, 0xfe, |device| device.resets());
    assert!(matches!(
        flash(&client, &image(64), FlashMode::Write).await,
        Err(Error::Refused { .. })
    ));
    assert_eq!(resets(), 0);

    assert!(client.enter_bootloader(Irreversible).await.unwrap().is_bootloader());
    for mode in [FlashMode::Write, FlashMode::Stay] {
        flash(&client, &image(64), mode).await.unwrap();
        tokio::time::sleep(std::time::Duration::from_secs(5)).await;
        assert!(client.identify().await.unwrap().info.is_bootloader());
    }
    assert_eq!(resets(), 1);
    assert_eq!(client.read_flash(START, 64, |_, _| {}).await.unwrap(), content(64));
}

#[tokio::test(start_paused = true)]
async fn a_node_without_a_bootloader_takes_the_write_mode() {
    let bus = bus(&["nodes=fe:v2:esp"]);
    let client = client(&bus, "00:00:fe").with_app_start(0x12_0000);
    let image = Image::from_bytes(0x12_0000, &content(9000)).unwrap();
    let error = flash(&client, &image, FlashMode::All).await.unwrap_err();
    assert!(error.to_string().contains("mode `write`"), "{error}");
    flash(&client, &image, FlashMode::Write).await.unwrap();
    assert_eq!(client.read_flash(0x12_0000, 9000, |_, _| {}).await.unwrap(), content(9000));
}

#[tokio::test(start_paused = true)]
async fn the_bootloader_is_refused_before_anything_is_sent() {
    let client = client(&bus(&[]), "00:00:fe");
    let image = Image::from_bytes(START - 8, &[0; 64]).unwrap();
    assert!(client.flash(&image, Irreversible, |_, _| {}).await.unwrap_err().is_input());
    assert_eq!(client.stats().requests, 0);
}

#[tokio::test(start_paused = true)]
async fn a_node_of_another_version_is_not_rebooted() {
    let bus = bus(&[]);
    let client = client(&bus, "00:00:fe").with_version(0x0108);
    for mode in [FlashMode::All, FlashMode::Write] {
        let error = flash(&client, &image(64), mode).await.unwrap_err();
        assert!(error.to_string().contains("0x0107"), "{error}");
    }
    assert_eq!(device(&bus, 0xfe, |device| device.resets()), 0);
}

#[tokio::test(start_paused = true)]
async fn an_interrupted_update_says_where_it_left_the_node() {
    let mut endings = Vec::new();
    for millis in [0, 60, 500] {
        let bus = bus(&[]);
        let client = client(&bus, "00:00:fe");
        let stop = Stop::default();
        let options = FlashOptions::default().with_stop(stop.clone());
        let image = image(20_000);
        let interrupt = async {
            tokio::time::sleep(std::time::Duration::from_millis(millis)).await;
            stop.request();
        };
        let update = client.flash_with(&image, &options, Irreversible, |_, _| {});
        let error = tokio::join!(update, interrupt).0.unwrap_err();
        let is_in_bootloader = client.identify().await.unwrap().info.is_bootloader();
        assert_eq!(error.to_string().contains("needs flashing again"), is_in_bootloader, "{error}");
        assert_eq!(flashed(&bus, 0xfe, 8).is_some(), is_in_bootloader);
        endings.push(is_in_bootloader);
    }
    assert_eq!(endings, [false, false, true]);
}

/// The whole of `--mode stay` is timed. Reading back moves the image a second time.
#[tokio::test(start_paused = true)]
async fn forty_kibibytes_use_three_quarters_of_the_line() {
    const SIZE: u32 = 40 << 10;
    for (nodes, passes) in [("nodes=fe:v2:crc", 1.0), ("nodes=fe:v2", 2.0), ("nodes=fe:v1", 2.0)] {
        let client = client(&bus(&[nodes]), "00:00:fe");
        let start = Instant::now();
        flash(&client, &image(SIZE), FlashMode::Stay).await.unwrap();
        let seconds = start.elapsed().as_secs_f64();
        let share = passes * f64::from(SIZE) / seconds / BYTES_PER_SECOND;
        println!("{nodes}: {seconds:.2} s, {:.1} % of the line rate", share * 100.0);
        assert!(share >= 0.75);
    }
}
