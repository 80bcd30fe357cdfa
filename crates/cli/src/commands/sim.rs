//! `wirestack sim`

use wirestack_plugin::{Options, Record, Result, cli::Ui};
use wirestack_transport::{
    Faults, Listener,
    sim::{Host, Simulator},
};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("line").required(true))]
pub(crate) struct Sim {
    /// The protocol; `wirestack drivers` lists them
    driver: String,
    /// Serve TCP at HOST:PORT; port 0 picks a free one
    #[arg(long, group = "line", value_name = "ADDR")]
    listen: Option<String>,
    /// Serve a pseudo-terminal
    #[arg(long, group = "line")]
    pty: bool,
    /// An option of the simulator
    #[arg(short = 'o', long = "option", value_name = "KEY=VALUE")]
    options: Vec<String>,
    /// The chances of drop, flip, duplicate, delay, reorder, split and disconnect, with max-delay and seed
    #[arg(long, value_name = "SPEC")]
    faults: Option<Faults>,
}

impl Sim {
    pub(super) async fn run(self, ui: &Ui) -> Result<()> {
        let driver = wirestack_plugin::driver(&self.driver)?;
        let options = Options::checked(&self.options, driver.spec().simulator_keys())?;
        let host = Host::new(driver.simulator(&options)?).with_faults(self.faults);
        let announce = |transport: &str, target: &str| {
            let endpoint = driver.simulator_endpoint(transport, target, &options);
            ui.emit(&Record::default().with("endpoint", endpoint.as_str()), &endpoint);
        };
        let Some(address) = self.listen else { return serve_pty(host, announce).await };
        super::allow_many_connections();
        let listener = Listener::bind(&address).await?;
        announce("", &listener.address().to_string());
        host.listen(listener).await;
        Ok(())
    }
}

#[cfg(unix)]
async fn serve_pty(host: Host<Box<dyn Simulator>>, announce: impl Fn(&str, &str)) -> Result<()> {
    let (pty, line) = wirestack_transport::Pty::open()?;
    announce("+serial", pty.path());
    host.listen_on_pty(pty, line).await;
    Ok(())
}

#[cfg(not(unix))]
async fn serve_pty(_: Host<Box<dyn Simulator>>, _: impl Fn(&str, &str)) -> Result<()> {
    Err(wirestack_plugin::Error::input("this system has no pseudo-terminals; use --listen"))
}
