//! The engine against scripted blocks, and rehearsals.

use std::time::Duration;

use wirestack_sequence::{
    Action, Block, Blocks, DigitalState, Ending, Engine, Fault, Instruction, Link, Model, Now,
    Observation, Rehearsal, Role, Script, Seconds, Setup, Status, Step, StoreMode, Timestamp,
    Value, Variables,
};

/// One block, named `B`, that takes any role. `Me` is the sequence itself.
#[derive(Default)]
struct Bench {
    seen: Observation,
    actions: Vec<Action>,
    variables: Variables,
    is_spark3: bool,
}

impl Blocks for Bench {
    fn observe(&self, target: &Link, _: Role) -> Option<Observation> {
        ["B", "Me"].contains(&target.to_string().as_str()).then(|| self.seen.clone())
    }

    fn act(&mut self, _: &Link, action: Action) {
        self.actions.push(action);
    }

    fn variables(&self) -> Result<&Variables, Fault> {
        if self.is_spark3 { Err(Fault::VariablesNotSupported) } else { Ok(&self.variables) }
    }

    fn is_self(&self, target: &Link) -> bool {
        target.to_string() == "Me"
    }
}

const NOON: u32 = 1_782_043_200;

fn script(text: &str) -> Vec<Instruction> {
    Script::parse(text).instructions().unwrap()
}

fn running(text: &str) -> Engine {
    let mut engine = Engine::new(script(text));
    engine.set_enabled(true);
    engine
}

impl Bench {
    fn at(&mut self, seconds: u32, engine: &mut Engine) -> Result<Status, Fault> {
        engine.update(
            Now::new(Duration::from_secs(seconds.into()), Some(Timestamp(NOON + seconds))),
            self,
        );
        engine.fault().map_or(Ok(engine.status()), Err)
    }

    fn set(&mut self, name: &str, value: Option<&str>) {
        self.variables.patch([(
            name.parse().unwrap(),
            value.map(|value| Value::infer(value, None).unwrap()),
        )]);
    }
}

#[test]
fn every_wait_ends_on_its_own_condition() {
    use Status::{Next, Wait};
    type Change = fn(&mut Observation);
    let (as_is, blind, off): (Change, Change, Change) =
        (|_| {}, |seen| seen.value = None, |seen| seen.is_enabled = false);
    let cases: &[(&str, Change, _)] = &[
        ("WAIT", as_is, Ok(Wait)),
        ("# note", as_is, Ok(Next)),
        ("WAIT_DURATION duration=0", as_is, Ok(Next)),
        ("WAIT_UNTIL time=2026-06-21T12:00:00Z", as_is, Ok(Next)),
        ("WAIT_UNTIL time=2026-06-21T12:00:01Z", as_is, Ok(Wait)),
        ("WAIT_TEMP_BETWEEN target=B, lower=68F, upper=20C", as_is, Ok(Next)),
        ("WAIT_TEMP_BETWEEN target=B, lower=21C, upper=22C", as_is, Ok(Wait)),
        ("WAIT_TEMP_BETWEEN target=Gone, lower=1C, upper=2C", as_is, Err(Fault::InvalidTarget)),
        ("WAIT_TEMP_NOT_BETWEEN target=B, lower=20C, upper=21C", as_is, Ok(Wait)),
        ("WAIT_TEMP_NOT_BETWEEN target=B, lower=21C, upper=22C", as_is, Ok(Next)),
        ("WAIT_TEMP_NOT_BETWEEN target=B, lower=20C, upper=21C", blind, Err(Fault::InactiveTarget)),
        ("WAIT_TEMP_UNEXPECTED target=B, lower=20C, upper=21C", as_is, Ok(Wait)),
        ("WAIT_TEMP_UNEXPECTED target=B, lower=20C, upper=21C", blind, Ok(Next)),
        ("WAIT_TEMP_ABOVE target=B, value=20C", as_is, Ok(Next)),
        ("WAIT_TEMP_ABOVE target=B, value=20.01C", as_is, Ok(Wait)),
        ("WAIT_TEMP_BELOW target=B, value=20C", as_is, Ok(Next)),
        ("WAIT_TEMP_BELOW target=B, value=19.99C", as_is, Ok(Wait)),
        ("WAIT_SETPOINT target=B, precision=1.8dF", as_is, Ok(Next)),
        ("WAIT_SETPOINT target=B, precision=0.9dC", as_is, Ok(Wait)),
        ("WAIT_SETPOINT target=B, precision=1dC", off, Err(Fault::DisabledTarget)),
        ("WAIT_SETPOINT target=B, precision=1dC", blind, Err(Fault::InactiveTarget)),
        ("WAIT_SETPOINT_ABOVE target=B, precision=0.5dC", as_is, Ok(Wait)),
        ("WAIT_SETPOINT_ABOVE target=B, precision=0.5dC", |seen| seen.value = Some(22.0), Ok(Next)),
        ("WAIT_SETPOINT_BELOW target=B, precision=0.5dC", as_is, Ok(Next)),
        ("WAIT_SETPOINT_BELOW target=B, precision=2dC", as_is, Ok(Wait)),
        ("WAIT_DIGITAL target=B", as_is, Ok(Next)),
        ("WAIT_DIGITAL target=B", |seen| seen.desired_state = DigitalState::ACTIVE, Ok(Wait)),
        ("WAIT_DIGITAL_EQUALS target=B, state=on", as_is, Ok(Wait)),
        ("WAIT_DIGITAL_EQUALS target=B, state=off", as_is, Ok(Next)),
        ("WAIT_PROFILE target=B", as_is, Ok(Next)),
        ("WAIT_PROFILE target=B", |seen| seen.end = Some(Timestamp(NOON + 1)), Ok(Wait)),
        ("WAIT_PROFILE target=B", off, Err(Fault::DisabledTarget)),
        ("WAIT_SEQUENCE target=B", as_is, Ok(Wait)),
        ("WAIT_SEQUENCE target=B", |seen| seen.status = Status::End, Ok(Next)),
        ("WAIT_SEQUENCE target=B", |seen| seen.status = Status::Error, Err(Fault::InactiveTarget)),
        (
            "WAIT_SEQUENCE target=B",
            |seen| (seen.status, seen.is_enabled) = (Status::End, false),
            Err(Fault::DisabledTarget),
        ),
    ];
    for (line, change, expected) in cases {
        let mut bench = Bench::default();
        (bench.seen.is_enabled, bench.seen.value, bench.seen.setting) =
            (true, Some(20.0), Some(21.0));
        change(&mut bench.seen);
        assert_eq!(bench.at(0, &mut running(line)), *expected, "{line}");
    }
}

#[test]
fn commands_run_one_to_an_update() {
    let mut engine = running(
        "ENABLE target=B\nDISABLE target=B\nSET_SETPOINT target=B, setting=212F\nSET_PWM target=B, setting=150\n\
         SET_DIGITAL target=B, setting=1\nSTART_PROFILE target=B\nSTART_SEQUENCE target=B\nRESTART",
    );
    let mut bench = Bench::default();
    (0..7).for_each(|_| assert_eq!(bench.at(0, &mut engine), Ok(Status::Next)));
    assert_eq!((bench.at(0, &mut engine), engine.index()), (Ok(Status::Restart), 0));
    use Action::*;
    let expected = [
        Enable(true),
        Enable(false),
        Set(100.0),
        Set(150.0),
        Switch(DigitalState::ACTIVE),
        StartProfile(Timestamp(NOON)),
        StartSequence,
    ];
    assert_eq!(bench.actions, expected);
}

#[test]
fn a_sequence_can_aim_at_itself() {
    let (mut bench, mut engine) =
        (Bench::default(), running("#\nDISABLE target=Me\nSTART_SEQUENCE target=Me"));
    let statuses = [0; 3].map(|_| bench.at(0, &mut engine).unwrap());
    assert_eq!(statuses, [Status::Next, Status::Next, Status::Paused]);
    engine.set_enabled(true);
    assert_eq!((bench.at(0, &mut engine), engine.index()), (Ok(Status::Next), 1));
}

#[test]
fn a_pause_stops_the_timer() {
    let (mut bench, mut engine) =
        (Bench::default(), Engine::new(script("WAIT_DURATION duration=10")));
    assert_eq!(bench.at(0, &mut engine), Ok(Status::Disabled));
    engine.set_enabled(true);
    assert_eq!([bench.at(5, &mut engine), bench.at(9, &mut engine)], [Ok(Status::Wait); 2]);
    engine.set_enabled(false);
    assert_eq!(bench.at(50, &mut engine), Ok(Status::Paused));
    engine.set_enabled(true);
    let statuses = [100, 105, 106, 106].map(|time| bench.at(time, &mut engine).unwrap());
    assert_eq!(statuses, [Status::Wait, Status::Wait, Status::Next, Status::End]);
}

#[test]
fn variable_faults_clear_and_edits_keep_the_timer() {
    let (mut bench, mut engine) =
        (Bench { is_spark3: true, ..Bench::default() }, running("WAIT_DURATION duration=$rest"));
    assert_eq!(bench.at(0, &mut engine), Err(Fault::VariablesNotSupported));
    bench.is_spark3 = false;
    assert_eq!(bench.at(1, &mut engine), Err(Fault::UndefinedVariable));
    bench.set("rest", Some("60C"));
    assert_eq!(bench.at(2, &mut engine), Err(Fault::InvalidVariable));
    bench.set("rest", Some("1m"));
    assert_eq!(bench.at(3, &mut engine), Ok(Status::Wait));
    bench.set("rest", None);
    assert_eq!(bench.at(4, &mut engine), Err(Fault::UndefinedVariable));
    bench.set("rest", Some("1m"));
    bench.set("other", Some("0"));
    assert_eq!(
        [bench.at(59, &mut engine), bench.at(60, &mut engine)],
        [Ok(Status::Wait), Ok(Status::Next)]
    );
    assert_eq!((bench.variables.version(), bench.variables.iter().count()), (5, 2));
}

#[test]
fn an_unset_clock_and_an_unknown_opcode_are_faults() {
    let mut engine = running("WAIT_UNTIL time=2026-06-21T12:00:00Z");
    engine.update(Now::new(Duration::ZERO, None), &mut Bench::default());
    assert_eq!(engine.fault(), Some(Fault::SystemTimeNotAvailable));
    engine.replace(vec![None]);
    assert_eq!(Bench::default().at(0, &mut engine), Err(Fault::InvalidArgument));
}

#[test]
fn a_new_script_keeps_the_position_only_behind_the_same_opcodes() {
    for (from, new, to) in [
        (1, "ENABLE target=C\nRESTART", 1),
        (1, "DISABLE target=B\nWAIT", 0),
        (1, "", 0),
        (2, "ENABLE target=B\nWAIT", 0),
    ] {
        let mut engine = running("ENABLE target=B\nWAIT");
        engine.skip_to(from);
        engine.replace(script(new).into_iter().map(Some).collect());
        assert_eq!(engine.index(), to, "{new}");
    }
}

#[test]
fn store_modes_decide_the_state_after_a_boot() {
    for was_enabled in [false, true] {
        for (mode, expected) in (0..).zip([
            (1, was_enabled),
            (1, true),
            (1, false),
            (0, was_enabled),
            (0, true),
            (0, false),
        ]) {
            let mut engine = running("WAIT\nWAIT");
            engine.skip_to(1);
            engine.set_enabled(was_enabled);
            engine.reboot(StoreMode::from_number(mode).unwrap());
            assert_eq!((engine.index(), engine.is_enabled()), expected);
        }
    }
}

const DAY: u32 = 86_400;

fn cellar() -> Rehearsal {
    let link = |name: &str| name.parse::<Link>().unwrap();
    let points = vec![(Seconds(0), 18.0), (Seconds(10 * DAY), 18.0), (Seconds(14 * DAY), 2.0)];
    let helper = Box::new(Engine::new(script("WAIT_DURATION duration=1h")));
    let blocks = [
        Block::new(100, "Probe", "TempSensorMock")
            .with_interfaces(["TempSensorInterface"])
            .with_model(Model::Sensor(None)),
        Block::new(101, "Beer", "SetpointSensorPair")
            .with_interfaces(["SetpointSensorPairInterface", "EnablerInterface"])
            .with_model(Model::Setpoint { sensor: link("Probe"), setting: 20.0 }),
        Block::new(102, "Lager", "SetpointProfile")
            .with_interfaces(["EnablerInterface"])
            .enabled(false)
            .with_model(Model::Profile { target: link("Beer"), start: Timestamp(0), points }),
        Block::new(103, "Helper", "Sequence")
            .with_interfaces(["EnablerInterface"])
            .enabled(false)
            .with_model(Model::Sequence { engine: helper, variables: Link::Id(0) }),
    ];
    Rehearsal::new(Setup::new(blocks), Timestamp(NOON))
}

#[test]
fn a_rehearsal_says_when_and_why_it_stopped() {
    let limit = Duration::from_secs(u64::from(20 * DAY));
    for (text, ending, seconds) in [
        (
            "SET_SETPOINT target=Beer, setting=30C\nWAIT_SETPOINT target=Beer, precision=1dC",
            Ending::Finished,
            540,
        ),
        (
            "SET_SETPOINT target=Beer, setting=30C\nWAIT_TEMP_ABOVE target=Probe, value=31C",
            Ending::Stuck,
            600,
        ),
        ("WAIT_DURATION duration=1m\nWAIT", Ending::Stuck, 60),
        ("WAIT_PROFILE target=Lager", Ending::Failed(Fault::DisabledTarget), 0),
        (
            "START_PROFILE target=Lager\nENABLE target=Lager\nWAIT_TEMP_BELOW target=Probe, value=17C",
            Ending::Finished,
            10 * DAY + DAY / 4 - 2,
        ),
        ("ENABLE target=Helper\nWAIT_SEQUENCE target=Helper", Ending::Finished, 3600),
        ("WAIT_DURATION duration=1d\nRESTART", Ending::TimeLimit(limit), 20 * DAY),
        ("RESTART", Ending::StepLimit, 99_999),
    ] {
        let timeline = cellar().with_limit(limit).run(&script(text));
        assert_eq!(
            (timeline.ending, timeline.duration.as_secs()),
            (ending, seconds.into()),
            "{text}"
        );
        assert!(timeline.series.iter().all(|(_, line)| line.len() < 20), "only corners are kept");
    }
}

#[test]
fn a_rehearsal_waits_for_a_variable_that_is_to_come() {
    let (rest, hour) = ("rest".parse().unwrap(), Some(Seconds(3600).into()));
    let timeline = cellar()
        .with_change(Duration::from_secs(600), rest, hour)
        .run(&script("WAIT_DURATION duration=$rest"));
    assert_eq!((timeline.ending, timeline.duration.as_secs()), (Ending::Finished, 3600));
    assert_eq!(timeline.steps[1], (Duration::ZERO, Step::Fault(Fault::UndefinedVariable)));
}

#[test]
fn an_edit_keeps_the_place_whatever_the_comments_do() {
    use wirestack_sequence::Placement::{Kept, Lost, Moved};
    const OLD: &str = "# a\nENABLE target=B\nWAIT_DURATION duration=1h\nDISABLE target=B";
    let other_time = OLD.replace("1h", "2h");
    for (index, is_enabled, new, expected) in [
        (2, true, other_time.clone(), Kept),
        (2, true, format!("# b\n{OLD}"), Moved(3)),
        (2, false, OLD.replace("# a\n", ""), Moved(1)),
        (2, true, OLD.replace("WAIT_D", "# c\nWAIT_D"), Moved(2)),
        (2, true, OLD.replace("# a", "WAIT"), Lost),
        (4, true, format!("# b\n{other_time}"), Moved(5)),
        (4, true, format!("{OLD}\nWAIT"), Lost),
        (4, false, format!("# b\n{OLD}"), Moved(5)),
        (4, false, other_time, Lost),
    ] {
        let mut engine = Engine::new(script(OLD));
        engine.skip_to(index);
        engine.set_enabled(is_enabled);
        let lines: Vec<_> = script(&new).into_iter().map(Some).collect();
        assert_eq!(engine.placement(&lines), expected, "{index} {new}");
    }
}
