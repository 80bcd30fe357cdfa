//! `wirestack cdnet logs`: pieces of logs, put together into lines.

use std::{collections::BTreeMap, time::Duration};

use tokio::time::{sleep, timeout};
use wirestack_cdnet::Mac;
use wirestack_core::Result;
use wirestack_plugin::cli::Ui;

use crate::{Client, Event, records};

/// An unfinished line is printed after this much silence, or at this many bytes.
const PATIENCE: Duration = Duration::from_millis(500);
const MAX_LINE: usize = 4096;

pub(super) async fn follow(ui: &Ui, client: &Client, count: Option<u64>) -> Result<()> {
    let (mut logs, mut partial) = (client.logs(), BTreeMap::<Mac, Vec<u8>>::new());
    let mut left = count.unwrap_or(u64::MAX);
    client.connect().await?;
    while left > 0 && !ui.is_closed() {
        let mut lines = Vec::new();
        match timeout(PATIENCE, logs.recv()).await {
            Ok(Some(Event::Message(log))) => {
                let line = partial.entry(log.node).or_default();
                for byte in log.text {
                    line.push(byte);
                    if byte == b'\n' || line.len() >= MAX_LINE {
                        lines.push((log.node, std::mem::take(line)));
                    }
                }
            }
            Ok(Some(Event::Missed(count))) => ui.warn(format_args!("{count} frames were missed")),
            Ok(_) => {
                ui.warn("the connection was lost; reconnecting");
                sleep(PATIENCE).await;
                while client.connect().await.is_err() {
                    sleep(PATIENCE).await;
                }
            }
            Err(_) => lines.extend(std::mem::take(&mut partial)),
        }
        for (node, line) in lines {
            let text = without_colour(&String::from_utf8_lossy(&line));
            if left > 0 && !text.is_empty() {
                ui.emit(&records::log(node, &text), format_args!("{node}  {text}"));
                left -= 1;
            }
        }
    }
    Ok(())
}

/// Drops colour codes. Any other escape is shown as text.
fn without_colour(line: &str) -> String {
    let mut parts = line.split("\x1b[");
    let mut plain = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        match part.trim_start_matches(|c: char| c.is_ascii_digit() || c == ';').strip_prefix('m') {
            Some(rest) => plain += rest,
            None => plain.extend(["\x1b[", part]),
        }
    }
    plain.trim_end().into()
}
