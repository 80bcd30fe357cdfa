//! Reading and writing users' files. Every error names the file.

use std::{
    fs,
    io::{self, Read, Write},
    path::Path,
};

use wirestack_core::text;

use crate::{Error, Result};

/// The largest file that is read whole.
pub const MAX_SIZE: u64 = 64 << 20;

/// Opens a file, or standard input for `-`.
pub fn open(path: &Path) -> Result<Box<dyn Read>> {
    if path == Path::new("-") {
        return Ok(Box::new(io::stdin()));
    }
    Ok(Box::new(fs::File::open(path).map_err(|error| unreadable(path, &error))?))
}

/// The error for a file that cannot be read.
pub fn unreadable(path: &Path, error: &io::Error) -> Error {
    Error::input(format!("cannot read {}: {error}", path.display()))
}

/// Reads a file of up to [`MAX_SIZE`], or standard input for `-`.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    open(path)?
        .take(MAX_SIZE + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| unreadable(path, &error))?;
    if bytes.len() as u64 > MAX_SIZE {
        return Err(Error::input(format!(
            "{} is over the limit of {} MiB",
            path.display(),
            MAX_SIZE >> 20
        )));
    }
    Ok(bytes)
}

/// Reads a text file [however it was saved](text::decode), and parses it.
pub fn parse<T>(path: impl AsRef<Path>, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
    let path = path.as_ref();
    text::decode(&read(path)?)
        .and_then(|text| parse(&text))
        .map_err(|error| error.at(path.display()))
}

/// Replaces a file in one step, so that a crash leaves either the old content or the new.
pub fn write(path: &Path, content: &[u8]) -> Result<()> {
    let attempt = || {
        let existing = fs::metadata(path).ok();
        // A device or a pipe, such as /dev/stdout, must not be replaced.
        if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
            return fs::write(path, content);
        }
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.into());
        let folder = target
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty())
            .unwrap_or(Path::new("."));
        let mut file =
            tempfile::Builder::new().make_in(folder, |path| fs::File::create_new(path))?;
        if let Some(existing) = existing {
            file.as_file().set_permissions(existing.permissions())?;
        }
        file.write_all(content)?;
        file.as_file().sync_all()?;
        file.persist(&target)?;
        // The rename survives a power cut only once its folder is synced, which Windows cannot do.
        let _ = fs::File::open(folder).and_then(|folder| folder.sync_all());
        Ok(())
    };
    attempt().map_err(|error| Error::input(format!("cannot write {}: {error}", path.display())))
}
