//! The owner's settings on disk, and the lock that makes one program their keeper.

use std::{
    env,
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use wirestack_core::{Error, Result};
use wirestack_plugin::files;

use super::{Mode, recipe::Saved};

const VERSION: u64 = 1;

/// What a journal holds.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Entry {
    version: u64,
    pub(super) serial: String,
    pub(super) mode: Mode,
    pub(super) until: Timestamp,
    pub(super) process: u32,
    pub(super) saved: Saved,
}

impl Entry {
    pub(super) fn new(serial: String, mode: Mode, until: Timestamp, saved: Saved) -> Self {
        Self { version: VERSION, serial, mode, until, process: std::process::id(), saved }
    }

    pub(super) fn is_same_order(&self, other: &Self) -> bool {
        (self.process, self.until) == (other.process, other.until)
    }

    fn parse(source: &str) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u64,
        }
        let unreadable = |error| Error::input(format!("this is not a battery journal: {error}"));
        match serde_json::from_str::<Versioned>(source).map_err(unreadable)?.version {
            VERSION => serde_json::from_str(source).map_err(unreadable),
            other => Err(Error::input(format!(
                "the journal has version {other}, and this release reads {VERSION}"
            ))),
        }
    }
}

/// The place of one inverter's journal. The file exists exactly while something is to be handed back.
#[derive(Debug, Clone)]
pub(super) struct Journal(pub(super) PathBuf);

/// The right to a journal. The system takes it away from a program that ends, however that happens.
#[derive(Debug)]
pub(super) struct Lock {
    _file: File,
}

fn state_folder() -> Option<PathBuf> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let of_user = || {
        variable("XDG_STATE_HOME")
            .or_else(|| variable("LOCALAPPDATA"))
            .or_else(|| Some(env::home_dir()?.join(".local/state")))
    };
    // systemd sets the first for a service with a `StateDirectory`.
    variable("STATE_DIRECTORY").or_else(|| Some(of_user()?.join("wirestack")))
}

fn failed(path: &Path, error: &io::Error) -> Error {
    Error::input(format!("cannot use {}: {error}", path.display()))
}

impl Journal {
    /// The usual place for the inverter with this serial number.
    pub(super) fn usual(serial: &str) -> Result<Self> {
        let folder = state_folder()
            .ok_or_else(|| Error::input("there is no state folder; name a journal"))?;
        let name = serial.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        Ok(Self(folder.join(format!("rct-{name}.json"))))
    }

    /// Whether the usual folder has a journal of any inverter.
    pub(super) fn has_any_usual() -> bool {
        let is_journal = |name: &str| name.starts_with("rct-") && name.ends_with(".json");
        let files = state_folder().and_then(|folder| fs::read_dir(folder).ok());
        files
            .into_iter()
            .flatten()
            .flatten()
            .any(|file| is_journal(&file.file_name().to_string_lossy()))
    }

    fn beside(&self, suffix: &str) -> PathBuf {
        self.0.with_added_extension(suffix)
    }

    /// Takes the lock, unless another program has it. It is a file of its own, since a journal is
    /// replaced and removed.
    pub(super) fn try_lock(&self) -> Result<Option<Lock>> {
        let path = self.beside("lock");
        let open = || {
            fs::create_dir_all(path.parent().unwrap_or(&path))?;
            File::options().create(true).append(true).open(&path)
        };
        let file = open().map_err(|error| failed(&path, &error))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Lock { _file: file })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(failed(&path, &error)),
        }
    }

    /// The entry, if there is one. It fails if that is of another inverter.
    pub(super) fn read(&self, serial: &str) -> Result<Option<Entry>> {
        let entry = match files::parse(&self.0, Entry::parse) {
            Err(_) if matches!(self.0.try_exists(), Ok(false)) => return Ok(None),
            entry => entry?,
        };
        if entry.serial != serial {
            let message =
                format!("this is the journal of inverter {}, not of {serial}", entry.serial);
            return Err(Error::input(message).at(self.0.display()));
        }
        Ok(Some(entry))
    }

    /// It returns once the entry would survive a power cut.
    pub(super) fn write(&self, _: &Lock, entry: &Entry) -> Result<()> {
        let _ = fs::remove_file(self.beside("stop"));
        files::write(&self.0, &serde_json::to_vec_pretty(entry).map_err(Error::input)?)
    }

    pub(super) fn remove(&self, _: &Lock) -> Result<()> {
        let _ = fs::remove_file(self.beside("stop"));
        match fs::remove_file(&self.0) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(failed(&self.0, &error)),
            _ => Ok(()),
        }
    }

    /// Asks the program that has the lock to hand back. The request stands until that is done.
    pub(super) fn request_stop(&self) -> Result<()> {
        let path = self.beside("stop");
        fs::write(&path, "").map_err(|error| failed(&path, &error))
    }

    pub(super) fn is_stop_requested(&self) -> bool {
        self.beside("stop").exists()
    }
}
