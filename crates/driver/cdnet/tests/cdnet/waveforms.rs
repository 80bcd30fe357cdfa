//! Streaming a waveform.

use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt};
use wirestack_driver_cdnet::{Error, Safety, codec::Sample};

use crate::{device, motor};

#[tokio::test(start_paused = true)]
async fn a_move_is_streamed_in_every_dialect_and_the_node_is_left_as_it_was() {
    for node in ["00:00:0d", "00:00:21", "00:00:fe"] {
        let (_bus, client) = motor(&[], node);
        client.write("speed", "1000", Safety::Checked).await.unwrap();
        let list = client.read("dbg_raw[0]").await.unwrap();
        let mut stream = client.scope(client.map().waveform(0).unwrap()).await.unwrap();
        client.write("target", "500", Safety::Checked).await.unwrap();
        // That is 15 s, in which the counter of 16 bits wraps.
        let samples: Vec<Sample> = stream.by_ref().take(3000).try_collect().await.unwrap();
        stream.stop().await.unwrap();

        let position = |sample: &Sample| sample.values[1].as_f64();
        for pair in samples.windows(2) {
            assert_eq!((pair[1].counter - pair[0].counter, pair[1].lost_before), (25, 0), "{node}");
            assert!((0.0..=5.0).contains(&(position(&pair[1]) - position(&pair[0]))));
        }
        assert_eq!([position(&samples[0]), position(&samples[2999])], [0.0, 500.0]);
        assert_eq!(client.read("dbg_raw_msk").await.unwrap(), 0);
        assert_eq!(client.read("dbg_raw[0]").await.unwrap(), list);
    }
}

#[tokio::test(start_paused = true)]
async fn lost_samples_are_counted_and_not_filled_in() {
    // A lossy line drops packets, and a node that is too fast for its line stops sampling.
    for option in ["loss=0.1", "loop-rate=60000"] {
        let (_bus, client) = motor(&[option], "00:00:fe");
        let mut stream = client.scope(client.map().waveform(0).unwrap()).await.unwrap();
        let samples: Vec<Sample> = stream.by_ref().take(2000).try_collect().await.unwrap();
        stream.stop().await.unwrap();
        let lost: u64 = samples.iter().map(|sample| sample.lost_before).sum();
        assert!(lost > 0, "{option}");
        assert_eq!((samples[1999].counter - samples[0].counter) / 25, 1999 + lost);
    }
}

#[tokio::test(start_paused = true)]
async fn a_dropped_stream_is_switched_off_and_a_silent_one_ends() {
    let (bus, client) = motor(&[], "00:00:fe");
    drop(client.scope(client.map().waveform(0).unwrap()).await.unwrap());
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(client.read("dbg_raw_msk").await.unwrap(), 0);

    let mut stream = client.scope(client.map().waveform(0).unwrap()).await.unwrap();
    device(&bus, 0xfe, |device| device.power_cycle());
    assert!(matches!(stream.recv().await, Err(Error::Timeout(_))));
}
