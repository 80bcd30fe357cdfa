//! Following a node through a reset.
//!
//! Every reset of a motor begins in its bootloader, which answers as `(bl)` for 2 s and then starts
//! the application. The reset can come before the reply to the request for it has left.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use wirestack_cdnet::{Command, Info};
use wirestack_core::{Error, Result, Stop};

use crate::{Client, Identity, exchange::Way, protocol::Attempts};

const INTO_BOOTLOADER: u8 = 1;
const INTO_APPLICATION: u8 = 2;
const POLL: Duration = Duration::from_millis(50);
/// A node that has been asked for a reset has begun it by then.
const RESET_TIME: Duration = Duration::from_secs(1);
/// Well past the bootloader's 2 s. Asking again any sooner would start those again.
const BOOT_TIME: Duration = Duration::from_secs(4);
/// One unanswered look may be a lost frame. So many in a row are a node that is away.
const SILENCES_OF_A_RESET: u32 = 2;

/// Asks a node what it is, again and again, without waiting long for a node that is away.
pub(crate) struct Lookout<'a> {
    client: &'a Client,
    known: Option<Identity>,
    /// A few round trips.
    pub(crate) reply_timeout: Duration,
    /// Looks in a row that got no answer, and why the last got none.
    silences: u32,
    silence: Error,
}

impl<'a> Lookout<'a> {
    pub(crate) fn new(client: &'a Client) -> Self {
        let reply_timeout = client.probe_timeout(0);
        Self {
            client,
            known: None,
            reply_timeout,
            silences: 0,
            silence: Error::Timeout(reply_timeout),
        }
    }

    /// What the node says now, or `None` if it is silent or out of reach.
    pub(crate) async fn look(&mut self) -> Result<Option<Info>> {
        // Now and then it probes anew, since a bootloader may speak another dialect.
        let outcome = match self.known.as_ref().filter(|_| self.silences % 4 != 3) {
            Some(known) => {
                let way = Way { dialect: known.dialect, address: known.address };
                self.client.ask_info(way, self.reply_timeout).await
            }
            None if self.known.is_some() => self.client.identify_within(1).await,
            None => self.first_look().await,
        };
        match outcome {
            Ok(identity) => {
                self.silences = 0;
                Ok(Some(self.known.insert(identity).info.clone()))
            }
            Err(error) if error.is_transient() => {
                if !matches!(error, Error::Timeout(_)) {
                    sleep(POLL).await;
                }
                self.silences += 1;
                self.silence = error;
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    /// Also measures the round trip, which on a serial server can be long.
    async fn first_look(&mut self) -> Result<Identity> {
        let identity = self.client.identify().await?;
        let timeout = self.client.stack.settings().timeout();
        let start = Instant::now();
        let way = Way { dialect: identity.dialect, address: identity.address };
        if self.client.ask_info(way, timeout / 2).await.is_ok() {
            self.reply_timeout = (start.elapsed() * 3).clamp(self.reply_timeout, timeout);
        }
        Ok(identity)
    }

    /// How long a node may stay away. It leaves time to switch one on by hand.
    fn limit(&self) -> Duration {
        (self.client.stack.settings().timeout() * 5).max(Duration::from_secs(5))
    }

    /// Writes one byte, once, and returns whether that was acknowledged.
    async fn tell(&self, offset: u16, value: u8) -> Result<bool> {
        let command = Command::Write { offset, data: vec![value] };
        match self.client.run(command, Attempts::NeverRepeat, Some(self.reply_timeout)).await {
            Ok(_) => Ok(true),
            Err(Error::OutcomeUnknown(_)) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Writes `value` to the reboot register, and returns whether the node acknowledged that. If it
    /// did not, this succeeds only once the node has been seen to restart.
    pub(crate) async fn reboot(&mut self, value: u8) -> Result<bool> {
        let was_bootloader = self.look().await.ok().flatten().map(|info| info.is_bootloader());
        if self.tell(self.client.map.reboot_offset(), value).await? {
            return Ok(true);
        }
        let start = Instant::now();
        // A bootloader that has restarted looks no different, until it starts the application.
        let time_for_a_sign = if was_bootloader == Some(false) { RESET_TIME } else { BOOT_TIME };
        self.silences = 0;
        let why = loop {
            let was_away = self.silences >= SILENCES_OF_A_RESET;
            match self.look().await.ok().flatten() {
                Some(info) if was_away || was_bootloader == Some(!info.is_bootloader()) => {
                    return Ok(false);
                }
                Some(_) if start.elapsed() > time_for_a_sign => break "shows no sign of a restart",
                Some(_) => sleep(POLL).await,
                None if start.elapsed() > self.limit() => break "has not come back",
                None => sleep(Duration::from_millis(1)).await,
            }
        };
        Err(Error::OutcomeUnknown(format!("the reboot got no reply, and the node {why}")))
    }

    /// Gets the node into its bootloader, and makes that stay.
    pub(crate) async fn enter_bootloader(&mut self, stop: &Stop) -> Result<Info> {
        let mut reboots = Vec::new();
        self.try_to_enter(&mut reboots, stop).await.map_err(|error| match reboots.len() {
            0 => error,
            _ => error.after_change("the firmware is unchanged, but the node was told to reboot"),
        })
    }

    /// `reboots` gets the time of each request for one.
    async fn try_to_enter(&mut self, reboots: &mut Vec<Instant>, stop: &Stop) -> Result<Info> {
        let client = self.client;
        let start = Instant::now();
        while start.elapsed() < self.limit() {
            // Once the node has been told to reboot, the caller should find it in a known state.
            if reboots.is_empty() {
                stop.check()?;
            }
            let Some(info) = self.look().await? else { continue };
            if info.is_bootloader() {
                // Before 2025 the reboot register is only a flag, and this is what holds the bootloader.
                let Some(keep) = client.map.keep_bootloader_offset() else { return Ok(info) };
                match self.tell(keep, 1).await {
                    // Not every bootloader has the register.
                    Ok(true) | Err(Error::Refused { .. }) => return Ok(info),
                    Err(error) if !error.is_transient() => return Err(error),
                    // Some stay silent about it. One that has outlasted its 2 s stays by itself.
                    _ if reboots.last().unwrap_or(&start).elapsed() > BOOT_TIME => return Ok(info),
                    _ => {}
                }
            } else if reboots.last().is_none_or(|last| last.elapsed() > RESET_TIME) {
                if reboots.len() as u32 > client.stack.settings().retries() {
                    break;
                }
                if reboots.is_empty() {
                    client.check_version().await?;
                }
                reboots.push(Instant::now());
                self.tell(client.map.reboot_offset(), INTO_BOOTLOADER).await?;
            } else {
                sleep(POLL).await;
            }
        }
        Err(match &self.silence {
            _ if self.silences == 0 => Error::refused(
                None,
                format_args!(
                    "{} stays in its application; one that has no bootloader takes the mode `write`",
                    client.node
                ),
            ),
            Error::Timeout(_) => Error::Timeout(self.limit()),
            error => error.clone(),
        })
    }

    /// Asks for the application, and returns what that says, or `None` if the node falls silent.
    pub(crate) async fn start_application(&mut self) -> Result<Option<Info>> {
        // A second request is for one that was lost.
        for _ in 0..=self.client.stack.settings().retries().min(2) {
            match self.tell(self.client.map.reboot_offset(), INTO_APPLICATION).await {
                Err(error) if !error.is_transient() => return Err(error),
                _ => {}
            }
            let asked = Instant::now();
            loop {
                match self.look().await? {
                    Some(info) if !info.is_bootloader() => return Ok(Some(info)),
                    Some(_) if asked.elapsed() > BOOT_TIME => break,
                    Some(_) => sleep(POLL).await,
                    None if asked.elapsed() <= self.limit() => {}
                    None if matches!(self.silence, Error::Timeout(_)) => return Ok(None),
                    None => return Err(self.silence.clone()),
                }
            }
        }
        Err(Error::refused(None, format_args!("{} stays in its bootloader", self.client.node)))
    }
}
