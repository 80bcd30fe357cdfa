//! Correlation against a device that the test plays by hand.

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{Instant, sleep, timeout},
};
use wirestack_core::{Error, Framing, Result, Scan, Sliding};
use wirestack_transport::{
    Attached, Stream, Transport, pipe,
    sim::{Host, Peer, Simulator, Wire},
};

use crate::{
    Client, Event, Protocol, Route, Settings,
    testing::{ACTION, Ask, READ, millis},
};

const HELLO: u8 = 99;
/// Keys on which the protocol panics: before the request is sent, and on its reply.
const BAD_REQUEST: u8 = 66;
const BAD_REPLY: u8 = 67;

/// A request is its key. A reply is key, value and their sum.
#[derive(Clone)]
struct Toy {
    greets: bool,
}

impl Framing for Toy {
    type Frame<'a> = (u8, u8);

    fn scan(&self, bytes: &[u8]) -> Scan<(u8, u8)> {
        match *bytes {
            [key, value, sum, ..] if key.wrapping_add(value) == sum => Scan::Frame(3, (key, value)),
            [key, value, _, ..] => Scan::Corrupt(3, (key, value)),
            _ => Scan::Incomplete,
        }
    }
}

impl Protocol for Toy {
    type Request = Ask;
    type Message = u8;
    type Key = u8;
    type Decoder = Sliding<Toy>;

    fn decoder(&mut self) -> Sliding<Toy> {
        Sliding::new(self.clone())
    }

    fn key(&mut self, request: &Ask) -> Option<u8> {
        Some(request.key)
    }

    fn encode(&mut self, request: &Ask, _: Option<&u8>, out: &mut Vec<u8>) -> Result<()> {
        assert_ne!(request.key, BAD_REQUEST);
        out.extend([request.key; 2]);
        Ok(())
    }

    fn route(&mut self, (key, value): (u8, u8)) -> Route<u8, u8> {
        assert_ne!(key, BAD_REPLY);
        Route::Reply(key, value)
    }

    fn blame(&self, (key, _): (u8, u8)) -> Option<u8> {
        Some(key)
    }

    fn greeting(&mut self) -> Option<Ask> {
        self.greets.then_some(Ask { key: HELLO, ..READ })
    }
}

fn attach(stream: impl wirestack_transport::Io + 'static) -> Client<Toy> {
    Client::new(Toy { greets: false }, Attached::new(stream), Settings::default().with_window(4))
}

fn pair() -> (Client<Toy>, Stream) {
    let (near, far) = pipe();
    (attach(near), far)
}

fn ask(client: &Client<Toy>, key: u8) -> tokio::task::JoinHandle<Result<u8>> {
    let client = client.clone();
    tokio::spawn(async move { client.request(Ask { key, ..READ }).await })
}

#[tokio::test(start_paused = true)]
async fn replies_find_their_requests_in_any_order_and_strays_become_events() {
    let (client, mut device) = pair();
    let mut events = client.events();
    let (first, second) = (ask(&client, 1), ask(&client, 2));
    device.read_u32().await.unwrap();
    device.write_all(&[7, 70, 77, 2, 20, 22, 1, 10, 11]).await.unwrap();
    assert_eq!((first.await.unwrap(), second.await.unwrap()), (Ok(10), Ok(20)));
    assert_eq!((events.recv().await, client.stats().strays), (Some(Event::Message(70)), 1));
}

#[tokio::test(start_paused = true)]
async fn equal_keys_take_turns_and_a_cancelled_call_takes_its_reply_with_it() {
    let (client, mut device) = pair();
    let cancelled = ask(&client, 1);
    device.read_u16().await.unwrap();
    cancelled.abort();
    let next = ask(&client, 1);
    assert!(timeout(millis(500), device.read_u16()).await.is_err(), "sent out of turn");
    device.write_all(&[1, 10, 11]).await.unwrap();
    device.read_u16().await.unwrap();
    device.write_all(&[1, 20, 21]).await.unwrap();
    assert_eq!(next.await.unwrap(), Ok(20));
}

#[tokio::test(start_paused = true)]
async fn a_corrupt_reply_is_retried_before_the_timeout_and_reaches_nobody() {
    let (client, mut device) = pair();
    let (mut events, call, start) = (client.events(), ask(&client, 1), Instant::now());
    for reply in [[1, 66, 0], [1, 10, 11]] {
        device.read_u16().await.unwrap();
        device.write_all(&reply).await.unwrap();
    }
    assert_eq!((call.await.unwrap(), client.stats().damaged), (Ok(10), 1));
    assert!(start.elapsed() < millis(200));
    assert!(timeout(millis(10), events.recv()).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_call_still_sends_its_whole_frame() {
    let (near, mut device) = tokio::io::duplex(1);
    let client = attach(near);
    assert!(timeout(millis(10), client.request(READ)).await.is_err());
    assert_eq!(device.read_u16().await.unwrap(), 0x0101);
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_never_reads_is_dropped() {
    let (near, _device) = tokio::io::duplex(1);
    let client = attach(near);
    assert!(client.request(READ).await.is_err());
    assert_eq!(client.stats().disconnects, 1);
}

#[tokio::test(start_paused = true)]
async fn a_slow_subscriber_is_told_what_it_missed() {
    let (client, mut device) = pair();
    let mut events = client.events();
    client.connect().await.unwrap();
    device.write_all(&[7, 70, 77].repeat(super::EVENT_BACKLOG + 5)).await.unwrap();
    sleep(millis(1)).await;
    assert_eq!(events.recv().await, Some(Event::Missed(5)));
}

/// Logs each key. It hangs up on key 0, and answers nothing but greetings while `deaf`.
#[derive(Default)]
struct Device {
    heard: Vec<u8>,
    deaf: bool,
}

impl Simulator for Device {
    fn receive(&mut self, peer: Peer, bytes: &[u8], wire: &mut Wire) {
        self.heard.push(bytes[0]);
        match bytes[0] {
            0 => wire.hang_up(),
            key if key == HELLO || !self.deaf => wire.send(peer, [key, 0, key]),
            _ => {}
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_lost_connection_fails_at_once_and_the_next_call_greets_again() {
    let (host, start) = (Host::new(Device::default()), Instant::now());
    let client = Client::new(Toy { greets: true }, host.clone(), Settings::default());
    assert!(matches!(
        client.request(Ask { key: 0, ..ACTION }).await,
        Err(Error::OutcomeUnknown(_))
    ));
    assert_eq!(start.elapsed(), millis(0));
    assert_eq!(client.request(READ).await, Ok(0));
    assert_eq!(host.with(|device, _| device.heard.clone()), [HELLO, 0, HELLO, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_stalled_connection_is_made_anew() {
    let host = Host::new(Device { deaf: true, ..Device::default() });
    let client = Client::new(Toy { greets: true }, host.clone(), Settings::default());
    assert!(matches!(client.request(READ).await, Err(Error::Timeout(_))));
    assert_eq!(host.with(|device, _| device.heard.clone()), [HELLO, 1, 1, HELLO, 1, 1]);
}

fn hosted() -> (Client<Toy>, Host<Device>) {
    let host = Host::new(Device::default());
    (Client::new(Toy { greets: false }, host.clone(), Settings::default()), host)
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_the_protocol_costs_one_call_which_learns_whether_it_left() {
    let (client, host) = hosted();
    let unsent = client.request(Ask { key: BAD_REQUEST, ..ACTION }).await;
    assert!(matches!(unsent, Err(Error::Unreachable(..))), "{unsent:?}");
    let sent = client.request(Ask { key: BAD_REPLY, ..ACTION }).await;
    assert!(matches!(sent, Err(Error::OutcomeUnknown(_))), "{sent:?}");
    assert_eq!(client.request(READ).await, Ok(0));
    assert_eq!(host.with(|device, _| device.heard.clone()), [BAD_REPLY, 1]);
}

#[test]
fn a_client_moves_on_from_a_runtime_that_has_ended_or_is_idle() {
    let runtime = || {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        builder.enable_time().start_paused(true).build().unwrap()
    };
    let (client, host) = hosted();
    assert_eq!(runtime().block_on(client.request(ACTION)), Ok(0));
    let idle = runtime();
    assert_eq!(idle.block_on(client.request(ACTION)), Ok(0));
    assert_eq!(runtime().block_on(client.request(ACTION)), Ok(0));
    assert_eq!(idle.block_on(client.request(ACTION)), Ok(0));
    assert_eq!(host.with(|device, _| device.heard.len()), 4);
}

#[tokio::test(start_paused = true)]
async fn a_buffering_stream_is_flushed() {
    let stream = hosted().1.connect().await.unwrap();
    assert_eq!(attach(tokio::io::BufStream::new(stream)).request(READ).await, Ok(0));
}

#[tokio::test(start_paused = true)]
async fn a_transport_that_hangs_is_timed_out() {
    #[derive(Debug)]
    struct Hanging;

    #[async_trait::async_trait]
    impl Transport for Hanging {
        async fn connect(&self) -> Result<Stream> {
            std::future::pending().await
        }
    }

    let start = Instant::now();
    let client = Client::new(Toy { greets: false }, Hanging, Settings::default().with_retries(0));
    assert!(matches!(client.request(ACTION).await, Err(Error::Unreachable(..))));
    assert_eq!(start.elapsed(), millis(10_000));
}

#[tokio::test(start_paused = true)]
async fn waiting_behind_an_equal_key_uses_none_of_the_timeout() {
    let (client, mut device) = pair();
    let calls = [(); 4].map(|()| ask(&client, 1));
    for _ in &calls {
        device.read_u16().await.unwrap();
        sleep(millis(1500)).await;
        device.write_all(&[1, 10, 11]).await.unwrap();
    }
    for call in calls {
        assert_eq!(call.await.unwrap(), Ok(10));
    }
    assert_eq!(client.stats().timeouts, 0);
}
