//! `wirestack cdnet logs`, `sniff` and `listen`: the commands that follow the bus.

use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::{sleep, timeout};
use wirestack_cdnet::{Datagram, Frame, Port, Role, Seen};
use wirestack_core::{Result, hex, text};
use wirestack_plugin::{
    Record,
    cli::{LogLines, Ui, timestamp},
};

use super::{Bus, meaning};
use crate::{Client, Event, Events, records};

/// An unfinished line of a log is printed after this much silence.
const SILENCE: Duration = Duration::from_millis(500);
const RECONNECT: Duration = Duration::from_millis(500);
/// Time to acknowledge the last message again, should its sender have missed the first report.
const LINGER: Duration = Duration::from_millis(500);

/// The next message, or `None` after a silence. It rides out a lost connection.
async fn next<M: Send + 'static>(ui: &Ui, client: &Client, events: &mut Events<M>) -> Option<M> {
    match timeout(SILENCE, events.recv()).await.ok()? {
        Some(Event::Message(message)) => return Some(message),
        Some(Event::Missed(count)) => ui.warn(format_args!("{count} frames were missed")),
        _ => {
            ui.warn("the connection was lost; reconnecting");
            sleep(RECONNECT).await;
            while client.connect().await.is_err() {
                sleep(RECONNECT).await;
            }
        }
    }
    None
}

pub(super) async fn logs(ui: &Ui, client: &Client, count: Option<u64>) -> Result<()> {
    let mut logs = client.logs();
    let mut unfinished = LogLines::default();
    let mut left = count.unwrap_or(u64::MAX);
    client.connect().await?;
    while left > 0 && !ui.is_closed() {
        let lines = match next(ui, client, &mut logs).await {
            Some(log) => unfinished.push(log.node, &log.text),
            None => unfinished.flush(),
        };
        for (node, text) in lines.into_iter().take(left.try_into().unwrap_or(usize::MAX)) {
            let time = timestamp();
            let record = records::log(node, &text).with("time", time.as_str());
            ui.emit(&record, format_args!("{time}  {node}  {text}"));
            left -= 1;
        }
    }
    Ok(())
}

pub(super) async fn sniff(ui: &Ui, client: &Client, count: Option<u64>) -> Result<()> {
    let mut frames = client.events();
    let mut traffic = client.traffic();
    let mut left = count.unwrap_or(u64::MAX);
    let mut skipped = 0;
    client.connect().await?;
    while left > 0 && !ui.is_closed() {
        let frame = next(ui, client, &mut frames).await;
        let damage = client.stats().skipped_bytes - skipped;
        if damage > 0 {
            ui.warn(format_args!("{damage} bytes made no sound frame"));
            skipped += damage;
        }
        if let Some(frame) = frame {
            show_frame(ui, client, &frame, &traffic.observe(&frame));
            left -= 1;
        }
    }
    Ok(())
}

fn show_frame(ui: &Ui, client: &Client, frame: &Frame<'_>, seen: &Seen) {
    let time = timestamp();
    let meaning = meaning::of(seen, client.map());
    let record = match &seen.packet {
        Some(packet) => records::describe(seen.dialect, packet),
        None => Record::new("frame").with("src_mac", frame.src().0).with("dst_mac", frame.dst().0),
    };
    let record = record
        .with("time", time.as_str())
        .with("dialect", seen.dialect.to_string())
        .with("is_guess", seen.role == Role::Other)
        .with("payload", hex::encode(frame.payload()))
        .with("meaning", meaning.as_str());
    let doubt = if seen.role == Role::Other { "?" } else { " " };
    ui.emit(
        &record,
        format_args!(
            "{time}  {} > {}  {}{doubt} {meaning}",
            frame.src(),
            frame.dst(),
            seen.dialect
        ),
    );
}

#[derive(clap::Args)]
pub(super) struct Listen {
    #[command(flatten)]
    bus: Bus,
    /// The port. Level 2 has none, and all its messages are printed
    #[arg(value_parser = text::integer::<u16>)]
    port: u16,
    /// Stop after so many messages
    #[arg(long)]
    count: Option<u64>,
    /// Print only the data, as it is
    #[arg(long, conflicts_with = "json")]
    raw: bool,
}

impl Listen {
    pub(super) async fn run(self, ui: &Ui) -> Result<()> {
        let client = self.bus.open()?;
        // The sockets come first, so that nothing is missed once the line is open.
        let station = client.station();
        let (mut port, mut level_2) = (station.bind(Port(self.port))?, station.bind_level_2()?);
        if let Some(group) = client.node().group() {
            station.join(group);
        }
        client.connect().await?;
        ui.note(format_args!("listening as {}", client.interface.address().port(Port(self.port))));
        for _ in (0..self.count.unwrap_or(u64::MAX)).take_while(|_| !ui.is_closed()) {
            tokio::select! {
                message = port.recv() => self.show(ui, &message),
                message = level_2.recv() => self.show(ui, &message),
            }
        }
        // A reliable message that has come meanwhile is acknowledged, so it must not be dropped.
        for mut socket in [port, level_2] {
            while let Some(message) = socket.recv().now_or_never() {
                if message.from.address.is_sequenced() {
                    self.show(ui, &message);
                }
            }
        }
        sleep(LINGER).await;
        Ok(())
    }

    fn show(&self, ui: &Ui, message: &Datagram) {
        if self.raw {
            return ui.raw(&message.data);
        }
        let (time, data) = (timestamp(), hex::encode(&message.data));
        let record = Record::new("message")
            .with("time", time.as_str())
            .with("from", message.from.to_string())
            .with("port", message.port.map(|port| port.0))
            .with("data", data.as_str());
        ui.emit(&record, format_args!("{time}  {}  {data}", message.from));
    }
}
