//! Subcommands that a driver adds to the `wirestack` command, and the terminal that they share.

mod interrupt;
mod log_lines;
mod plot;
mod progress;
mod ui;

use futures_util::future::LocalBoxFuture;

pub use interrupt::Interrupt;
pub use log_lines::LogLines;
pub use plot::Plot;
pub use progress::Progress;
pub use ui::Ui;

use crate::{Error, Result};

/// The present time as commands print it: in UTC, to the millisecond.
pub fn timestamp() -> String {
    format!("{:.3}", jiff::Timestamp::now())
}

/// A top-level subcommand. Hand it to [`register_command!`](crate::register_command).
pub trait Command: clap::Parser {
    /// Does the work. An error is printed, and sets the exit code.
    fn run(self, ui: &Ui) -> impl Future<Output = Result<()>>;
}

/// Adds a type that implements [`cli::Command`](crate::cli::Command) to the `wirestack` command.
#[macro_export]
macro_rules! register_command {
    ($command:ty) => {
        $crate::__private::submit!($crate::cli::Registered::new::<$command>());
    };
}

/// A [`Command`] in the registry.
#[doc(hidden)]
#[derive(Debug)]
pub struct Registered {
    pub definition: fn() -> clap::Command,
    pub run: for<'a> fn(&'a clap::ArgMatches, &'a Ui) -> LocalBoxFuture<'a, Result<()>>,
}

inventory::collect!(Registered);

impl Registered {
    pub const fn new<C: Command>() -> Self {
        Self {
            definition: C::command,
            run: |matches, ui| {
                Box::pin(async move {
                    C::from_arg_matches(matches).map_err(Error::input)?.run(ui).await
                })
            },
        }
    }

    pub fn all() -> impl Iterator<Item = &'static Self> {
        inventory::iter::<Self>()
    }
}
