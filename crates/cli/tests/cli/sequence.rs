//! Sequence scripts from the command line.

use crate::common::{Folder, Server, feed, run, windows};

const MASH: &str = "examples/mash.seq --against examples/mash.json";

#[test]
fn check_reports_every_error_at_once() {
    let outcome = feed(
        "sequence check -",
        windows("wait\n\n  ENABEL target=A\nSET_SETPOINT target=A, setting=65,5C\n"),
    );
    outcome.gives(1, "-:3:3").gives(1, "-:4:32").gives(1, "2 errors");
    run(&format!("sequence check {MASH}")).gives(0, "ok, 12 instructions");
    run(&format!("sequence check {MASH} --var mash_time=66C")).gives(1, "wrong type");
    run("sequence check examples/mash.seq --against cbox+sim://?platform=p1")
        .gives(1, "Spark 2 or 3");
}

#[test]
fn fmt_replaces_only_a_sound_file() {
    let folder = Folder::new();
    let file = folder.file("a.seq", windows(" wait_duration duration=90\n\n"));
    run(&format!("sequence fmt {file} --check")).gives(1, "a.seq:1");
    run(&format!("sequence fmt {file} --write")).gives(0, "");
    assert_eq!(folder.read("a.seq"), "WAIT_DURATION duration=1m30s\n");
    run(&format!("sequence fmt {file} --check")).gives(0, "");
    run(&format!("sequence fmt {} --write", folder.file("b.seq", "wait\nnonsense")))
        .gives(1, "unknown instruction");
    assert_eq!(folder.read("b.seq"), "wait\nnonsense");
}

#[test]
fn a_rehearsal_follows_its_variables_and_says_how_it_ended() {
    let end =
        |flags: &str| run(&format!("sequence run {MASH} --json {flags}")).json().pop().unwrap();
    assert_eq!(end("")["time"], 2850 + 3600 + 570 + 600);
    assert_eq!(end("--at 1h:mash_time=30m --rate 2C/min")["time"], 3600 + 285 + 600);
    assert_eq!(end("--rate 0")["reason"], "stuck");
    assert_eq!(end("--limit 1h")["reason"], "limit");
    run(&format!("sequence run {MASH} --var tun=Pump"))
        .gives(1, "INVALID_TARGET")
        .gives(1, "wrong kind");
}

#[test]
fn a_script_is_pushed_run_and_pulled() {
    let Server { url, .. } = &Server::start("sim cbox --listen 127.0.0.1:0");
    let on =
        |command: &str, rest: &str| format!("sequence {command} {url} 'Ferment Sequence' {rest}");
    let script = "WAIT_DURATION duration=$soak\nWAIT\n";
    feed(&on("push", "-"), script).gives(1, "undefined");
    run(&on("vars", "primary=19")).gives(2, "missing its unit");
    run(&on("vars", "soak=1h --remove rest")).gives(0, "soak");
    feed(&on("push", "-"), script).gives(0, "position is kept");
    run(&on("resume", "")).gives(0, "WAIT at line 1 of 2");
    run(&on("skip", "")).gives(0, "line 2 of 2");
    run(&on("pause", "")).gives(0, "PAUSED");
    assert_eq!(run(&on("pull", "")).out, script);
}

#[test]
fn an_empty_file_does_not_erase_a_sequence() {
    run("sequence push cbox+sim:// 'Ferment Sequence' -").gives(2, "the script is empty");
    run("sequence push cbox+sim:// 'Ferment Sequence' - --force").gives(0, "pushed 0");
}

#[test]
fn a_slip_in_a_variable_gets_a_warning() {
    let rehearse = |flags: &str| run(&format!("sequence run {MASH} {flags}"));
    rehearse("--var mash_temp=152C").gives(0, "far above boiling");
    rehearse("--at 50m:mash_tim=45m").gives(0, "does not use `$mash_tim`");
    rehearse("--at 50h:mash_time=45m").gives(0, "ended before --at 50h");

    let (Server { url, .. }, folder) =
        (&Server::start("sim cbox --listen 127.0.0.1:0"), Folder::new());
    run(&format!("cbox restore {url} examples/mash.json --yes --save {}", folder.path("a")))
        .gives(0, "");
    run(&format!("sequence push {url} Mash examples/mash.seq")).gives(0, "");
    let vars = |rest: &str| run(&format!("sequence vars {url} Recipe {rest}"));
    assert_eq!(vars("mash_temp=64C").gives(0, "").err, "");
    vars("mash_tmp=64C").gives(0, "`$mash_temp` keeps its value");
    vars("tun=Pump").gives(0, "`Mash` will stop at").gives(0, "wrong kind");
    run(&format!("cbox delete {url} Pump")).gives(2, "`Mash` uses it");
}

#[test]
fn a_push_keeps_the_place_behind_new_comments_and_can_refuse_to_restart() {
    let server = Server::start("sim cbox --listen 127.0.0.1:0");
    let on = |command: &str, rest: &str| {
        format!("sequence {command} {} 'Ferment Sequence' {rest}", server.url)
    };
    run(&on("start", "")).gives(0, "line");
    let script = run(&on("pull", "")).out;
    feed(&on("push", "- --if-running fail"), format!("# batch 12\n{script}"))
        .gives(0, "kept, but its timer restarts")
        .gives(0, "WAIT at line 4 of 7");
    let changed = script.replace("$primary", "10.555C");
    feed(&on("push", "-"), &changed).gives(0, "already past `SET_SETPOINT").gives(0, "not carried");
    assert_eq!(feed(&on("push", "-"), &changed).gives(0, "is kept").err, "");
    feed(&on("push", "-"), format!("{script}RESTART\n")).gives(0, "after the next RESTART");
    feed(&on("push", "- --if-running fail"), "WAIT\n").gives(1, "restart the running sequence");
    feed(&on("push", "-"), "WAIT\n").gives(0, "warning: this will restart");
    run(&on("stop", "")).gives(0, "DISABLED");
    run(&on("vars", "rest=75")).gives(0, "taken as seconds");
}

#[test]
fn check_warns_of_what_will_have_no_effect() {
    for (script, warning) in [
        ("SET_PWM target=Heat PWM, setting=150", "from 0 to 100"),
        ("SET_PWM target=Heat PWM, setting=50", "`Heat PID` drives `Heat PWM`"),
        ("WAIT_UNTIL time=2020-01-01T00:00:00Z", "in the past"),
        ("WAIT_SETPOINT target=Beer Setting, precision=-1dC", "negative"),
        ("DISABLE target=Heat PID\nSET_PWM target=Heat PWM, setting=50", "ok, 2 instructions\n"),
    ] {
        feed("sequence check - --against cbox+sim://", script).gives(0, warning);
    }
}

#[test]
fn a_rehearsal_fails_where_the_brew_would() {
    let blocks = r#"{"blocks": [
        {"id": "Probe", "nid": 100, "type": "TempSensorMock", "data": {"connected": true, "setting": 20}},
        {"id": "Tank", "nid": 101, "type": "SetpointSensorPair", "data": {"enabled": true, "sensorId": "Probe", "storedSetting": 20}},
        {"id": "Heater", "nid": 102, "type": "Pid", "data": {"enabled": true, "inputId": "Tank"}},
        {"id": "Ramp", "nid": 103, "type": "SetpointProfile", "data": {"targetId": "Tank", "points": [{"temperature": 30}]}},
        {"id": "Float", "nid": 104, "type": "TempSensorExternal", "data": {"enabled": true, "timeout": 600}},
        {"id": "Vars", "nid": 105, "type": "Variables", "data": {"variables": {"rest": {"duration": 60}}}},
        {"id": "Helper", "nid": 106, "type": "Sequence", "data": {"variablesId": "Vars", "instructions": ["WAIT_DURATION duration=$rest"]}},
        {"id": "Old", "nid": 107, "type": "Sequence", "data": {"enabled": true, "variablesId": "Vars",
            "instructions": ["DISABLE target=Tank", "DISABLE target=Old"]}}]}"#;
    let folder = Folder::new();
    let against = folder.file("blocks.json", blocks);
    let heat = "SET_SETPOINT target=Tank, setting=30C\nWAIT_SETPOINT target=Tank, precision=0dC";
    let release = "ENABLE target=Ramp\nDISABLE target=Ramp";
    let helper = "ENABLE target=Helper\nWAIT_SEQUENCE target=Helper";
    let float = "WAIT_DURATION duration=1h\nWAIT_TEMP_ABOVE target=Float, value=0C";
    for (script, flags, reason, seconds) in [
        (heat, "", "finished", 600),
        (&format!("DISABLE target=Heater\n{heat}"), "", "stuck", 0),
        (&format!("{release}\nWAIT_SETPOINT target=Tank, precision=99dC"), "", "error", 0),
        (&format!("{release}\n{heat}"), "", "finished", 600),
        (float, "", "error", 3600),
        (float, "--feed Float", "finished", 3600),
        (helper, "--var rest=5m", "finished", 300),
        (helper, "--at 30s:rest=2m", "finished", 120),
        (&format!("{heat}\nDISABLE target=Old"), "", "finished", 600),
        ("WAIT\nWAIT_DURATION duration=1m", "", "finished", 60),
        ("WAIT\nWAIT_DURATION duration=1m", "--at 10m:skip", "finished", 660),
        ("WAIT_TEMP_ABOVE target=Probe, value=99C", "--at 1h:Probe=100C", "finished", 3600),
    ] {
        let end = feed(&format!("sequence run - --against {against} --json {flags}"), script)
            .json()
            .pop()
            .unwrap();
        assert_eq!(
            (&end["reason"], &end["time"]),
            (&reason.into(), &seconds.into()),
            "{script} {flags}"
        );
    }
    let looping =
        feed(&format!("sequence run - --against {against}"), "WAIT_DURATION duration=1m\nRESTART");
    assert_eq!(looping.gives(1, "more rounds").out.lines().count(), 8);
}
