//! Registers, on port 5.

use wirestack_cdnet::{Command, Mac, Register, RegisterMap};
use wirestack_core::{Error, Result, Safety, hex};
use wirestack_plugin::Json;

use crate::{Client, protocol::Attempts, reboot::Lookout, saved::Caution};

/// Fits behind any header. A reply of over 253 bytes overruns the firmware's buffer.
pub(crate) const TRANSFER: usize = 240;
pub(crate) const VERSION: u16 = 0x02;

/// What shows that a write was carried out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Proof {
    ReadBack,
    Acknowledged,
    /// A reboot got no reply, and the node was seen to restart.
    Restarted,
}

impl Client {
    /// Reads a register, given by its name or as `OFFSET:TYPE`, such as `0x0c:u8`.
    ///
    /// # Errors
    /// [`Error::Input`] for an unknown name, and [`Error::Refused`] if the node refuses.
    pub async fn read(&self, register: &str) -> Result<Json> {
        let register = self.map.resolve(register)?;
        register.decode(&self.read_bytes(register.offset(), register.size()).await?)
    }

    /// Reads the value that is built into the firmware for a register, not the one in use or saved.
    pub async fn read_default(&self, register: &str) -> Result<Json> {
        let register = self.map.resolve(register)?;
        register.decode(&self.default_bytes(&register).await?)
    }

    pub(crate) async fn default_bytes(&self, register: &Register) -> Result<Vec<u8>> {
        self.check_version().await?;
        let command = |offset, len| Command::ReadDefault { offset, len };
        self.fetch_with(command, register.offset(), register.size()).await
    }

    /// Reads a range of registers. Past 240 bytes that takes several requests, so it is no snapshot.
    pub async fn read_bytes(&self, offset: u16, len: usize) -> Result<Vec<u8>> {
        if len > 0x1_0000 - usize::from(offset) {
            return Err(Error::input(format!(
                "{len} bytes at {offset:#x} run past the last register, 0xffff"
            )));
        }
        self.check_version().await?;
        self.fetch(offset, len).await
    }

    /// Writes a value as a person types it, and reads it back, since a read-only register also
    /// reports success. It ends as confirmed, [`Error::Different`] or [`Error::OutcomeUnknown`].
    ///
    /// An [action](wirestack_cdnet::RegisterMap::is_action) is sent once, and confirmed by the reply
    /// alone. A reboot often gets none, and is then confirmed by seeing the node restart.
    ///
    /// # Errors
    /// Any error other than those two means that nothing was written.
    pub async fn write(&self, register: &str, value: &str, safety: Safety) -> Result<Json> {
        let (register, data) = self.prepare_write(register, value, safety)?;
        register.decode(&self.write_register(&register, &data).await?.0)
    }

    /// Returns what the register holds now, or for an action what was sent.
    pub(crate) async fn write_register(
        &self,
        register: &Register,
        data: &[u8],
    ) -> Result<(Vec<u8>, Proof)> {
        let peer = self.peer()?;
        let _alone = peer.writing.lock().await;
        self.check_version().await?;
        if let Some(what) = unusable_bus_setting(register, &self.map, data) {
            tracing::warn!("{what}; if you save this and reboot, the node may be out of reach");
        }
        let is_action = self.map.is_action(register);
        if is_action {
            // Clears the line of older acknowledgements, which would pass for this one's.
            self.fetch(register.offset(), 1).await?;
        }
        if let (true, &[value @ 1..=u8::MAX]) =
            (register.offset() == self.map.reboot_offset(), data)
        {
            let is_acknowledged = Lookout::new(self).reboot(value).await?;
            return Ok((
                data.into(),
                if is_acknowledged { Proof::Acknowledged } else { Proof::Restarted },
            ));
        }
        let mut doubt = None;
        for (index, part) in data.chunks(TRANSFER).enumerate() {
            let command = Command::Write {
                offset: register.offset() + (index * TRANSFER) as u16,
                data: part.into(),
            };
            match self
                .run(command, if is_action { Attempts::NeverRepeat } else { Attempts::Usual }, None)
                .await
            {
                Ok(_) => {}
                Err(error @ Error::OutcomeUnknown(_)) if !is_action => doubt = Some(error),
                Err(error) if index == 0 => return Err(error),
                Err(error) => {
                    return Err(Error::OutcomeUnknown(format!(
                        "{} bytes were sent, and then: {error}",
                        index * TRANSFER
                    )));
                }
            }
        }
        if is_action {
            return Ok((data.into(), Proof::Acknowledged));
        }
        let found = self.fetch(register.offset(), data.len()).await.map_err(Error::unconfirmed)?;
        let (value, wanted) = (register.decode(&found)?, register.decode(data)?);
        match doubt {
            // Padding, and whatever follows the end of a string, may differ.
            _ if found == data || (value == wanted && !value.is_null()) => {
                Ok((found, Proof::ReadBack))
            }
            Some(error) => Err(error),
            None => Err(Error::Different(format!(
                "the node holds {value}, not {wanted}; the register may be read-only"
            ))),
        }
    }

    pub(crate) fn prepare_write(
        &self,
        register: &str,
        value: &str,
        safety: Safety,
    ) -> Result<(Register, Vec<u8>)> {
        let register = self.map.resolve(register)?;
        let data = register.encode(value)?;
        self.guard_hidden_action(&register, safety)?;
        Ok((register, data))
    }

    pub(crate) fn guard_hidden_action(&self, register: &Register, safety: Safety) -> Result<()> {
        if self.map.is_action(register) && !self.map.is_only_action(register) {
            safety.guard(
                "this also writes a register that sets something off, so it cannot be read back",
            )?;
        }
        Ok(())
    }

    /// Writes a range of registers, and confirms it as [`write`](Self::write) does. Past 240 bytes
    /// that takes several requests.
    ///
    /// # Errors
    /// As for `write`. A range that is empty or runs past `0xffff` is [`Error::Input`].
    pub async fn write_bytes(&self, offset: u16, data: &[u8], safety: Safety) -> Result<()> {
        let register = self.map.resolve(&format!("{offset:#x}:u8[{}]", data.len()))?;
        self.guard_hidden_action(&register, safety)?;
        self.write_register(&register, data).await.map(drop)
    }

    pub(crate) async fn fetch(&self, offset: u16, len: usize) -> Result<Vec<u8>> {
        self.fetch_with(|offset, len| Command::Read { offset, len }, offset, len).await
    }

    async fn fetch_with(
        &self,
        read: fn(u16, u8) -> Command,
        offset: u16,
        len: usize,
    ) -> Result<Vec<u8>> {
        let mut data = Vec::with_capacity(len);
        for size in part_sizes(len, TRANSFER) {
            data.extend(self.command(read(offset + data.len() as u16, size)).await?);
        }
        Ok(data)
    }

    pub(crate) async fn check_version(&self) -> Result<()> {
        match self.version {
            Some(_) => self.judge_version(self.fetch(VERSION, 2).await?),
            None => Ok(()),
        }
    }

    pub(crate) fn judge_version(&self, mut found: Vec<u8>) -> Result<()> {
        let Some(expected) = self.version.filter(|expected| found != expected.to_le_bytes()) else {
            return Ok(());
        };
        found.reverse();
        Err(Error::refused(
            None,
            format_args!(
                "the node's config version is 0x{}, not {expected:#06x}, so its registers may lie elsewhere",
                hex::encode(&found)
            ),
        ))
    }
}

/// Splits a read. Neighbours differ in size, so that a level 0 reply to one cannot pass for the next.
pub(crate) fn part_sizes(mut left: usize, largest: usize) -> impl Iterator<Item = u8> {
    [largest, largest - 8].into_iter().cycle().map_while(move |size| {
        let size = size.min(left);
        left -= size;
        (size > 0).then_some(size as u8)
    })
}

/// What is wrong with a value for a node's address or baud rate. Firmware takes it without a word.
fn unusable_bus_setting(
    register: &Register,
    map: &RegisterMap,
    data: &[u8],
) -> Option<&'static str> {
    let name = register.name().to_ascii_lowercase();
    match Caution::of(register, map)? {
        Caution::Address if name.ends_with("mac") && data == [Mac::BROADCAST.0] => {
            Some("ff is the address of every node at once")
        }
        Caution::Baud if name.contains("baud") && data.iter().all(|&byte| byte == 0) => {
            Some("no line runs at 0 baud")
        }
        _ => None,
    }
}
