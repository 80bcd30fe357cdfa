//! The proxy between clients and a simulator that copies every answer to everyone, on paused time.

use std::time::Duration;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    sync::mpsc,
    time::{Instant, sleep, timeout},
};
use wirestack_driver_rct::{
    Client, Error, Proxy, Safety, Settings, Value,
    codec::{Command, DataType, Decoder, Frame, FrameDecoder, Oid, Table},
    sim::Inverter,
};
use wirestack_transport::{Attached, Stream, pipe, sim::Host};

const SOC: Oid = Oid(0x9599_30BF);
const TARGET: &str = "power_mng.soc_target_set";

struct Rig {
    inverter: Host<Inverter>,
    door: mpsc::UnboundedSender<Stream>,
}

impl Rig {
    fn new(setup: impl FnOnce(Proxy) -> Proxy) -> Self {
        let inverter =
            Inverter::new(&["copy=true", "unsolicited=true", "wrong-lengths=true"]).unwrap();
        let inverter = Host::new(inverter).with_faults("delay=1,max-delay=50ms".parse().ok());
        let (door, mut arrivals) = mpsc::unbounded_channel();
        let proxy = setup(Proxy::new(inverter.clone(), Settings::default()));
        tokio::task::spawn_local(proxy.serve(async move || arrivals.recv().await.unwrap()));
        Self { inverter, door }
    }

    fn line(&self) -> Stream {
        let (near, far) = pipe();
        assert!(self.door.send(far).is_ok());
        near
    }

    fn client(&self) -> Client {
        Client::new(Attached::new(self.line()), Settings::default())
    }

    fn requests(&self) -> u64 {
        self.inverter.with(|inverter, _| inverter.requests())
    }
}

fn bytes(command: Command, oid: Oid, payload: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    Frame::new(command, oid, payload).encode(&mut bytes).unwrap();
    bytes
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn identical_reads_are_merged_and_a_bystander_hears_nothing() {
    let rig = Rig::new(|proxy| proxy);
    let (mut bystander, clients) = (rig.line(), [rig.client(), rig.client(), rig.client()]);
    let read = async |index: usize| clients[index].read("battery.cycles").await;
    let cycles = Ok(Value::Integer(412));
    assert_eq!(tokio::join!(read(0), read(1), read(2)), (cycles.clone(), cycles.clone(), cycles));
    assert_eq!(rig.requests(), 1);
    read(0).await.unwrap();
    assert_eq!(rig.requests(), 2);
    assert!(timeout(Duration::from_secs(5), bystander.read_u8()).await.is_err());
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn history_passes_with_a_right_length_and_other_writes_do_not_pass() {
    let rig = Rig::new(|proxy| proxy);
    assert!(matches!(
        rig.client().write(TARGET, &Value::Float(0.6), Safety::Checked).await,
        Err(Error::Different(_))
    ));
    let oid = rig.client().table().resolve("logger.minutes_soc_log_ts").unwrap().oid();
    let (mut line, mut page) = (rig.line(), vec![0; 2048]);
    line.write_all(&bytes(Command::Write, oid, &u32::MAX.to_be_bytes())).await.unwrap();
    line.read_exact(&mut page[..4]).await.unwrap();
    assert_eq!(page[..4], [b'+', 6, 0x01, 0xe0], "an OID, a time and 59 points");
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_write_empties_the_cache() {
    let rig = Rig::new(|proxy| proxy.with_cache(Duration::from_secs(10)).allow_writes(true));
    let client = rig.client();
    for _ in 0..3 {
        assert_eq!(client.read(TARGET).await, Ok(Value::Float(0.5)));
    }
    assert_eq!(rig.requests(), 1);
    assert_eq!(
        client.write(TARGET, &Value::Float(0.6), Safety::Checked).await,
        Ok(Value::Float(0.6))
    );
    sleep(Duration::from_secs(10)).await;
    client.read(TARGET).await.unwrap();
    assert_eq!(rig.requests(), 4);
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn clients_that_flood_or_never_read_hold_up_nobody() {
    let rig = Rig::new(|proxy| proxy);
    for oid in [|_| SOC, Oid] {
        let mut line = rig.line();
        tokio::spawn(async move {
            for count in 1.. {
                line.write_all(&bytes(Command::Read, oid(count), &[])).await?;
            }
            std::io::Result::Ok(())
        });
    }
    let client = rig.client();
    for _ in 0..200 {
        let start = Instant::now();
        client.read("battery.cycles").await.unwrap();
        assert!(start.elapsed() < Duration::from_millis(600), "{:?}", start.elapsed());
    }
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_write_that_has_waited_does_not_undo_a_newer_one() {
    let rig = Rig::new(|proxy| proxy.allow_writes(true));
    let (mut slow, client) = (rig.line(), rig.client());
    let mut requests: Vec<_> =
        (1..=8).flat_map(|absent| bytes(Command::Read, Oid(absent), &[])).collect();
    let oid = client.table().resolve(TARGET).unwrap().oid();
    requests.extend(bytes(Command::Write, oid, &0.7f32.to_be_bytes()));
    slow.write_all(&requests).await.unwrap();
    client.write(TARGET, &Value::Float(0.9), Safety::Checked).await.unwrap();
    sleep(Duration::from_secs(60)).await;
    assert_eq!(client.read(TARGET).await, Ok(Value::Float(0.9)));
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_subscriber_learns_that_the_inverter_hung_up() {
    let rig = Rig::new(|proxy| proxy);
    let mut line = rig.line();
    line.write_all(&bytes(Command::ReadPeriodically, SOC, &[])).await.unwrap();
    line.read_u8().await.unwrap();
    rig.inverter.with(|_, wire| wire.hang_up());
    assert!(timeout(Duration::from_secs(5), line.read_to_end(&mut Vec::new())).await.is_ok());
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_late_answer_does_not_stay_in_the_cache() {
    let ((near, mut inverter), (ours, theirs)) = (pipe(), pipe());
    let proxy = Proxy::new(Attached::new(near), Settings::default());
    let mut arrival = Some(theirs);
    let accept = async move || match arrival.take() {
        Some(stream) => stream,
        None => std::future::pending().await,
    };
    tokio::task::spawn_local(proxy.with_cache(Duration::from_secs(60)).serve(accept));
    tokio::spawn(async move {
        let answer = |charge: f32| bytes(Command::Response, SOC, &charge.to_be_bytes());
        for answers in [[answer(0.25), answer(0.5)].concat(), answer(0.5)] {
            inverter.read_exact(&mut [0; 9]).await.unwrap();
            inverter.write_all(&answers).await.unwrap();
        }
        sleep(Duration::from_secs(60)).await;
    });
    let client = Client::new(Attached::new(ours), Settings::default());
    client.read("battery.soc").await.unwrap();
    assert_eq!(client.read("battery.soc").await, Ok(Value::Float(0.5)));
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_write_after_a_burst_of_reads_is_fresh() {
    let rig = Rig::new(|proxy| proxy.allow_writes(true));
    let (mut line, client) = (rig.line(), rig.client());
    line.write_all(&bytes(Command::Read, SOC, &[]).repeat(70)).await.unwrap();
    timeout(Duration::from_secs(30), line.read_to_end(&mut Vec::new())).await.unwrap_err();
    let oid = client.table().resolve(TARGET).unwrap().oid();
    line.write_all(&bytes(Command::Write, oid, &0.7f32.to_be_bytes())).await.unwrap();
    sleep(Duration::from_secs(1)).await;
    assert_eq!(client.read(TARGET).await, Ok(Value::Float(0.7)));
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_silent_client_is_greeted_once() {
    let rig = Rig::new(|proxy| proxy.with_greeting(true));
    let mut line = rig.line();
    let start = Instant::now();
    assert_eq!((line.read_u8().await.unwrap(), start.elapsed().as_secs()), (0, 2));
    assert!(timeout(Duration::from_secs(60), line.read_u8()).await.is_err());
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_batch_goes_together_and_its_repeats_are_dropped() {
    let rig = Rig::new(|proxy| proxy);
    let mut line = rig.line();
    let floats =
        Table::builtin().objects().iter().filter(|object| object.data_type() == DataType::F32);
    let oids = [Oid(1), Oid(2)].into_iter().chain(floats.map(|object| object.oid()).take(20));
    let batch: Vec<_> = oids.flat_map(|oid| bytes(Command::Read, oid, &[])).collect();
    line.write_all(&batch.repeat(3)).await.unwrap();
    sleep(Duration::from_millis(100)).await;
    assert_eq!(rig.requests(), 22);
    let mut heard = Vec::new();
    timeout(Duration::from_millis(1800), line.read_to_end(&mut heard)).await.unwrap_err();
    let mut answers = 0;
    FrameDecoder::default().feed(&heard, |_, _| answers += 1);
    assert_eq!((answers, rig.requests()), (20, 24), "the two that were lost are asked for again");
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn lost_writes_of_a_client_that_has_left_are_repeated_but_no_action_and_no_old_value() {
    let oid = |name| Table::builtin().resolve(name).unwrap().oid();
    let mut lost_actions = 0;
    for seed in 0..20 {
        let rig = Rig::new(|proxy| proxy.allow_writes(true));
        let losing = Inverter::new(&["lose-writes=0.8", &format!("seed={seed}")]).unwrap();
        rig.inverter.with(|inverter, _| *inverter = losing);
        let writes = [
            (TARGET, &0.7f32.to_be_bytes()[..]),
            ("com_service", &[5]),
            (TARGET, &0.9f32.to_be_bytes()),
        ];
        for (name, payload) in writes {
            rig.line().write_all(&bytes(Command::Write, oid(name), payload)).await.unwrap();
        }
        sleep(Duration::from_secs(60)).await;
        assert_eq!(
            rig.inverter.with(|inverter, _| inverter.stored(oid(TARGET))),
            Some(Value::Float(0.9))
        );
        lost_actions += 1 - rig.inverter.with(|inverter, _| inverter.writes(oid("com_service")));
    }
    assert!(lost_actions > 10);
}
