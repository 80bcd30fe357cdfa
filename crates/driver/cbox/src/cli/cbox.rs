//! `wirestack cbox …`

use std::{path::PathBuf, time::Duration};

use clap::Parser;
use wirestack_cbox::{ReadMode, sequence::Timestamp};
use wirestack_core::{Error, Result, duration, text::quoted};
use wirestack_middleware::Event;
use wirestack_plugin::{
    Json, Record,
    cli::{Command, Ui},
    json,
};

use super::{Controller, backup, flash, restore, status, time};
use crate::{Block, Client, Notice, doubts, records};

/// Brewblox Sparks: blocks, logs, backups and firmware
#[derive(Parser)]
#[command(name = "cbox", after_help = "Example:\n  wirestack cbox backup cbox+sim:// spark.json")]
enum Cbox {
    /// Show the sensors, setpoints, PIDs, actuators and running sequences
    #[command(after_help = "Example:\n  wirestack cbox status cbox+sim://")]
    Status(Controller),
    /// Set the clock of a controller that has none
    #[command(after_help = "Example:\n  wirestack cbox set-clock 'cbox+sim://?clock=false'")]
    SetClock {
        #[command(flatten)]
        controller: Controller,
        /// The time, such as 2026-06-21T14:30:00Z
        #[arg(default_value = "now", value_parser = time)]
        time: Timestamp,
    },
    /// Create a block
    #[command(
        after_help = "Example:\n  wirestack cbox create cbox+sim:// 'Kettle Sensor' TempSensorMock connected=true setting=65C"
    )]
    Create {
        #[command(flatten)]
        controller: Controller,
        /// Its name
        name: String,
        /// Its type, such as Pid
        r#type: String,
        /// Its fields, or one JSON object of them
        #[arg(value_name = "FIELD=VALUE")]
        fields: Vec<String>,
    },
    /// Delete a block
    #[command(after_help = "Example:\n  wirestack cbox delete cbox+sim:// 'Heat PID' --yes")]
    Delete {
        #[command(flatten)]
        controller: Controller,
        /// Its name or id
        block: String,
    },
    /// Rename a block
    #[command(after_help = "Example:\n  wirestack cbox rename cbox+sim:// 'Heat PID' 'Heater PID'")]
    Rename {
        #[command(flatten)]
        controller: Controller,
        /// Its name or id
        block: String,
        /// Its new name
        name: String,
    },
    /// Have the controller make blocks for newly attached hardware
    #[command(after_help = "Example:\n  wirestack cbox discover cbox+sim://")]
    Discover(Controller),
    /// Follow the controller's log, and its reboots
    #[command(after_help = "Example:\n  wirestack cbox logs cbox+sim:// --count 1")]
    Logs {
        #[command(flatten)]
        controller: Controller,
        /// Stop after so many lines of log
        #[arg(long)]
        count: Option<u64>,
    },
    /// Restart the controller
    #[command(after_help = "Example:\n  wirestack cbox reboot cbox+sim://")]
    Reboot(Controller),
    /// Delete every user block
    #[command(after_help = "Example:\n  wirestack cbox clear-blocks cbox+sim:// --yes")]
    ClearBlocks(Controller),
    /// Erase the Wi-Fi credentials
    #[command(after_help = "Example:\n  wirestack cbox clear-wifi cbox+sim:// --yes")]
    ClearWifi(Controller),
    /// Erase every block and setting
    #[command(after_help = "Example:\n  wirestack cbox factory-reset cbox+sim:// --yes")]
    FactoryReset(Controller),
    /// Save every block to a file, in the official format; an earlier file that differs is kept
    #[command(after_help = "Example:\n  wirestack cbox backup cbox+sim:// spark.json")]
    Backup {
        #[command(flatten)]
        controller: Controller,
        /// The file; - is standard output
        file: PathBuf,
    },
    /// Give the controller just the blocks of a backup, verified, and rolled back on failure
    #[command(
        after_help = "Example:\n  wirestack cbox restore cbox+sim:// examples/mash.json --dry-run"
    )]
    Restore(restore::Restore),
    /// Show how a controller or a backup differs from a backup; exit 1 if it does
    #[command(after_help = "Example:\n  wirestack cbox diff examples/mash.json examples/mash.json")]
    Diff(restore::Diff),
    /// Change only what differs from a file, and leave running sequences where they are
    #[command(
        after_help = "Example:\n  wirestack cbox apply cbox+sim:// examples/mash.json --only 'Mash S*' --dry-run"
    )]
    Apply(restore::Apply),
    /// Update the firmware
    #[command(
        after_help = "Example:\n  wirestack cbox flash cbox+sim:// http://127.0.0.1/brewblox-esp32.bin --yes"
    )]
    Flash {
        #[command(flatten)]
        controller: Controller,
        /// The image: a file for a Spark 2 or 3, a URL for a Spark 4
        file: String,
    },
}

wirestack_plugin::register_command!(Cbox);

pub(super) fn identity(kind: &str, block: &Block) -> Record {
    Record::new(kind)
        .with("id", block.name())
        .with("nid", block.id().0)
        .with("type", block.type_name())
}

impl Command for Cbox {
    async fn run(self, ui: &Ui) -> Result<()> {
        let done = |kind: &str, line: &str| ui.emit(&Record::new(kind), line);
        match self {
            Self::Create { controller, name, r#type, fields } => {
                let block = create(ui, &controller.open()?, &name, &r#type, &fields).await?;
                let record = identity("created", &block).with("data", block.json()["data"].take());
                ui.emit(&record, format_args!("created {} with id {}", quoted(&name), block.id()));
            }
            Self::Delete { controller, block } => {
                let client = controller.open()?;
                let found = client.read(&block).await?;
                for user in client.read_all(ReadMode::Stored).await.unwrap_or_default() {
                    if user.translator.links(user.payload()).contains(&found.id()) {
                        ui.warn(format_args!("{} uses it", quoted(&user.name())));
                    }
                }
                client
                    .delete(
                        found.id(),
                        ui.confirm(format_args!("delete {}", quoted(&found.name())))?,
                        ui.safety(),
                    )
                    .await?;
                ui.emit(
                    &identity("deleted", &found),
                    format_args!("deleted {}", quoted(&found.name())),
                );
            }
            Self::Rename { controller, block, name } => {
                let id = controller.open()?.rename(&block, &name, ui.safety()).await?;
                ui.emit(
                    &Record::new("renamed").with("id", name.as_str()).with("nid", id.0),
                    format_args!("renamed {} to {}", quoted(&block), quoted(&name)),
                );
            }
            Self::Discover(controller) => match &controller.open()?.discover_blocks().await?[..] {
                [] => ui.note("no new hardware was found"),
                found => ui.table(
                    &["id", "nid", "type"],
                    &found.iter().map(|block| identity("discovered", block)).collect::<Vec<_>>(),
                ),
            },
            Self::Logs { controller, count } => logs(ui, &controller.open()?, count).await?,
            Self::Reboot(controller) => {
                controller.open()?.reboot().await?;
                done("reboot", "the controller is restarting");
            }
            Self::ClearBlocks(controller) => {
                let removed = controller
                    .open()?
                    .clear_blocks(ui.confirm("delete every user block")?)
                    .await?
                    .len();
                ui.emit(
                    &Record::new("cleared").with("blocks", removed),
                    format_args!("deleted {removed} blocks"),
                );
            }
            Self::ClearWifi(controller) => {
                controller.open()?.clear_wifi(ui.confirm("erase the Wi-Fi credentials")?).await?;
                done("cleared", "erased the Wi-Fi credentials");
            }
            Self::FactoryReset(controller) => {
                controller
                    .open()?
                    .factory_reset(ui.confirm("erase every block and setting")?)
                    .await?;
                done("reset", "the controller is erased, and restarting");
            }
            Self::Backup { controller, file } => {
                backup::backup(ui, &controller.open()?, &file).await?
            }
            Self::Restore(restore) => restore.run(ui).await?,
            Self::Diff(diff) => diff.run(ui).await?,
            Self::Apply(apply) => apply.run(ui).await?,
            Self::Status(controller) => status::show(ui, &controller.open()?).await?,
            Self::SetClock { controller, time } => {
                controller.open()?.set_clock(time, ui.safety()).await?;
                let record = Record::new("clock").with("time", time.to_string());
                ui.emit(&record, format_args!("the controller's clock is at {time}"));
            }
            Self::Flash { controller, file } => {
                flash::flash(ui, &controller.open()?, &file).await?
            }
        }
        Ok(())
    }
}

async fn create(
    ui: &Ui,
    client: &Client,
    name: &str,
    type_name: &str,
    fields: &[String],
) -> Result<Block> {
    let translator = client.fresh_translator().await?;
    let (kind, mut data): (_, Json) =
        (translator.schema().block_named(type_name)?.number(), json!({}));
    for field in fields {
        let (path, typed) = match field.split_once('=') {
            _ if field.trim_start().starts_with('{') && fields.len() == 1 => ("", field.as_str()),
            Some((path, typed)) if !path.trim().is_empty() => (path.trim(), typed),
            _ => return Err(Error::input(format!("{} should be FIELD=VALUE", quoted(field)))),
        };
        translator.assign(kind, &mut data, path, typed)?;
    }
    let block = client.create_json(name, type_name, &data, ui.safety()).await?;
    doubts::about_write(client, &block, &data).await.iter().for_each(|doubt| ui.warn(doubt));
    Ok(block)
}

async fn logs(ui: &Ui, client: &Client, count: Option<u64>) -> Result<()> {
    /// The controller sends no keepalive, so only a request shows that the line is dead.
    const PROBE_EVERY: Duration = Duration::from_secs(5);
    let (mut events, mut left, mut shown) = (client.events(), count.unwrap_or(u64::MAX), None);
    client.handshake().await?;
    while left > 0 && !ui.is_closed() {
        match tokio::time::timeout(PROBE_EVERY, events.recv()).await {
            Ok(Some(Event::Message(notice))) => {
                let line = match &notice {
                    Notice::Log(text) => {
                        left -= 1;
                        text.clone()
                    }
                    Notice::Rebooted(met) => {
                        format!("-- rebooted: {}, {}", met.reset_reason, met.reset_data)
                    }
                    Notice::Handshake(met) if shown.replace(met.clone()).is_none() => {
                        ui.note(format_args!(
                            "connected to {}; last reset: {}, {}",
                            met.device_id, met.reset_reason, met.reset_data
                        ));
                        continue;
                    }
                    _ => continue,
                };
                records::notice(&notice).iter().for_each(|record| ui.emit(record, &line));
            }
            Ok(Some(Event::Missed(count))) => ui.warn(format_args!("{count} lines were missed")),
            Ok(Some(_)) => {
                shown = None;
                ui.warn(format_args!(
                    "the connection was lost; trying again every {}",
                    duration::display(PROBE_EVERY)
                ));
                tokio::time::sleep(PROBE_EVERY / 5).await;
                let _ = client.handshake().await;
            }
            Ok(None) => break,
            Err(_) => drop(client.ping().await),
        }
    }
    Ok(())
}
