//! The typed clients and their layers, used from outside as the examples use them.

use std::time::Duration;

use futures_util::StreamExt;
use tokio::time::Instant;
use tower::{
    BoxError, ServiceExt, layer::layer_fn, limit::RateLimitLayer, service_fn, timeout::TimeoutLayer,
};
use wirestack_driver_cbox::{self as cbox, blocks::*, typed::*};
use wirestack_driver_cdnet as cdnet;
use wirestack_driver_rct::{
    self as rct, Error, Ratio,
    Safety::{Checked, Force},
    Settings,
    codec::{Decoded, FrameDecoder, Message},
    enums::ComService,
    objects::*,
    sim::Inverter,
};
use wirestack_middleware::{Attempt, Line, Reply, Request};
use wirestack_plugin::{DeviceService, Operation};
use wirestack_transport::{Codec, sim::Host};

#[tokio::test(start_paused = true)]
async fn cbox_keys_serve_both_generations_whatever_the_unit() {
    for url in ["cbox+sim://", "cbox+sim://?proto=5bab8b2d&units=degF"] {
        let spark = cbox::Client::open(url).unwrap();
        let sensor = TempSensorMock::named("Beer Sensor");
        let pair = SetpointSensorPair::named("Fridge Setting");
        assert_eq!(spark.get(sensor.value()).await, Ok(Some(Temperature::from_celsius(20.25))));
        spark.set(sensor.connected(), false, Checked).await.unwrap();
        assert_eq!(spark.get(sensor.value()).await, Ok(None));

        let before = spark.get(pair.enabled()).await.unwrap();
        let filter = SetpointSensorPairFilterChoice::SettleIn47Samples;
        let patch =
            Patch::new().with(pair.sensor_id(), Link::to(&sensor)).with(pair.filter(), filter);
        spark.set_all(patch, Checked).await.unwrap();
        let found = spark.get((pair.sensor_id(), pair.filter(), pair.enabled())).await;
        assert_eq!(found, Ok((Some(Link::to(&sensor)), filter, before)));

        let cooler = DigitalActuator::named("Cool Actuator");
        let rest = Duration::from_secs(90);
        assert_eq!(spark.set(cooler.constraints_min_off_duration(), rest, Checked).await, Ok(rest));
        assert_eq!(spark.get(cooler.constraints_delayed_on_enabled()).await, Ok(false));
        assert!(spark.get(Pid::named("Fridge Setting").enabled()).await.unwrap_err().is_input());
        let nonsense =
            spark.set(pair.stored_setting(), Temperature::from_celsius(f64::NAN), Checked).await;
        assert!(nonsense.unwrap_err().error().is_input());
    }
}

#[tokio::test(start_paused = true)]
async fn cdnet_keys_are_checked_against_the_map() {
    let motor = cdnet::Client::open("cdnet+sim://?map=motor.json5").unwrap();
    let gains = cdnet::Key::<[f32; 3]>::named("gains");
    motor.set(gains, [1.0, 2.5, 3.0], Checked).await.unwrap();
    let offset = motor.map().resolve("gains").unwrap().offset();
    motor.write_bytes(offset, &7f32.to_le_bytes(), Checked).await.unwrap();
    assert_eq!(
        motor.get((gains, cdnet::Key::<f32>::at(offset + 4))).await,
        Ok(([7.0, 2.5, 3.0], 2.5))
    );
    assert!(motor.get(cdnet::Key::<u32>::at(offset)).await.unwrap_err().is_input());
    assert!(motor.get(cdnet::Key::<f32>::at(offset + 2)).await.unwrap_err().is_input());
    assert!(motor.write_bytes(0xffff, &[0, 0], Checked).await.unwrap_err().is_input());
}

#[tokio::test(start_paused = true)]
async fn a_failed_set_says_what_the_device_holds() {
    let inverter = rct::Client::open("rct+sim://?lose-writes=1").unwrap();
    let failure =
        inverter.set(POWER_MNG_SOC_MAX, Ratio::from_percent(50.0), Checked).await.unwrap_err();
    assert_eq!(failure.held(), Some(&Ratio::from_percent(97.0)));
    assert_eq!(serde_json::to_string(&failure.held()).unwrap(), "0.97");
}

#[tokio::test(start_paused = true)]
async fn a_rate_limit_holds_for_every_call_and_for_the_device() {
    let inverter = rct::Client::open("rct+sim://")
        .unwrap()
        .with_layer(RateLimitLayer::new(1, Duration::from_secs(10)));
    let start = Instant::now();
    inverter.set(POWER_MNG_SOC_TARGET_SET, Ratio::from_percent(60.0), Checked).await.unwrap();
    let service = DeviceService::new(inverter.into_device());
    assert_eq!(service.oneshot(Operation::read("battery.cycles")).await.unwrap().value(), 412);
    assert_eq!(start.elapsed().as_secs(), 30, "a write, two reads of it, and one more read");
}

#[tokio::test(start_paused = true)]
async fn no_layer_repeats_an_action_or_makes_it_look_unsent() {
    let host = Host::new(Inverter::new(&[]).unwrap());
    let careless = layer_fn(|line: Line| {
        service_fn(move |attempt: Attempt| {
            let line = line.clone();
            async move {
                let reply = line.clone().oneshot(attempt.clone()).await?;
                if !attempt.is_repeatable() {
                    let _ = line.oneshot(attempt).await;
                    return Err(Error::input("nothing happened").into());
                }
                Ok::<Reply, BoxError>(reply)
            }
        })
    });
    let inverter = rct::Client::new(host.clone(), Settings::default()).with_layer(careless);
    inverter.set(COM_SERVICE.forced(), ComService::FlashParameter, Force).await.unwrap();
    assert_eq!(host.with(|sim, _| sim.writes(COM_SERVICE.oid())), 1);

    let spark = cbox::Client::open("cbox+sim://").unwrap().with_layer(careless);
    let outcome = spark.rename("Beer Sensor", "Wort", Checked).await;
    assert!(matches!(outcome, Err(Error::OutcomeUnknown(_))), "{outcome:?}");
}

#[tokio::test(start_paused = true)]
async fn a_foreign_timeout_is_a_timeout() {
    let (near, _silent) = tokio::io::duplex(4096);
    let inverter = rct::Client::attach(near, Settings::default())
        .with_layer(TimeoutLayer::new(Duration::from_millis(50)));
    assert_eq!(inverter.get(BATTERY_SOC).await, Err(Error::Timeout(Duration::from_millis(50))));
}

#[tokio::test]
async fn a_decoder_is_a_tokio_codec() {
    let bytes = &b"\xff\x2b\x05\x08\x95\x99\x30\xbf\x3e\x97\xb1\x91\x9c\x86\x2b\x05"[..];
    let codec = Codec::new(FrameDecoder::default(), |message| match message {
        Message::Frame(frame) => Some(frame.oid()),
        _ => None,
    });
    let items: Vec<_> =
        tokio_util::codec::FramedRead::new(bytes, codec).map(Result::unwrap).collect().await;
    assert!(
        matches!(items[..], [Decoded::Skipped(_), Decoded::Frame(Some(oid)), Decoded::Skipped(_)] if oid == BATTERY_SOC.oid())
    );
}
