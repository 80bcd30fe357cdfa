//! `wirestack cdnet …`

mod logs;

use std::path::{Path, PathBuf};

use clap::{Args, Parser};
use wirestack_cdnet::{Address, Baud, Command as NodeCommand, Image, Mac, Port, Scope};
use wirestack_core::{Error, Result, hex, text};
use wirestack_plugin::{
    Record,
    cli::{Command, Progress, Ui},
    files,
};

use crate::{Client, Moved, records};

/// CDNET buses: scan, logs, addresses and firmware
#[derive(Parser)]
#[command(name = "cdnet", after_help = "Example:\n  wirestack cdnet scan cdnet+sim:// --to 30")]
enum Cdnet {
    /// Find every node, whatever its dialect
    #[command(after_help = "Example:\n  wirestack cdnet scan cdnet+sim:// --from 01 --to 30")]
    Scan {
        #[command(flatten)]
        bus: Bus,
        #[command(flatten)]
        macs: Macs,
    },
    /// Send bytes to a port, once, and print the reply
    #[command(
        after_help = "Example:\n  wirestack cdnet send 'cdnet+sim://?node=00:00:0d' 5 00000002"
    )]
    Send {
        #[command(flatten)]
        bus: Bus,
        /// The port; at level 2, the user flag
        #[arg(value_parser = text::integer::<u16>)]
        port: u16,
        /// The data, in hex
        #[arg(default_value = "")]
        data: Vec<String>,
        /// Do not wait for a reply, as for a broadcast, a group or a sequenced address
        #[arg(long)]
        no_reply: bool,
    },
    /// Print what nodes log; they do so while their register `dbg_en` is 1
    #[command(after_help = "Example:\n  wirestack cdnet logs cdnet+sim:// --count 2")]
    Logs {
        #[command(flatten)]
        bus: Bus,
        /// Stop after so many lines
        #[arg(long)]
        count: Option<u64>,
    },
    /// Give a v0 node another MAC, and check that it answers there
    #[command(
        after_help = "Example:\n  wirestack cdnet set-address 'cdnet+sim://?node=00:00:0d' 0e"
    )]
    SetAddress {
        #[command(flatten)]
        bus: Bus,
        /// The new MAC in hex, or a whole address on the same net
        address: String,
    },
    /// Give a v0 node another baud rate
    #[command(
        after_help = "Example:\n  wirestack cdnet set-baud 'cdnet+sim://?node=00:00:0d' 1000000"
    )]
    SetBaud {
        #[command(flatten)]
        bus: Bus,
        /// The rate; with a second, that of the first byte
        #[arg(value_parser = clap::value_parser!(u32).range(1..))]
        baud: u32,
        /// The rate of the rest of a frame
        #[arg(value_parser = clap::value_parser!(u32).range(1..))]
        high: Option<u32>,
        /// Which of the node's interfaces [default: the one on this bus]
        #[arg(long)]
        interface: Option<u8>,
    },
    /// Move v0 nodes that share a MAC to free ones
    #[command(
        after_help = "Example:\n  wirestack cdnet allocate 'cdnet+sim://?nodes=fe:v0,fe:v0,fe:v0'"
    )]
    Allocate {
        #[command(flatten)]
        bus: Bus,
        #[command(flatten)]
        pool: Macs,
    },
    /// Replace a node's application, and verify it
    #[command(
        after_help = "Example:\n  wirestack cdnet flash cdnet+sim:// examples/motor.hex --yes"
    )]
    Flash {
        #[command(flatten)]
        bus: Bus,
        /// The firmware, in Intel HEX
        file: PathBuf,
        /// Where the bootloader ends; nothing below it is touched
        #[arg(long, value_name = "ADDRESS", default_value = "0x08006000", value_parser = text::integer::<u32>)]
        app_start: u32,
    },
}

wirestack_plugin::register_command!(Cdnet);

#[derive(Args)]
struct Bus {
    /// The bus and node, such as 'cdnet+serial:///dev/ttyUSB0?node=00:00:fe'
    url: String,
}

#[derive(Args)]
struct Macs {
    /// The first MAC, in hex
    #[arg(long, default_value = "01")]
    from: Mac,
    /// The last MAC, in hex
    #[arg(long, default_value = "fe")]
    to: Mac,
}

impl Command for Cdnet {
    async fn run(self, ui: &Ui) -> Result<()> {
        match self {
            Self::Scan { bus, macs } => {
                let bar = Progress::new("scanning");
                let nodes = Client::open(&bus.url)?
                    .scan(macs.from..=macs.to, move |done, total| bar.set(done, total))
                    .await?;
                if nodes.is_empty() {
                    ui.note("no node answered; check the baud rate, the wiring, and `wrapped` for an older bridge");
                } else {
                    ui.table(
                        &["address", "dialect", "info"],
                        &nodes.iter().map(records::identity).collect::<Vec<_>>(),
                    );
                }
            }
            Self::Send { bus, port, data, no_reply } => {
                send(
                    ui,
                    &Client::open(&bus.url)?,
                    Port(port),
                    &hex::decode(&data.join(" "))?,
                    no_reply,
                )
                .await?
            }
            Self::Logs { bus, count } => logs::follow(ui, &Client::open(&bus.url)?, count).await?,
            Self::SetAddress { bus, address } => {
                let client = Client::open(&bus.url)?;
                show(ui, &client.set_mac(new_mac(&client, &address)?, ui.safety()).await?);
            }
            Self::SetBaud { bus, baud, high, interface } => {
                let rates = high.map_or(Baud::Single(baud), |high| Baud::Dual(baud, high));
                Client::open(&bus.url)?
                    .command(NodeCommand::SetBaud { interface, baud: rates })
                    .await?;
                let record = Record::new("baud").with("baud", baud).with("high", high);
                ui.emit(
                    &record,
                    format_args!(
                        "the node accepted; from now on reach it with ?baud={}",
                        high.unwrap_or(baud)
                    ),
                );
            }
            Self::Allocate { bus, pool } => {
                let mut count = 0;
                let report = |moved| {
                    count += 1;
                    show(ui, &moved);
                };
                Client::open(&bus.url)?.allocate(pool.from..=pool.to, report).await?;
                if count == 0 {
                    ui.note("no two nodes share an address");
                }
            }
            Self::Flash { bus, file, app_start } => {
                flash(ui, &Client::open(&bus.url)?.with_app_start(app_start), &file).await?
            }
        }
        Ok(())
    }
}

fn new_mac(client: &Client, typed: &str) -> Result<Mac> {
    if !typed.contains(':') {
        return typed.parse();
    }
    match typed.parse::<Address>()? {
        address if address.net() == client.node().net() && address.is_unicast() => {
            Ok(address.mac())
        }
        address => {
            Err(Error::input(format!("{address} is not a node on the net of {}", client.node())))
        }
    }
}

fn show(ui: &Ui, Moved { info, from, to }: &Moved) {
    ui.changed();
    let record =
        Record::new("moved").with("from", from.0).with("to", to.0).with("info", info.as_str());
    ui.emit(&record, format_args!("{from} -> {to}  {info}"));
}

async fn send(ui: &Ui, client: &Client, port: Port, data: &[u8], no_reply: bool) -> Result<()> {
    let to = client.node();
    if !no_reply && to.is_unicast() && !to.is_sequenced() && to.scope() != Scope::Level2 {
        let reply = hex::encode(&client.request(port, data).await?);
        ui.emit(&Record::new("reply").with("data", reply.as_str()), &reply);
        return Ok(());
    }
    let is_v0_only = to.is_sequenced() || to.scope() == Scope::Level2;
    let client = match client.dialect {
        None if !is_v0_only && to.is_unicast() => {
            client.clone().with_dialect(client.identify().await?.dialect)
        }
        None if !is_v0_only => {
            return Err(Error::input(format!(
                "other dialects would misread it, so give the `dialect` for {to}"
            )));
        }
        _ => client.clone(),
    };
    client.connect().await?;
    client.station().bind(Port(0x41))?.send_to(to.port(port), data).await?;
    // A bridge's adapter still has the frame to pass on.
    tokio::time::sleep(client.patience(0)).await;
    let outcome = if to.is_sequenced() { "delivered" } else { "sent" };
    ui.emit(
        &Record::new(outcome).with("bytes", data.len()),
        format_args!("{outcome} {} bytes", data.len()),
    );
    Ok(())
}

async fn flash(ui: &Ui, client: &Client, file: &Path) -> Result<()> {
    let image = files::parse(file, |source| {
        source.parse().and_then(|image: Image| client.check_image(&image).map(|()| image))
    })?;
    let consent = ui.confirm(format_args!(
        "replace the firmware of {}, and stop it meanwhile",
        client.node()
    ))?;
    let bar = Progress::new("waiting for the bootloader");
    let show = move |done, total| {
        bar.label(if done * 2 < total { "writing" } else { "verifying" });
        bar.set(done, total);
    };
    let info = client.flash(&image, consent, show).await?;
    let record = Record::new("flashed")
        .with("bytes", image.size())
        .with("info", info.as_ref().map(|info| info.as_str()));
    ui.emit(&record, format_args!("wrote and verified {} bytes", image.size()));
    match info {
        Some(info) => ui.note(format_args!("the node now says: {info}")),
        None => ui.warn(
            "the new firmware has not answered; it may have another address, baud rate or dialect",
        ),
    }
    Ok(())
}
