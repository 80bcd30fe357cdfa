//! `wirestack cdnet send`

use std::path::PathBuf;

use wirestack_cdnet::{Port, Scope};
use wirestack_core::{Result, hex, text};
use wirestack_plugin::{Record, cli::Ui, files};

use super::Bus;
use crate::Client;

#[derive(clap::Args)]
pub(super) struct SendTo {
    #[command(flatten)]
    bus: Bus,
    /// The port; at level 2, the user flag
    #[arg(value_parser = text::integer::<u16>)]
    port: u16,
    /// The data, in hex
    #[arg(default_value = "")]
    data: Vec<String>,
    /// Send the bytes of this file instead; - is standard input
    #[arg(long, conflicts_with = "data")]
    file: Option<PathBuf>,
    /// Send from this port [default: one whose bits mean nothing to the node]
    #[arg(long, alias = "src-port", value_name = "PORT", value_parser = text::integer::<u16>)]
    source_port: Option<u16>,
    /// Several nodes listen to this MAC, so print all their replies
    #[arg(long)]
    group: bool,
    /// Do not wait for a reply, as for a sequenced address
    #[arg(long)]
    no_reply: bool,
}

impl SendTo {
    pub(super) async fn run(self, ui: &Ui) -> Result<()> {
        let mut client = self.bus.open()?;
        client.source_port = self.source_port.map(Port);
        let data = match &self.file {
            Some(path) => files::read(path)?,
            None => hex::decode(&self.data.join(" "))?,
        };
        let (to, port) = (client.node(), Port(self.port));
        let is_v0_only = to.is_sequenced() || to.scope() == Scope::Level2;
        let is_one_node = to.is_unicast() && !self.group;
        if self.no_reply || is_v0_only {
            let dialect = match client.dialect {
                None if is_v0_only => Default::default(),
                None if is_one_node => client.identify().await?.dialect,
                known => known.ok_or_else(|| client.needs_dialect())?,
            };
            let source = client.lone_source_port(dialect)?;
            let client = client.with_dialect(dialect);
            client.connect().await?;
            client.station().bind(source)?.send_to(to.port(port), &data).await?;
            // A bridge's adapter still has the frame to pass on.
            tokio::time::sleep(client.probe_timeout(0)).await;
            report_sent(ui, &client, &data);
        } else if is_one_node {
            let reply = hex::encode(&client.request(port, &data).await?);
            ui.emit(&Record::new("reply").with("data", reply.as_str()), &reply);
        } else {
            let answers = client.broadcast(port, &data).await?;
            report_sent(ui, &client, &data);
            for answer in answers {
                let (node, data) = (answer.node.to_string(), hex::encode(&answer.data));
                let record =
                    Record::new("reply").with("from", node.as_str()).with("data", data.as_str());
                ui.emit(&record, format_args!("{node}  {data}"));
            }
        }
        Ok(())
    }
}

fn report_sent(ui: &Ui, client: &Client, data: &[u8]) {
    let outcome = if client.node().is_sequenced() { "delivered" } else { "sent" };
    ui.emit(
        &Record::new(outcome).with("bytes", data.len()),
        format_args!("{outcome} {} bytes", data.len()),
    );
}
