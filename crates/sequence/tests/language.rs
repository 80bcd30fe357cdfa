//! Parsing, printing and checking.

use proptest::{prelude::*, test_runner::RngSeed};
use wirestack_sequence::{
    Block, Context, Instruction, Kind, Opcode, Script, Setup, TempUnit, Value, Variables,
};

#[test]
fn loose_spellings_print_in_the_official_form() {
    for (typed, official) in [
        ("  wait_duration   Duration = 1h 30m\r", "WAIT_DURATION duration=1h30m"),
        ("WAIT_DURATION duration=1.5h", "WAIT_DURATION duration=1h30m"),
        ("WAIT_DURATION duration=90", "WAIT_DURATION duration=1m30s"),
        ("WAIT_DURATION duration=2d", "WAIT_DURATION duration=2d"),
        ("WAIT_DURATION duration=0", "WAIT_DURATION duration=0s"),
        ("WAIT_UNTIL time=2026-06-21T16:30:00+02:00", "WAIT_UNTIL time=2026-06-21T14:30:00Z"),
        (
            "SET_SETPOINT setting=-2.5 °C, target=Cold Crash",
            "SET_SETPOINT target='Cold Crash', setting=-2.5C",
        ),
        ("SET_SETPOINT target='$tun', setting= $mash", "SET_SETPOINT target=$tun, setting=$mash"),
        (
            "WAIT_SETPOINT target='a, b', precision=0.125°dF",
            "WAIT_SETPOINT target='a, b', precision=0.125dF",
        ),
        ("SET_DIGITAL target=101,setting=1", "SET_DIGITAL target=101, setting=STATE_ACTIVE"),
        (
            "SET_DIGITAL target=\"Pump\", setting=Inactive,",
            "SET_DIGITAL target=Pump, setting=STATE_INACTIVE",
        ),
        ("SET_PWM target=Heat, setting=50", "SET_PWM target=Heat, setting=50.0"),
        ("\t# mash out, 'gently", "# mash out, 'gently"),
    ] {
        assert_eq!(typed.parse::<Instruction>().unwrap().to_string(), official);
    }
    assert_eq!(Opcode::ALL.len(), 24);
}

#[test]
fn rounding_matches_the_official_service() {
    let line: Instruction = "WAIT_TEMP_BETWEEN target=1, lower=40F, upper=0.125C".parse().unwrap();
    assert_eq!(
        line.rounded(TempUnit::Celsius).to_string(),
        "WAIT_TEMP_BETWEEN target=1, lower=4.44C, upper=0.12C"
    );
}

#[test]
fn a_script_is_formatted_in_one_unit() {
    let format = |upper| {
        Script::parse(&format!("WAIT_TEMP_BETWEEN target=1, lower=40F, upper={upper}"))
            .format()
            .unwrap()
    };
    assert_eq!(format("50.125F"), "WAIT_TEMP_BETWEEN target=1, lower=40.0F, upper=50.125F\n");
    assert_eq!(format("50.125C"), "WAIT_TEMP_BETWEEN target=1, lower=4.44C, upper=50.125C\n");
}

#[test]
fn each_mistake_gives_one_error_that_names_it() {
    for (line, column, cause) in [
        ("SET_SETPOINT target=A, setting=65,5C", 32, "decimal comma; write `65.5C`"),
        ("SET_PWM target=A, setting=1,5", 27, "decimal comma"),
        ("WAIT_DURATION duration=1,5h", 24, "decimal comma"),
        ("ENABLE target=‘Mash, Tun’", 15, "curly quotes"),
        ("SET_SETPOINT target=A, setting=65", 32, "missing its unit"),
        ("SET_SETPOINT target=A, setting=65dC", 32, "is a delta"),
        ("WAIT_SETPOINT target=A, precision=1C", 35, "write `1dC`"),
        ("SET_SETPOINT target=A, setting=9999999C", 32, "out of range"),
        ("SET_SETPOINT target=A", 1, "missing argument `setting`"),
        ("SET_SETPOINT target=A, seting=65C", 24, "did you mean `setting`"),
        ("ENABLE target=A, target=B", 18, "repeated"),
        ("SET_SETPOINT target=A setting=65C", 21, "comma is missing"),
        ("ENABLE target='A", 15, "never closed"),
        ("ENABLE target=A # why", 17, "line of its own"),
        ("ENABEL target=A", 1, "did you mean `ENABLE`"),
        ("WAIT_UNTIL time=2026-06-21T14:30", 17, "no time zone"),
        ("WAIT_DURATION duration=0.5s", 24, "whole number of seconds"),
        ("ENABLE target=$a.b", 15, "letters, digits"),
        ("ENABLE target=$abcdefghijklmnopq", 15, "limit is 16"),
        ("SET_DIGITAL target=A, setting=7", 31, "unknown state"),
    ] {
        let script = Script::parse(line);
        let [error] = script.errors() else { panic!("{line}: {:?}", script.errors()) };
        assert!(error.to_string().contains(cause) && error.column() == column, "{line}: {error}");
        assert!(script.instructions().is_err());
    }
}

#[test]
fn an_error_is_laid_out_as_a_compiler_does() {
    let script = Script::parse("\nSET_SETPOINT target=Süß\u{1b}, setting=65");
    let expected = "error: `65` is missing its unit
 --> mash.seq:2:35
  |
2 | SET_SETPOINT target=Süß\\u{1b}, setting=65
  |                                        ^^
  = help: write `65C` or `65F`
";
    assert_eq!(script.errors()[0].render("mash.seq"), expected);
}

#[track_caller]
fn expect(text: &str, context: &Context<'_>, expected: &[(usize, &str, &str)]) {
    let found = Script::parse(text).check(context);
    assert_eq!(found.len(), expected.len(), "{found:#?}");
    for (found, (line, severity, cause)) in found.iter().zip(expected) {
        assert!(
            (found.line(), found.severity()) == (*line, *severity)
                && found.to_string().contains(cause),
            "{found}"
        );
    }
}

#[test]
fn a_script_is_checked_alone() {
    let script = "WAIT_TEMP_BETWEEN target=$x, lower=20C, upper=40F\nWAIT_DURATION duration=$x\n\
                  ENABLE target=$abcdefghijklmnop\nRESTART\n# fine\nWAIT\nWAIT";
    let expected = [
        (1, "error", "above `upper`"),
        (2, "error", "two types"),
        (3, "warning", "only 15"),
        (6, "warning", "RESTART"),
    ];
    expect(script, &Context::new(), &expected);
}

#[test]
fn a_script_is_checked_against_blocks() {
    let pump =
        Block::new(100, "Pump", "DigitalActuator").with_interfaces(["ActuatorDigitalInterface"]);
    let setup = Setup::new([pump]);
    let variables: Variables = [("rest", "65C"), ("what", "Pump")]
        .into_iter()
        .map(|(name, value)| (name.parse().unwrap(), Value::infer(value, None).unwrap()))
        .collect();
    let script = "WAIT_DIGITAL target=100\nWAIT_DIGITAL target=Pmup\nENABLE target=$what\nWAIT_DURATION duration=$rest\nWAIT_UNTIL time=$dawn";
    let expected = [
        (2, "error", "did you mean `Pump`"),
        (3, "error", "wrong kind"),
        (4, "error", "wrong type"),
        (5, "error", "undefined"),
    ];
    expect(script, &Context::new().with_setup(&setup).with_variables(variables), &expected);
    let spark3 = setup.with_variable_support(false);
    expect(
        "WAIT_DIGITAL target=$what",
        &Context::new().with_setup(&spark3),
        &[(1, "error", "Spark 2 or 3")],
    );
}

#[test]
fn a_value_shows_its_kind() {
    for (text, kind) in [
        ("on", Kind::Digital),
        ("50", Kind::Analog),
        ("-3F", Kind::Temperature),
        ("1dC", Kind::Delta),
        ("2026-06-21T14:30:00Z", Kind::Timestamp),
        ("1d", Kind::Duration),
        ("duration:90", Kind::Duration),
        ("Mash Tun", Kind::Link),
    ] {
        assert_eq!(Value::infer(text, None).unwrap().kind(), kind, "{text}");
    }
    assert!(Value::infer("65,5C", None).is_err());
    assert!(Value::infer("65", Some(Kind::Temperature)).is_err());
}

fn argument(kind: Kind) -> BoxedStrategy<String> {
    let written = match kind {
        Kind::Digital => "[0-3]|on|STATE_ACTIVE",
        Kind::Analog => r"-?[0-9]{1,3}(\.[0-9]{1,6})?",
        Kind::Temperature => r"-?[0-9]{1,3}(\.[0-9]{1,6})? ?°?[CFcf]",
        Kind::Delta => r"-?[0-9]{1,3}(\.[0-9]{1,6})?d[CF]",
        Kind::Timestamp => r"20[0-9]{2}-0[1-9]-1[0-9]T1[0-9]:[0-5][0-9](Z|\+0[0-9]:30)",
        Kind::Duration => "[0-9]{1,3}d ?[0-9]{1,2}h|[0-9]{1,6}",
        _ => "[0-9]{1,9}|[A-Z][a-z |()]{0,9}|'[A-Zé][a-z ,=#\"]{0,9}'|\"[A-Z][a-z' ]{0,9}\"",
    };
    prop_oneof![3 => written, 1 => r"\$[A-Za-z0-9_-]{1,16}"].boxed()
}

fn line() -> impl Strategy<Value = String> {
    proptest::sample::select(Opcode::ALL).prop_flat_map(|opcode| {
        if opcode == Opcode::Comment {
            return "#[ -~]{0,20}".boxed();
        }
        let pairs: Vec<_> = opcode
            .parameters()
            .iter()
            .map(|&(key, kind)| argument(kind).prop_map(move |value| format!("{key}={value}")))
            .collect();
        pairs
            .prop_shuffle()
            .prop_map(move |pairs| format!("{} {}", opcode.name(), pairs.join(", ")))
            .boxed()
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn parse_print_parse_is_stable(lines in proptest::collection::vec(line(), 0..6)) {
        let script = Script::parse(&lines.join("\n"));
        let printed = script.format().unwrap();
        prop_assert_eq!(Script::parse(&printed).format().unwrap(), printed);
        for instruction in script.instructions().unwrap() {
            prop_assert_eq!(instruction.to_string().parse(), Ok(instruction));
        }
    }

    #[test]
    fn a_damaged_line_is_an_error_or_stable(line in line(), at: proptest::sample::Index, extra in "[,'\"=#$ ’°é]") {
        let mut damaged: Vec<_> = line.chars().map(String::from).collect();
        damaged.insert(at.index(damaged.len() + 1), extra);
        let script = Script::parse(&damaged.concat());
        match script.format() {
            Ok(printed) => prop_assert_eq!(Script::parse(&printed).format().unwrap(), printed),
            Err(_) => prop_assert!(script.errors()[0].render("file").contains('^')),
        }
    }
}
