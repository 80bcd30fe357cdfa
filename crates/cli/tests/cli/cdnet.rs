use std::{
    io::{BufRead, BufReader},
    process::Stdio,
};

use crate::common::{Folder, Server, command, feed, root, run, value, windows};

#[cfg(unix)]
#[test]
fn everything_works_over_a_pty_through_each_kind_of_adapter() {
    for option in ["bridge=transparent", "bridge=wrapped", "echo=true"] {
        let server = Server::start(&format!("sim cdnet --pty -o {option}"));
        let url = &server.url;
        let nodes = run(&format!("cdnet scan '{url}' --from 20 --to 30 --json")).json();
        assert_eq!(
            nodes.iter().map(|node| node["dialect"].as_str().unwrap()).collect::<Vec<_>>(),
            ["v1", "v0"],
            "{option}"
        );
        run(&format!("write '{url}&map=examples/motor.json5' target=-7 gains=1,0.5,0"))
            .gives(0, "[1.0,0.5,0.0]");
        assert_eq!(value(url, "0x400:i32"), -7);
        run(&format!("cdnet flash '{url}' examples/motor.hex --yes"))
            .gives(0, "wrote and verified");
        if option.starts_with("bridge") {
            run(&format!("info '{}'", url.replace("node=00:00:fe", "config=true")))
                .gives(0, "cdbus bridge");
        }
    }
}

#[test]
fn firmware_is_checked_whole_before_the_node_is_touched() {
    let (folder, good) =
        (Folder::new(), std::fs::read_to_string(root().join("examples/motor.hex")).unwrap());
    let flash = |content: &[u8], flags: &str| {
        run(&format!("cdnet flash cdnet+sim:// {} {flags}", folder.file("a.hex", content)))
    };
    flash(good.as_bytes(), "").gives(2, "--yes");
    flash(good.replace(":00000001FF", "").as_bytes(), "--yes").gives(2, "cut short");
    flash(good.as_bytes(), "--yes --force --app-start 0x08008000").gives(2, "bootloader");
    flash(&windows(&good.to_lowercase()), "--yes").gives(0, "verified");
}

#[test]
fn raw_packets_logs_and_addresses() {
    run("cdnet send 'cdnet+sim://?node=00:00:0d' 5 00 0000 02").gives(0, "80cdcd");
    run("cdnet send 'cdnet+sim://?node=88:00:0d' 10 0102").gives(0, "delivered 2 bytes");
    run("cdnet send 'cdnet+sim://?node=00:00:ff' 10 01").gives(2, "dialect");
    run("cdnet logs cdnet+sim:// --count 1").gives(0, "fe  I: up for");
    run("cdnet set-address 'cdnet+sim://?node=00:00:0d' 00:00:0e").gives(0, "0d -> 0e");
    run("cdnet set-baud cdnet+sim:// 9600").gives(2, "registers");
    let write = |value| run(&format!("write 'cdnet+sim://?map=examples/motor.json5' mac={value}"));
    write(255).gives(0, "the node may be out of reach");
    assert_eq!(write(7).gives(0, "7").err, "");
    run("write cdnet+sim:// 0x404:f32=1").gives(1, "read-only");
}

#[test]
fn encoding_drops_no_field_in_silence() {
    feed("encode cdnet --hex", r#"{"src_mac":0,"dst_mac":254,"level":0,"dst_port":1,"data":"00"}"#)
        .gives(0, "00fe020100b5b8");
    feed("encode cdnet --hex", r#"{"src_mac":0,"dst_mac":254,"level":0,"dst_port":1,"seq":3}"#)
        .gives(2, "no `seq`");
}

const MOTOR: &str = "map=examples/motor.json5";

#[test]
fn a_raw_image_is_flashed_and_dumped() {
    let server = Server::start("sim cdnet --listen 127.0.0.1:0 -o baud=10000000");
    let folder = Folder::new();
    let content: Vec<u8> = (0..=255).cycle().take(1001).collect();
    let flash = format!("cdnet flash '{}' {} --yes", server.url, folder.file("app.bin", &content));
    run(&flash).gives(2, "--address");
    run(&format!("{flash} --address 0x08006000 --mode stay")).gives(0, "next reboot");
    let copy = folder.path("copy.bin");
    run(&format!("cdnet dump '{}' {copy} --address 0x08006000 --length 1001", server.url))
        .gives(0, "1001 bytes");
    assert_eq!(std::fs::read(copy).unwrap(), content);
}

#[test]
fn a_waveform_comes_as_csv_json_or_a_plot() {
    let scope = format!("cdnet scope 'cdnet+sim://?{MOTOR}&shuttle=2000' --samples 3");
    let csv = run(&format!("{scope} --channels position,temperature")).gives(0, "0 lost").out;
    let rows: Vec<_> = csv.lines().collect();
    assert!(rows.len() == 4 && rows[0] == "N,position,temperature" && rows[3].ends_with(",36.5"));
    let samples = run(&format!("{scope} --json")).json();
    assert_eq!(samples[2]["N"].as_u64(), samples[0]["N"].as_u64().map(|first| first + 50));
    assert_eq!(samples[0]["target"], 2000);

    let folder = Folder::new();
    run(&format!("{scope} --plot {}", folder.path("move.svg"))).gives(0, "plotted");
    assert!(folder.read("move.svg").contains("velocity"));
    run(&format!("{scope} --channels positon")).gives(2, "position");
    run("cdnet scope cdnet+sim://").gives(2, "map");
}

#[cfg(unix)]
#[test]
fn ctrl_c_switches_a_waveform_off() {
    let server = Server::start(&format!("sim cdnet --listen 127.0.0.1:0 -o {MOTOR}"));
    let mut scope = Server::start(&format!("cdnet scope '{}'", server.url));
    assert_eq!(value(&server.url, "dbg_raw_msk"), 1);
    assert_eq!(scope.interrupt(), 0);
    assert_eq!(value(&server.url, "dbg_raw_msk"), 0);
}

#[test]
fn settings_are_imported_only_where_they_differ_and_saved_only_if_asked() {
    let server = Server::start(&format!("sim cdnet --listen 127.0.0.1:0 -o {MOTOR}"));
    let url = &server.url;
    let folder = Folder::new();
    let settings = std::fs::read_to_string(root().join("examples/motor-settings.json")).unwrap();
    let import = format!("cdnet import '{url}' {}", folder.file("a.json", windows(&settings)));
    run(&format!("{import} --dry-run")).gives(0, "3 values would be written");
    assert_eq!(value(url, "label"), "");
    run(&import).gives(0, "3 values, and did not save");
    run(&format!("{import} --save")).gives(0, "0 values, and saved");
    assert_eq!((value(url, "label"), value(url, "target")), ("left".into(), 0.into()));
    assert_eq!(run(&format!("read '{url}' label --defaults --json")).json()[0]["value"], "");

    let exported = folder.path("b.mpk");
    run(&format!("cdnet export '{url}' {exported}")).gives(0, "saved");
    run(&format!("cdnet import '{url}' {exported}")).gives(0, "0 values");
    let cut = folder.file("cut.mpk", &std::fs::read(exported).unwrap()[..40]);
    run(&format!("cdnet import '{url}' {cut}")).gives(2, "cut short");
}

#[test]
fn two_hosts_transfer_a_file_reliably() {
    let server = Server::start("sim cdnet --listen 127.0.0.1:0 -o nodes=0d:v0 -o loss=0.02");
    let bus = server.url.split('?').next().unwrap();
    let folder = Folder::new();
    let content = "0123456789".repeat(300);
    let mut listener = command(&format!("cdnet listen '{bus}?local=80:00:02' 0 --count 1 --raw"))
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    BufReader::new(listener.stderr.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    let file = folder.file("message", &content);
    run(&format!("cdnet send '{bus}?node=c8:00:02' 0 --file {file}")).gives(0, "delivered 3000");
    assert_eq!(listener.wait_with_output().unwrap().stdout, content.as_bytes());
}

#[test]
fn a_broadcast_a_sniffer_and_a_watch_show_what_nodes_say() {
    run("cdnet send 'cdnet+sim://?nodes=01:v2,02:v2&dialect=v2&node=00:00:ff' 5 000c0001")
        .gives(0, "00:00:01  0001\n00:00:02  0002");
    run("cdnet sniff cdnet+sim:// --count 1").gives(0, "fe > 00");
    run("watch cdnet+sim:// 0x0c:u8 --logs --every 700ms --count 3").gives(0, "up for 1 s");
}

#[test]
fn a_slip_of_the_hand_loses_neither_a_file_nor_the_firmware() {
    let folder = Folder::new();
    let mapped = "'cdnet+sim://?map=examples/motor.json5'";
    let saved = folder.path("motor.mpk");
    for _ in 0..2 {
        run(&format!("cdnet export {mapped} {saved}")).gives(0, "saved 30");
    }
    run(&format!("cdnet export cdnet+sim:// {saved}")).gives(2, "would be lost");
    run(&format!("cdnet export {mapped} {}", folder.file("map.json", "{reg: {}}")))
        .gives(2, "would be lost");
    let elf = folder.file("motor.elf", "\x7fELF1234");
    run(&format!("cdnet flash cdnet+sim:// {elf} --address 0x08006000 --yes")).gives(2, "objcopy");
    run(&format!("cdnet scope {mapped} --plot 1 --samples 1")).gives(2, "takes the SVG file");
}
