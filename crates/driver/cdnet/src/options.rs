//! The options that an endpoint and the simulator have in common.

use wirestack_cdnet::Dialect;
use wirestack_plugin::{Options, Result};

/// The `dialect` option, unless that is `auto`.
pub(crate) fn dialect(options: &Options) -> Result<Option<Dialect>> {
    Ok(options.choice("dialect", &["auto", "v0", "v1", "v2"])?.parse().ok())
}

pub(crate) fn is_wrapped(options: &Options) -> Result<bool> {
    Ok(options.flag("wrapped")?
        || options.get("bridge").is_some_and(|kind| kind.eq_ignore_ascii_case("wrapped")))
}
