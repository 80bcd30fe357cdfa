//! Our `.proto` files against Google's compiler.

use anyhow::Result;

use super::apt;
use crate::{
    proto,
    shell::{Run, command, root},
};

pub(super) fn run() -> Result<()> {
    apt("protoc", "protobuf-compiler")?;
    apt("/usr/include/google/protobuf/descriptor.proto", "libprotobuf-dev")?;
    let (output, sources) = (tempfile::NamedTempFile::new()?, proto::sources()?);
    command("protoc", "--fatal_warnings -I")
        .arg(root().join("proto"))
        .arg("-o")
        .arg(output.path())
        .args(&sources)
        .read()?;
    eprintln!("ok: protoc accepts all {} files", sources.len());
    Ok(())
}
