//! `wirestack cdnet …`

mod flash;
mod listen;
mod meaning;
mod saved;
mod scope;
mod send;

use clap::{Args, Parser};
use wirestack_cdnet::{Address, Baud, Command as NodeCommand, Mac};
use wirestack_core::{Error, Result};
use wirestack_plugin::{
    Record,
    cli::{Command, Progress, Ui},
};

use crate::{Client, Moved, records};

/// CDNET buses: scan, waveforms, settings, logs, addresses and firmware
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
    /// Send bytes to a port, once, and print the reply, or the replies of a group
    #[command(
        after_help = "Example:\n  wirestack cdnet send 'cdnet+sim://?node=00:00:0d' 5 00000002"
    )]
    Send(send::SendTo),
    /// Print what nodes log; they do so while their register `dbg_en` is 1
    #[command(after_help = "Example:\n  wirestack cdnet logs cdnet+sim:// --count 2")]
    Logs {
        #[command(flatten)]
        bus: Bus,
        /// Stop after so many lines
        #[arg(long)]
        count: Option<u64>,
    },
    /// Print every frame on the bus with its time and meaning, and send nothing
    #[command(after_help = "Example:\n  wirestack cdnet sniff cdnet+sim:// --count 1")]
    Sniff {
        #[command(flatten)]
        bus: Bus,
        /// Stop after so many frames
        #[arg(long)]
        count: Option<u64>,
    },
    /// Print what is sent to a port of this host, and at level 2; reliable messages are acknowledged
    #[command(
        after_help = "Example:\n  wirestack cdnet listen 'cdnet+sim://?dialect=v2' 9 --count 1"
    )]
    Listen(listen::Listen),
    /// Stream a node's waveform as CSV or JSON, or plot it
    #[command(
        after_help = "Example:\n  wirestack cdnet scope 'cdnet+sim://?map=examples/motor.json5&shuttle=2000' --samples 20"
    )]
    Scope(scope::Scope),
    /// Save a node's registers to an .mpk file for cdbus_gui, or to JSON
    #[command(
        after_help = "Example:\n  wirestack cdnet export 'cdnet+sim://?map=examples/motor.json5' motor.mpk"
    )]
    Export(saved::Export),
    /// Write the settings of a file that differ from the node's
    #[command(
        after_help = "Example:\n  wirestack cdnet import 'cdnet+sim://?map=examples/motor.json5' examples/motor-settings.json --dry-run"
    )]
    Import(saved::Import),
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
    Flash(flash::Flash),
    /// Save a range of a node's flash to a file
    #[command(
        after_help = "Example:\n  wirestack cdnet dump cdnet+sim:// app.bin --address 0x08006000 --length 1024"
    )]
    Dump(flash::Dump),
}

wirestack_plugin::register_command!(Cdnet);

#[derive(Args)]
struct Bus {
    /// The bus and node, such as 'cdnet+serial:///dev/ttyUSB0?node=00:00:fe'
    url: String,
}

impl Bus {
    fn open(&self) -> Result<Client> {
        Client::open(&self.url)
    }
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
                let nodes = bus
                    .open()?
                    .scan(macs.from..=macs.to, move |done, total| bar.set(done, total))
                    .await?;
                if nodes.is_empty() {
                    ui.note(format_args!(
                        "no node answered from {} to {}; check that range, the baud rate, the wiring, and `wrapped` for an older bridge",
                        macs.from, macs.to
                    ));
                } else {
                    ui.table(
                        &["address", "dialect", "info"],
                        &nodes.iter().map(records::identity).collect::<Vec<_>>(),
                    );
                }
            }
            Self::Send(send) => send.run(ui).await?,
            Self::Logs { bus, count } => listen::logs(ui, &bus.open()?, count).await?,
            Self::Sniff { bus, count } => listen::sniff(ui, &bus.open()?, count).await?,
            Self::Listen(listen) => listen.run(ui).await?,
            Self::Scope(scope) => scope.run(ui).await?,
            Self::Export(export) => export.run(ui).await?,
            Self::Import(import) => import.run(ui).await?,
            Self::SetAddress { bus, address } => {
                let client = bus.open()?;
                show(ui, &client.set_mac(new_mac(&client, &address)?, ui.safety()).await?);
            }
            Self::SetBaud { bus, baud, high, interface } => {
                let rates = high.map_or(Baud::Single(baud), |high| Baud::Dual(baud, high));
                bus.open()?.command(NodeCommand::SetBaud { interface, baud: rates }).await?;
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
                bus.open()?.allocate(pool.from..=pool.to, report).await?;
                if count == 0 {
                    ui.note("no two nodes share an address");
                }
            }
            Self::Flash(flash) => flash.run(ui).await?,
            Self::Dump(dump) => dump.run(ui).await?,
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
