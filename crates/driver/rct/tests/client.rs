//! The client against the simulator and against scripted inverters, on paused time.

use std::time::Duration;

use wirestack_core::{Decoded, Decoder, hex};
use wirestack_driver_rct::{
    Client, Error, Safety, Settings, Value,
    codec::{Command, DataType, Frame, FrameDecoder, Message, Oid, Table, WallTime},
    sim::{FOLLOWER, Inverter},
};
use wirestack_transport::{
    Faults,
    sim::{Host, Peer, Simulator, Wire},
};

const NOON: &str = "time=2026-06-21T12:00";
const TARGET: &str = "power_mng.soc_target_set";

fn oid(name: &str) -> Oid {
    Table::builtin().resolve(name).unwrap().oid()
}

fn simulated(options: &[&str]) -> (Client, Host<Inverter>) {
    let host = Host::new(Inverter::new(options).unwrap());
    (Client::new(host.clone(), Settings::default()), host)
}

/// Answers each frame with whatever its function returns.
struct Scripted<F>(F);

impl<F: FnMut(&Frame<'_>) -> Vec<u8> + Send + 'static> Simulator for Scripted<F> {
    fn receive(&mut self, peer: Peer, bytes: &[u8], wire: &mut Wire) {
        FrameDecoder::default().feed(bytes, |_, item| {
            if let Decoded::Frame(Message::Frame(frame)) = item {
                wire.send(peer, self.0(&frame));
            }
        });
    }
}

fn scripted(answer: impl FnMut(&Frame<'_>) -> Vec<u8> + Send + 'static) -> Client {
    Client::new(Host::new(Scripted(answer)), Settings::default())
}

fn bytes(frame: Frame<'_>) -> Vec<u8> {
    let mut bytes = Vec::new();
    frame.encode(&mut bytes).unwrap();
    bytes
}

fn response(to: &Frame<'_>, payload: &[u8]) -> Vec<u8> {
    bytes(Frame::new(Command::Response, to.oid(), payload))
}

#[tokio::test(start_paused = true)]
async fn ten_thousand_reads_on_a_shared_and_faulty_line_give_no_wrong_value() {
    let faults: Faults = "drop=0.05,flip=0.05,seed=7".parse().unwrap();
    let host =
        Host::new(Inverter::new(&["copy=true", "unsolicited=true"]).unwrap()).with_faults(faults);
    let floats: Vec<_> = Table::builtin()
        .objects()
        .iter()
        .filter(|object| object.data_type() == DataType::F32)
        .take(40)
        .collect();
    for (index, object) in floats.iter().enumerate() {
        host.with(|inverter, _| inverter.set(object.oid(), (index as f32).to_be_bytes()));
    }
    let poll = async |stride: usize| {
        let client = Client::new(host.clone(), Settings::default().with_seed(1));
        let mut answered = 0;
        for index in (0..10_000).map(|count| count * stride % floats.len()) {
            if let Ok(value) = client.read(floats[index].name()).await {
                assert_eq!(value, Value::Float(index as f32));
                answered += 1;
            }
        }
        let stats = client.stats();
        assert!(
            answered > 9950 && stats.strays > 1000 && stats.damaged > 20 && stats.timeouts > 20,
            "{answered} {stats:?}"
        );
    };
    tokio::join!(biased; poll(1), poll(3), poll(7), poll(11));
}

#[tokio::test(start_paused = true)]
async fn only_a_response_from_the_right_address_answers() {
    let client = scripted(|request| {
        let other = |command| Frame::new(command, request.oid(), &[0x40, 0, 0, 0][..]);
        [
            bytes(other(Command::Write)),
            bytes(other(Command::Response).with_address(Some(FOLLOWER))),
            response(request, &[0x3f, 0, 0, 0]),
        ]
        .concat()
    });
    assert_eq!(client.read("battery.soc").await, Ok(Value::Float(0.5)));
    assert_eq!(client.stats().retries, 0);
}

#[tokio::test(start_paused = true)]
async fn a_reply_of_the_wrong_size_is_never_a_number() {
    for size in [0, 2, 5] {
        let outcome =
            scripted(move |request| response(request, &vec![1; size])).read("battery.soc").await;
        assert!(matches!(outcome, Err(Error::Damaged(_))), "{outcome:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_bootloader_is_sent_nothing_more() {
    let mut heard = 0;
    let client = scripted(move |_| {
        heard += 1;
        assert_eq!(heard, 1);
        hex::decode("50f705ab").unwrap()
    });
    for _ in 0..2 {
        assert!(client.read("battery.soc").await.unwrap_err().to_string().contains("bootloader"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_follower_has_values_of_its_own() {
    let (leader, _) = simulated(&[]);
    let follower = leader.clone().with_plant(FOLLOWER);
    follower.write(TARGET, &Value::Float(0.25), Safety::Checked).await.unwrap();
    assert_eq!(
        (leader.read(TARGET).await, follower.read(TARGET).await),
        (Ok(Value::Float(0.5)), Ok(Value::Float(0.25)))
    );
    assert!(
        matches!(leader.read("net.slave_data").await, Ok(Value::PlantDevice(device)) if device.address == FOLLOWER && device.serial == "SIM000000002")
    );
}

#[tokio::test(start_paused = true)]
async fn a_write_is_confirmed_exactly_when_it_was_applied() {
    let (client, host) = simulated(&["lose-writes=0.7", "seed=3"]);
    let mut confirmed = 0;
    for step in 1..=50u8 {
        let value = Value::Float(f32::from(step) / 64.0);
        let outcome = client.write(TARGET, &value, Safety::Checked).await;
        assert!(matches!(outcome, Ok(_) | Err(Error::Different(_))));
        assert_eq!(
            outcome.is_ok(),
            host.with(|inverter, _| inverter.stored(oid(TARGET))) == Some(value)
        );
        confirmed += u32::from(outcome.is_ok());
    }
    assert!((30..50).contains(&confirmed), "{confirmed}");
}

#[tokio::test(start_paused = true)]
async fn an_echo_of_the_write_confirms_nothing() {
    let mut echo = None;
    let client = scripted(move |request| match request.command() {
        Command::Write => {
            echo = Some(response(request, request.payload()));
            Vec::new()
        }
        _ => echo.take().unwrap_or_else(|| response(request, &[0; 4])),
    });
    assert!(matches!(
        client.write(TARGET, &Value::Float(0.5), Safety::Checked).await,
        Err(Error::Different(_))
    ));
}

#[tokio::test(start_paused = true)]
async fn a_write_that_cannot_be_read_back_is_unknown() {
    let outcome = scripted(|_| Vec::new()).write(TARGET, &Value::Float(0.5), Safety::Checked).await;
    assert!(matches!(outcome, Err(Error::OutcomeUnknown(_))));
}

#[tokio::test(start_paused = true)]
async fn a_minimum_above_the_charge_needs_force() {
    let (client, host) = simulated(&[NOON]);
    let high = Value::Float(0.95);
    assert!(matches!(
        client.write("power_mng.soc_min", &high, Safety::Checked).await,
        Err(Error::Guarded(_))
    ));
    assert_eq!(host.with(|inverter, _| inverter.writes(oid("power_mng.soc_min"))), 0);
    assert_eq!(client.write("power_mng.soc_min", &high, Safety::Force).await, Ok(high));
}

#[tokio::test(start_paused = true)]
async fn an_action_is_sent_once_and_confirmed_only_by_a_change() {
    let save = Value::Integer(5);
    let (client, host) = simulated(&[]);
    assert_eq!(client.write("com_service", &save, Safety::Force).await, Ok(save.clone()));
    assert!(matches!(
        client.write("com_service", &save, Safety::Force).await,
        Err(Error::OutcomeUnknown(_))
    ));
    assert_eq!(host.with(|inverter, _| inverter.writes(oid("com_service"))), 2);

    let (losing, _) = simulated(&["lose-writes=1"]);
    assert!(matches!(
        losing.write("com_service", &save, Safety::Force).await,
        Err(Error::OutcomeUnknown(_))
    ));
    assert_eq!(losing.stats().requests, 4, "one read before, one write and two reads after");
}

#[tokio::test(start_paused = true)]
async fn history_is_whole_despite_wrong_lengths_and_another_clients_pages() {
    let (client, host) = simulated(&[NOON, "wrong-lengths=true", "copy=true"]);
    let other = Client::new(host, Settings::default());
    let range = |from: &str, to: &str| from.parse().unwrap()..=to.parse().unwrap();
    let series = "logger.minutes_soc_log_ts";
    let (ours, _) = tokio::join!(
        client.history(series, range("2026-06-19", "2026-06-20"), drop),
        other.history(series, range("2026-06-01", "2026-06-03"), drop)
    );
    let ours = ours.unwrap();
    assert_eq!(
        (ours.len(), ours[0].time.to_string().as_str(), ours[0].value),
        (289, "2026-06-19T00:00:00", 0.55)
    );
    assert!(ours.windows(2).all(|pair| pair[1].time.0 - pair[0].time.0 == 300));

    let days = client
        .history("logger.day_eload_log_ts", range("2026-06-01", "2026-06-03"), drop)
        .await
        .unwrap();
    assert_eq!(
        days.iter().map(|day| day.time.to_string()).collect::<Vec<_>>(),
        ["2026-06-01T23:59:59", "2026-06-02T23:59:59"]
    );
}

#[tokio::test(start_paused = true)]
async fn short_pages_that_repeat_the_query_time_lose_nothing() {
    let client = scripted(|request| {
        let query = u32::from_be_bytes(request.payload().try_into().unwrap());
        let newest = [900u32, 600, 300].into_iter().find(|&time| time <= query);
        let point =
            newest.iter().flat_map(|time| [time.to_be_bytes(), 1f32.to_be_bytes()]).flatten();
        response(request, &request.payload().iter().copied().chain(point).collect::<Vec<_>>())
    });
    let samples =
        client.history("logger.day_ea_log_ts", WallTime(0)..=WallTime(1000), drop).await.unwrap();
    assert_eq!(samples.iter().map(|sample| sample.time.0).collect::<Vec<_>>(), [300, 600, 900]);
}

#[tokio::test(start_paused = true)]
async fn events_that_share_a_second_across_pages_are_all_listed() {
    let entries =
        simulated(&[NOON]).0.event_log(WallTime(0)..=WallTime(u32::MAX), drop).await.unwrap();
    assert_eq!(entries.len(), 40);
}

#[tokio::test(start_paused = true)]
async fn periodic_reads_flow_survive_a_reset_and_stop() {
    let (client, host) = simulated(&[]);
    let mut updates =
        client.subscribe(&["battery.soc", "prim_sm.state"], Duration::from_secs(5)).await.unwrap();
    let requests = client.stats().requests;
    for _ in 0..10 {
        assert!(updates.recv().await.unwrap().value.is_ok());
    }
    assert_eq!(client.stats().requests, requests, "the values were pushed");

    host.with(|_, wire| wire.hang_up());
    for _ in 0..4 {
        assert!(updates.recv().await.unwrap().value.is_ok());
    }

    let many: Vec<_> =
        Table::builtin().objects().iter().take(64).map(|object| object.name()).collect();
    assert!(
        client
            .subscribe(&many, Duration::from_secs(5))
            .await
            .unwrap_err()
            .to_string()
            .contains("64")
    );

    updates.stop().await.unwrap();
    assert!(tokio::time::timeout(Duration::from_secs(60), client.events().recv()).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn one_empty_answer_is_asked_again() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use wirestack_driver_rct::codec::{Command, Frame, Oid};

    let (near, mut inverter) = wirestack_transport::pipe();
    tokio::spawn(async move {
        for payload in [&[][..], &0.5f32.to_be_bytes()] {
            let mut answer = Vec::new();
            Frame::new(Command::Response, Oid(0x9599_30BF), payload).encode(&mut answer).unwrap();
            inverter.read_exact(&mut [0; 9]).await.unwrap();
            inverter.write_all(&answer).await.unwrap();
        }
    });
    let client = Client::new(wirestack_transport::Attached::new(near), Settings::default());
    assert_eq!(client.read("battery.soc").await, Ok(Value::Float(0.5)));
}

#[tokio::test(start_paused = true)]
async fn a_lower_minimum_and_a_larger_model_need_no_force() {
    let (client, host) = simulated(&[NOON]);
    let write = async |name, value| client.write(name, &Value::Float(value), Safety::Checked).await;
    host.with(|inverter, _| inverter.set(oid("power_mng.soc_min"), 0.99f32.to_be_bytes()));
    write("power_mng.soc_min", 0.95).await.unwrap();
    assert!(write("power_mng.battery_power_extern", -8000.0).await.unwrap_err().is_input());
    host.with(|inverter, _| inverter.set(oid("p_rec_lim[2]"), 10_000f32.to_be_bytes()));
    write("power_mng.battery_power_extern", -8000.0).await.unwrap();
    assert!(write("power_mng.soc_charge_power", 1e9).await.unwrap_err().is_input());
}

#[tokio::test(start_paused = true)]
async fn a_save_works_from_any_start() {
    let (client, host) = simulated(&[]);
    for _ in 0..2 {
        client.save_settings().await.unwrap();
    }
    assert_eq!(host.with(|inverter, _| inverter.writes(oid("com_service"))), 4);
}

#[tokio::test(start_paused = true)]
async fn repeated_days_count_once_and_add_up_to_their_month() {
    let (client, _) = simulated(&[NOON]);
    let may = "2026-05-01".parse().unwrap()..="2026-06-01".parse().unwrap();
    let days = client.history("logger.day_egrid_feed_log_ts", may.clone(), drop).await.unwrap();
    let month = client.series("logger.month_egrid_feed_log_ts", may, drop).await.unwrap().rows;
    let sum: f32 = days.iter().map(|day| day.value).sum();
    assert_eq!((days.len(), month.len()), (31, 1));
    assert!(sum < 0.0 && (sum - month[0].value).abs() < 10.0, "{sum} {month:?}");
}

#[tokio::test(start_paused = true)]
async fn a_subscription_keeps_its_pace_after_a_reboot() {
    let (client, host) = simulated(&[]);
    let mut updates = client.subscribe(&["battery.soc"], Duration::from_secs(1)).await.unwrap();
    host.with(|inverter, wire| {
        *inverter = Inverter::new(&[]).unwrap();
        wire.hang_up();
    });
    let start = tokio::time::Instant::now();
    for _ in 0..20 {
        updates.recv().await.unwrap().value.unwrap();
    }
    assert!(start.elapsed() < Duration::from_secs(23));
    assert_eq!(client.read("pas.period").await, Ok(Value::Integer(1)));
}
