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
