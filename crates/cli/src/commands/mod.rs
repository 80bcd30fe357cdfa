//! The commands that work for every driver, one to a module.

mod conformance;
mod decode;
mod discover;
mod drivers;
mod encode;
mod list;
mod read;
mod serve;
mod sim;
mod watch;
mod write;

use std::path::PathBuf;

use clap::{Args, Parser};
use wirestack_plugin::{Driver, Endpoint, Options, Result, cli::Ui};

#[derive(Parser)]
pub(crate) enum Builtin {
    /// List the drivers, with their transports and options
    #[command(after_help = "Example:\n  wirestack drivers")]
    Drivers,
    /// Show what a device is
    #[command(after_help = "Example:\n  wirestack info rct+sim://")]
    Info(Target),
    /// List a device's points, with their type, unit, access and meaning
    #[command(after_help = "Example:\n  wirestack list rct+sim:// 'power_mng.soc*'")]
    List(list::List),
    /// Read points
    #[command(after_help = "Example:\n  wirestack read rct+sim:// battery.soc 'g_sync.u_l_rms*'")]
    Read(read::Read),
    /// Write points in order, each confirmed by the device
    #[command(after_help = "Example:\n  wirestack write rct+sim:// power_mng.soc_max=0.9")]
    Write(write::Write),
    /// Read points again and again: a live table on a terminal, and rows elsewhere
    #[command(
        after_help = "Example:\n  wirestack watch rct+sim:// battery.soc 'g_sync.p_ac_*_lp' --every 1s --count 3"
    )]
    Watch(watch::Watch),
    /// Poll devices, and serve their values on a page, to Prometheus and to Home Assistant
    #[command(
        after_help = "Example:\n  wirestack serve roof=rct+sim:// --mqtt mqtt://127.0.0.1 --check"
    )]
    Serve(serve::Serve),
    /// Write a commented configuration for `serve`
    #[command(
        after_help = "Example:\n  wirestack init roof=rct+sim:// cellar=cbox+sim:// -o gateway.toml"
    )]
    Init(serve::Init),
    /// Turn bytes, or a pcap or pcapng file, into records
    #[command(
        after_help = "Example:\n  echo 2b0508959930bf3e97b1919c86 | wirestack decode rct --hex"
    )]
    Decode(decode::Decode),
    /// Turn JSON records into bytes
    #[command(
        after_help = "Example:\n  echo '{\"command\":\"READ\",\"name\":\"battery.soc\"}' | wirestack encode rct --hex"
    )]
    Encode(Conversion),
    /// Serve a simulated device; the first line of output is its endpoint
    #[command(
        after_help = "Example:\n  wirestack sim rct --listen 127.0.0.1:0 -o copy=true --faults drop=0.1,seed=7"
    )]
    Sim(sim::Sim),
    /// Find devices on the local network and on USB
    #[command(after_help = "Example:\n  wirestack discover --wait 5s")]
    Discover(discover::Discover),
    /// Run folders of test vectors through the drivers
    #[command(after_help = "Example:\n  wirestack conformance tests/conformance")]
    Conformance(conformance::Conformance),
    /// Print a script that completes commands in a shell
    #[command(after_help = "Example:\n  wirestack completions bash")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

impl Builtin {
    pub(crate) async fn run(self, ui: &Ui) -> Result<()> {
        match self {
            Self::Drivers => drivers::run(ui)?,
            Self::Info(target) => ui.details(&target.endpoint()?.open()?.info().await?),
            Self::List(list) => list.run(ui).await?,
            Self::Read(read) => read.run(ui).await?,
            Self::Write(write) => write.run(ui).await?,
            Self::Watch(watch) => watch.run(ui).await?,
            Self::Serve(serve) => serve.run(ui).await?,
            Self::Init(init) => init.run(ui).await?,
            Self::Decode(decode) => decode::run(&decode, ui)?,
            Self::Encode(conversion) => encode::run(&conversion, ui)?,
            Self::Sim(sim) => sim.run(ui).await?,
            Self::Discover(discover) => discover.run(ui).await?,
            Self::Conformance(conformance) => conformance.run(ui)?,
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut crate::definition()?, "wirestack", &mut script);
                ui.raw(&script);
            }
        }
        Ok(())
    }
}

#[derive(Args)]
pub(crate) struct Target {
    /// The device, as DRIVER[+TRANSPORT]://TARGET[?key=value&…]
    url: String,
}

impl Target {
    fn endpoint(&self) -> Result<Endpoint> {
        self.url.parse()
    }
}

#[derive(Args)]
pub(crate) struct Conversion {
    /// The protocol; `wirestack drivers` lists them
    driver: String,
    /// The input; - is standard input
    #[arg(default_value = "-")]
    file: PathBuf,
    /// The bytes are hex text
    #[arg(long)]
    hex: bool,
    /// An option of the driver's codec
    #[arg(short = 'o', long = "option", value_name = "KEY=VALUE")]
    options: Vec<String>,
}

impl Conversion {
    fn driver(&self) -> Result<(&'static dyn Driver, Options)> {
        let driver = wirestack_plugin::driver(&self.driver)?;
        Ok((driver, Options::checked(&self.options, driver.spec().record_keys())?))
    }
}

/// Many systems start a process with room for only 1,024 files. If that cannot be raised, it stays.
fn allow_many_connections() {
    let _ = rlimit::increase_nofile_limit(1 << 16);
}
