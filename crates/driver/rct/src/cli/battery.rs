//! `wirestack rct battery`

use std::{path::PathBuf, time::Duration};

use clap::{Args, ValueEnum};
use jiff::Timestamp;
use wirestack_core::{Error, Result, duration};
use wirestack_plugin::{
    Endpoint, Record,
    cli::{Interrupt, Ui},
};

use crate::{
    Client,
    battery::{Battery, Ending, Mode, Order, Status, order::percent},
    guards::power_limit,
};

#[derive(Clone, Copy, ValueEnum)]
enum Action {
    /// Keep it from discharging; the sun still charges it
    Hold,
    /// Charge it, from the grid if need be
    Charge,
    /// Let it supply the house down to a target
    Discharge,
    /// Hand it back now, also after a crash or from another program
    Auto,
    /// Show who is in control, and until when
    Status,
}

#[derive(Args)]
pub(super) struct Arguments {
    /// The inverter, such as rct://inverter.local
    url: String,
    /// What to do; the command stays until it has handed back
    action: Action,
    /// Hand back after this long
    #[arg(long = "for", value_name = "TIME", default_value = "1h", value_parser = duration::parse)]
    time: Duration,
    /// Hand back at this charge, such as 80% [default: the inverter's own maximum or minimum]
    #[arg(long, value_name = "CHARGE", value_parser = percent)]
    to: Option<f64>,
    /// Charge at this power, such as 2kW [default: the inverter's limit]
    #[arg(long, value_parser = power_limit)]
    power: Option<f32>,
    /// Where the owner's settings are saved [default: in the user's state folder]
    #[arg(long, value_name = "FILE")]
    journal: Option<PathBuf>,
}

impl Arguments {
    pub(super) async fn run(self, ui: &Ui) -> Result<()> {
        let endpoint: Endpoint = self.url.parse()?;
        let mut battery =
            Battery::configured(Client::from_endpoint(&endpoint)?, endpoint.options());
        if let Some(path) = self.journal {
            battery = battery.with_journal(path);
        }
        let mode = match self.action {
            Action::Hold => Mode::Hold,
            Action::Charge => Mode::Charge,
            Action::Discharge => Mode::Discharge,
            Action::Auto => return hand_back(ui, &battery).await,
            Action::Status => return show_status(ui, &battery).await,
        };
        let order = Order::new(mode).lasting(self.time);
        let order = self.to.into_iter().fold(order, Order::to_percent);
        let order = self.power.into_iter().fold(order, Order::at_watts);
        take_over(ui, &battery, mode, order.checked()?).await
    }
}

async fn take_over(ui: &Ui, battery: &Battery, mode: Mode, order: Order) -> Result<()> {
    ui.confirm(order)?;
    let interrupt = Interrupt::catch()?;
    let control = battery.take(order, &interrupt.stop()).await?;
    ui.changed();
    ui.emit(
        &Record::new("taken").with("mode", mode.name()),
        format_args!("in control, to {order}; Ctrl-C hands it back"),
    );
    let ending = control.run(&interrupt.stop()).await?;
    let why = match ending {
        Ending::Time => "the time is up",
        Ending::Target => "the target is reached",
        Ending::Stopped => "a stop was asked for",
        Ending::Stale => "its charge could not be read",
        Ending::Overruled => "its settings were changed from outside",
    };
    ui.emit(
        &Record::new("handed_back").with("reason", ending.name()),
        format_args!("handed back, since {why}"),
    );
    if matches!(ending, Ending::Stale | Ending::Overruled) {
        ui.fail();
    }
    Ok(())
}

async fn hand_back(ui: &Ui, battery: &Battery) -> Result<()> {
    let had_journal = battery.hand_back().await?;
    if !had_journal && battery.status().await? == Status::External {
        return Err(Error::input(
            "the strategy is External, and no journal has the owner's settings; name the journal, or write power_mng.soc_strategy yourself",
        ));
    }
    let line = if had_journal {
        "handed back"
    } else {
        "there is nothing to hand back in this journal; a service may keep its own"
    };
    ui.emit(&Record::new("handed_back").with("changed", had_journal), line);
    Ok(())
}

async fn show_status(ui: &Ui, battery: &Battery) -> Result<()> {
    let (control, lease) = match battery.status().await? {
        Status::Automatic => ("inverter", None),
        Status::External => ("external", None),
        Status::Taken(lease) => ("wirestack", Some(lease)),
        Status::Abandoned(lease) => {
            ui.warn("a program ended without handing back; `auto` does that");
            ("abandoned", Some(lease))
        }
    };
    let mut record = Record::default().with("control", control);
    if let Some(lease) = lease {
        let until = Timestamp::try_from(lease.until).ok().map(|until| format!("{until:.0}"));
        record = record
            .with("mode", lease.mode.name())
            .with("until", until)
            .with("process", lease.process);
    }
    ui.details(&record.with("percent", (battery.charge().await? * 1000.0).round() / 10.0));
    Ok(())
}
