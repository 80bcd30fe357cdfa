//! The `wirestack` command as a library, for builds with further plugins.
//!
//! Such a build names each plugin, so that the linker keeps it, and then hands over:
//!
//! ```
//! // use my_driver as _;
//! let exit_code = wirestack::run(["wirestack", "read", "rct+sim://", "battery.soc"]);
//! assert_eq!(exit_code, std::process::ExitCode::SUCCESS);
//! ```
//!
//! In a real `main`, call [`main`] instead.

mod commands;
mod logging;

use std::{ffi::OsString, process::ExitCode};

use clap::{ArgAction, CommandFactory, FromArgMatches, Parser, Subcommand};
use wirestack_plugin::{
    Error, Result, Safety,
    cli::{Registered, Ui},
};

use commands::Builtin;
// The one place that names the drivers. Without it the linker would drop them.
use wirestack_driver_cbox as _;
use wirestack_driver_cdnet as _;
use wirestack_driver_rct as _;

/// Talk to embedded devices over unreliable lines
#[derive(Parser)]
#[command(
    name = "wirestack",
    version,
    max_term_width = 100,
    after_help = "Example:\n  wirestack read rct+sim:// battery.soc"
)]
#[command(
    subcommand_required = true,
    arg_required_else_help = true,
    next_help_heading = "Global options"
)]
struct Globals {
    /// Print JSON, one object a line
    #[arg(long, global = true)]
    json: bool,
    /// Lift a safety check
    #[arg(long, global = true)]
    force: bool,
    /// Do not ask before a destructive action
    #[arg(long, short, global = true)]
    yes: bool,
    /// Show tracing; twice, the frames too
    #[arg(long, short, global = true, action = ArgAction::Count)]
    verbose: u8,
}

/// Runs the command line that the process was started with.
pub fn main() -> ExitCode {
    run(std::env::args_os())
}

/// Runs a command line, whose first word is the program's name. It makes its own tokio runtime.
pub fn run(arguments: impl IntoIterator<Item = impl Into<OsString> + Clone>) -> ExitCode {
    let arguments: Vec<OsString> = arguments.into_iter().map(Into::into).collect();
    let parsed = definition_for(&arguments).map(|definition| {
        definition
            .try_get_matches_from(arguments)
            .and_then(|matches| Ok((Globals::from_arg_matches(&matches)?, matches)))
    });
    let (ui, outcome) = match parsed {
        Ok(Ok((globals, matches))) => {
            // A gateway runs for months, so its lines need the time.
            logging::start(globals.verbose, matches.subcommand_name() == Some("serve"));
            let ui = Ui::new(
                globals.json,
                if globals.force { Safety::Force } else { Safety::Checked },
                globals.yes,
            );
            let outcome = dispatch(&matches, &ui);
            (ui, outcome)
        }
        Ok(Err(usage)) => {
            let _ = usage.print();
            return ExitCode::from(if usage.use_stderr() { 2 } else { 0 });
        }
        Err(error) => (Ui::new(false, Safety::Checked, false), Err(error)),
    };
    if let Err(error) = outcome {
        ui.error(None, &error);
    }
    ExitCode::from(ui.exit_code())
}

fn builtin_definition() -> clap::Command {
    Globals::command()
        .next_help_heading(None)
        .subcommands(Builtin::command().get_subcommands().cloned())
}

/// Setting up the drivers' commands takes a tenth of a short `read`, which has no use for them.
fn definition_for(arguments: &[OsString]) -> Result<clap::Command> {
    let command = arguments.get(1).and_then(|word| word.to_str()).unwrap_or_default();
    if Builtin::has_subcommand(command) { Ok(builtin_definition()) } else { definition() }
}

/// The built-in commands and those that drivers have registered.
fn definition() -> Result<clap::Command> {
    let mut root = builtin_definition();
    let mut registered: Vec<_> = Registered::all().map(|command| (command.definition)()).collect();
    registered.sort_by(|a, b| a.get_name().cmp(b.get_name()));
    for command in registered {
        if root.find_subcommand(command.get_name()).is_some() {
            return Err(Error::input(format!(
                "two commands are named `{}`; rename one, or link only one",
                command.get_name()
            )));
        }
        root = root.subcommand(command.display_order(100));
    }
    Ok(root)
}

fn dispatch(matches: &clap::ArgMatches, ui: &Ui) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        match Builtin::from_arg_matches(matches) {
            Ok(builtin) => builtin.run(ui).await,
            Err(error) => {
                let named = |(name, matches)| {
                    Some((
                        Registered::all()
                            .find(|command| (command.definition)().get_name() == name)?,
                        matches,
                    ))
                };
                let (command, matches) =
                    matches.subcommand().and_then(named).ok_or_else(|| Error::input(error))?;
                (command.run)(matches, ui).await
            }
        }
    });
    // A name look-up that timed out may still be blocking a thread.
    runtime.shutdown_background();
    outcome
}
