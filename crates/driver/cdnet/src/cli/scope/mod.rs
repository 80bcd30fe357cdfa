//! `wirestack cdnet scope`

mod envelope;

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use tokio::time::{Instant, sleep};
use wirestack_cdnet::{Sample, Waveform};
use wirestack_core::{Error, Result, duration};
use wirestack_plugin::{
    Record,
    cli::{Interrupt, Plot, Ui},
};

use super::Bus;
use crate::Samples;
use envelope::Envelope;

/// Losses are reported no more often than this.
const WARN_EVERY: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub(super) struct Scope {
    #[command(flatten)]
    bus: Bus,
    /// Which of the map's plots, counted from 0
    #[arg(value_name = "PLOT", default_value_t = 0)]
    number: usize,
    /// Stop after so many samples
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    samples: Option<u64>,
    /// Stop after this time [default: at Ctrl-C]
    #[arg(long = "for", value_name = "TIME", value_parser = duration::parse, conflicts_with = "samples")]
    time: Option<Duration>,
    /// These of the plot's channels, or any registers, separated by commas
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    channels: Vec<String>,
    /// Draw it as SVG, in place of printing CSV
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Print CSV, which is the default
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

/// Where the samples go, and what has been counted of them.
struct Recorder<'a> {
    ui: &'a Ui,
    waveform: &'a Waveform,
    /// The lines of CSV that have yet to be printed, if CSV is wanted.
    rows: Option<String>,
    envelope: Option<Envelope>,
    received: u64,
    lost: u64,
    lost_and_reported: u64,
    next_warning: Instant,
}

impl Scope {
    pub(super) async fn run(self, ui: &Ui) -> Result<()> {
        let client = self.bus.open()?;
        let mut waveform = client.map().waveform(self.number)?;
        if !self.channels.is_empty() {
            let names: Vec<_> = self.channels.iter().map(|name| name.trim()).collect();
            waveform = waveform.with_channels(client.map(), &names)?;
        }
        if self.plot.as_ref().and_then(|path| path.to_str()?.parse::<usize>().ok()).is_some() {
            return Err(Error::input(
                "--plot takes the SVG file; the plot's number goes after the URL",
            ));
        }
        self.plot.as_deref().map_or(Ok(()), Plot::check_path)?;
        if !waveform.formulas().is_empty() {
            let names = waveform.formulas().join(", ");
            ui.note(format_args!("the map's formulas are JavaScript, and are left out: {names}"));
        }

        // From here on, the node must be switched off again whatever happens.
        let mut interrupt = Interrupt::catch()?;
        let mut samples = client.scope(waveform.clone()).await?;
        let mut recorder = Recorder {
            ui,
            waveform: &waveform,
            rows: (!ui.is_json() && (self.csv || self.plot.is_none())).then(String::new),
            envelope: self.plot.as_ref().map(|_| Envelope::new()),
            received: 0,
            lost: 0,
            lost_and_reported: 0,
            next_warning: Instant::now(),
        };
        let recorded = tokio::select! {
            biased;
            () = interrupt.wait() => Ok(()),
            () = sleep(self.time.unwrap_or(duration::MAX)) => Ok(()),
            outcome = recorder.record(&mut samples, self.samples.unwrap_or(u64::MAX)) => outcome,
        };
        if let Err(error) = samples.stop().await {
            ui.error(None, &error);
        }
        ui.note(format_args!("{} samples, {} lost", recorder.received, recorder.lost));
        let has_waited = !interrupt.stop().is_requested()
            && !ui.is_closed()
            && matches!(recorded, Ok(()) | Err(Error::Timeout(_)));
        if recorder.received == 0 && has_waited {
            return Err(Error::damaged(
                "no sample came; check that the map is for this node's firmware",
            ));
        }
        // What was recorded before a failure is still worth drawing.
        if let Some(path) = &self.plot {
            recorder.draw(path, &format!("{}, plot {}", client.node(), self.number)).or_else(
                |error| {
                    if recorded.is_ok() { Err(error) } else { Ok(()) }
                },
            )?;
        }
        recorded
    }
}

impl Recorder<'_> {
    fn labels(&self) -> impl Iterator<Item = &str> {
        [self.waveform.counter_label()].into_iter().chain(self.waveform.labels())
    }

    async fn record(&mut self, samples: &mut Samples, limit: u64) -> Result<()> {
        if self.rows.is_some() {
            let labels: Vec<_> = self.labels().collect();
            let header =
                labels.iter().fold(Record::default(), |all, label| all.with(label, *label));
            self.ui.csv(&labels, &header);
        }
        while self.received < limit && !self.ui.is_closed() {
            let take = |sample: &Sample| {
                if self.received < limit {
                    self.take(sample);
                }
            };
            samples.recv_packet(take).await?;
            if let Some(rows) = &mut self.rows {
                self.ui.raw(rows.as_bytes());
                rows.clear();
            }
        }
        Ok(())
    }

    fn take(&mut self, sample: &Sample) {
        self.received += 1;
        if sample.lost_before > 0 {
            self.count_loss(sample);
        }
        if let Some(envelope) = &mut self.envelope {
            envelope.add(sample);
        }
        if let Some(rows) = &mut self.rows {
            sample.write_csv(rows);
        } else if self.ui.is_json() {
            let counter = Record::default().with(self.waveform.counter_label(), sample.counter);
            let values = self.waveform.labels().zip(&sample.values);
            self.ui.record(&values.fold(counter, |all, (label, value)| all.with(label, *value)));
        }
    }

    fn count_loss(&mut self, next: &Sample) {
        self.lost = self.lost.saturating_add(next.lost_before);
        if Instant::now() >= self.next_warning {
            self.ui.warn(format_args!(
                "{} samples were lost before {} = {}; a higher baud rate or fewer channels would help",
                self.lost - self.lost_and_reported,
                self.waveform.counter_label(),
                next.counter
            ));
            self.lost_and_reported = self.lost;
            self.next_warning = Instant::now() + WARN_EVERY;
        }
    }

    fn draw(&self, path: &Path, title: &str) -> Result<()> {
        let Some(envelope) = self.envelope.as_ref().filter(|_| self.received > 0) else {
            return Err(Error::damaged("no sample came, so there is nothing to plot"));
        };
        let mut plot = Plot::new(title, "").stacked().over_counter(self.waveform.counter_label());
        for (channel, label) in self.waveform.labels().enumerate() {
            plot.add(label, envelope.line(channel));
        }
        plot.save(path, |counter| counter.to_string())?;
        self.ui.note(format_args!("plotted them in {}", path.display()));
        Ok(())
    }
}
