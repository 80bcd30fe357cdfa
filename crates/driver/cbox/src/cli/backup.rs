//! `wirestack cbox backup`

use std::path::{Path, PathBuf};

use wirestack_cbox::Backup;
use wirestack_core::{Result, text};
use wirestack_plugin::{Record, cli::Ui, files};

use crate::{Client, now};

pub(super) async fn backup(ui: &Ui, client: &Client, file: &Path) -> Result<()> {
    let backup = client.backup().await?;
    for block in backup.blocks().iter().filter(|block| block["data"]["bytes"].is_string()) {
        ui.warn(format_args!(
            "block {} is saved as bytes, which only wirestack can restore: {}",
            block["id"], block["data"]["error"]
        ));
    }
    if file == Path::new("-") {
        ui.raw(backup.to_string().as_bytes());
        return Ok(());
    }
    let earlier = keep_earlier(file, &backup)?;
    if let Some(earlier) = &earlier {
        ui.note(format_args!("the earlier file differs, and is kept as {}", earlier.display()));
    }
    files::write(file, backup.to_string().as_bytes())?;
    let (count, file) = (backup.blocks().len(), file.display().to_string());
    ui.emit(
        &Record::new("backup")
            .with("blocks", count)
            .with("file", file.as_str())
            .with("earlier", earlier.map(|path| path.display().to_string())),
        format_args!("saved {count} blocks to {file}"),
    );
    Ok(())
}

/// Copies the file that is about to be replaced, unless it has the same blocks. It may be the only
/// record of a controller that has since been emptied.
fn keep_earlier(file: &Path, new: &Backup) -> Result<Option<PathBuf>> {
    if !file.is_file() {
        return Ok(None);
    }
    let content = files::read(file)?;
    let old = text::decode(&content).and_then(|text| text.parse::<Backup>());
    if content.is_empty() || old.is_ok_and(|old| old.has_same_state(new)) {
        return Ok(None);
    }
    let copy = unused_name(&format!("{}-before", file.with_extension("").display()));
    files::write(&copy, &content)?;
    Ok(Some(copy))
}

/// The name of a file that does not exist yet: `stem`, the time, and `.json`.
pub(super) fn unused_name(stem: &str) -> PathBuf {
    let stem = format!("{stem}-{}", now().to_string().replace(':', ""));
    let numbered = (2..).map(|number: u32| format!("{stem}-{number}.json"));
    let mut names = std::iter::once(format!("{stem}.json")).chain(numbered);
    names.find(|name| !Path::new(name).exists()).unwrap_or_default().into()
}
