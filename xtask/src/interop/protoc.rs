//! Our `.proto` files against Google's compiler.

use anyhow::Result;

use super::apt;
use crate::{
    proto::Sources,
    shell::{Run, command},
};

pub(super) fn run() -> Result<()> {
    apt("protoc", "protobuf-compiler")?;
    apt("/usr/include/google/protobuf/descriptor.proto", "libprotobuf-dev")?;
    let output = tempfile::NamedTempFile::new()?;
    for Sources { folders, files } in Sources::both()? {
        let mut protoc = command("protoc", "--fatal_warnings -o");
        protoc.arg(output.path());
        for folder in &folders {
            protoc.arg("-I").arg(folder);
        }
        protoc.args(&files).read()?;
        eprintln!("ok: protoc accepts all {} files of {}", files.len(), folders[0].display());
    }
    Ok(())
}
