//! `wirestack sequence …`

use std::{num::NonZeroUsize, path::PathBuf};

use clap::{Args, Parser};
use wirestack_core::Result;
use wirestack_plugin::cli::{Command, Ui};

use super::{
    Controller, against,
    controlling::{self, IfRunning, Progress},
    rehearse, scripts, variables,
};

/// Brewblox Sequence scripts: check, rehearse and run them
#[derive(Parser)]
#[command(name = "sequence", after_help = "Example:\n  wirestack sequence check examples/mash.seq")]
enum Sequence {
    /// Find the mistakes in a script; exit 1 if there are errors
    #[command(
        after_help = "Example:\n  wirestack sequence check examples/mash.seq --against examples/mash.json"
    )]
    Check(against::Check),
    /// Print a script in the official form
    #[command(after_help = "Example:\n  wirestack sequence fmt examples/mash.seq --check")]
    Fmt(scripts::Fmt),
    /// Rehearse a script in virtual time; exit 1 unless it runs to its end
    #[command(
        after_help = "Example:\n  wirestack sequence run examples/mash.seq --against examples/mash.json --at 50m:mash_time=45m"
    )]
    Run(rehearse::Run),
    /// Check a script against a controller, and put it in a Sequence block
    #[command(
        after_help = "Example:\n  echo 'WAIT_DURATION duration=1h' | wirestack sequence push cbox+sim:// 'Ferment Sequence' -"
    )]
    Push {
        #[command(flatten)]
        target: Target,
        /// The script; - is standard input
        file: PathBuf,
        /// What to do if the sequence would start over or lose its place [default: ask on a terminal, and otherwise restart]
        #[arg(long, value_enum)]
        if_running: Option<IfRunning>,
    },
    /// Print the script of a Sequence block
    #[command(after_help = "Example:\n  wirestack sequence pull cbox+sim:// 'Ferment Sequence'")]
    Pull {
        #[command(flatten)]
        target: Target,
        /// Write it to this file instead
        file: Option<PathBuf>,
    },
    /// Show where a sequence is, its variables, and the time left
    #[command(after_help = "Example:\n  wirestack sequence status cbox+sim:// 'Ferment Sequence'")]
    Status(Target),
    /// Run a sequence from its first line
    #[command(after_help = "Example:\n  wirestack sequence start cbox+sim:// 'Ferment Sequence'")]
    Start(Target),
    /// Disable a sequence, and put it back to its first line; the blocks that it drives stay as they are
    #[command(after_help = "Example:\n  wirestack sequence stop cbox+sim:// 'Ferment Sequence'")]
    Stop(Target),
    /// Halt a sequence and its timer; the blocks that it drives stay as they are
    #[command(after_help = "Example:\n  wirestack sequence pause cbox+sim:// 'Ferment Sequence'")]
    Pause(Target),
    /// Let a sequence go on from where it is
    #[command(after_help = "Example:\n  wirestack sequence resume cbox+sim:// 'Ferment Sequence'")]
    Resume(Target),
    /// Move a sequence past its active instruction
    #[command(
        after_help = "Example:\n  wirestack sequence skip cbox+sim:// 'Ferment Sequence' --to 3"
    )]
    Skip {
        #[command(flatten)]
        target: Target,
        /// Move it to this line of what `pull` prints instead; 1 starts over
        #[arg(long, value_name = "LINE")]
        to: Option<NonZeroUsize>,
    },
    /// Show, set and remove the variables of a Variables block, or of a sequence
    #[command(
        after_help = "Example:\n  wirestack sequence vars cbox+sim:// 'Ferment Variables' primary=19C rest=2d"
    )]
    Vars {
        #[command(flatten)]
        target: Target,
        /// Values such as 65C, 1dC, 90m, 50, on or 'Block name'; a type may come first, as in duration:90
        #[arg(value_name = "NAME=VALUE")]
        set: Vec<String>,
        /// A variable to remove
        #[arg(long, value_name = "NAME")]
        remove: Vec<String>,
    },
}

wirestack_plugin::register_command!(Sequence);

#[derive(Args)]
struct Target {
    #[command(flatten)]
    controller: Controller,
    /// The block's name or id
    block: String,
}

impl Command for Sequence {
    async fn run(self, ui: &Ui) -> Result<()> {
        let target = match &self {
            Self::Check(check) => return check.run(ui).await,
            Self::Fmt(fmt) => return fmt.run(ui),
            Self::Run(run) => return run.run(ui).await,
            Self::Push { target, .. }
            | Self::Pull { target, .. }
            | Self::Vars { target, .. }
            | Self::Skip { target, .. }
            | Self::Status(target)
            | Self::Start(target)
            | Self::Stop(target)
            | Self::Pause(target)
            | Self::Resume(target) => target,
        };
        let client = &target.controller.open()?;
        let block = target.block.as_str();
        let state = match &self {
            Self::Push { file, if_running, .. } => {
                return controlling::push(ui, client, block, file, *if_running).await;
            }
            Self::Pull { file, .. } => {
                return controlling::pull(ui, client, block, file.as_deref()).await;
            }
            Self::Vars { set, remove, .. } => {
                return variables::vars(ui, client, block, set, remove).await;
            }
            Self::Start(_) => controlling::reset(ui, client, block, true).await?,
            Self::Stop(_) => controlling::reset(ui, client, block, false).await?,
            Self::Pause(_) => client.enable_sequence(block, false, ui.safety()).await?,
            Self::Resume(_) => client.enable_sequence(block, true, ui.safety()).await?,
            Self::Skip { to, .. } => {
                client.skip_sequence(block, to.map(|line| line.get() - 1), ui.safety()).await?
            }
            _ => client.sequence(block).await?,
        };
        Progress::of(client, state).await.show(ui, block);
        Ok(())
    }
}
