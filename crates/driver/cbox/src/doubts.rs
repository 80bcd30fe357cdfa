//! What a controller accepts, though its owner would probably want to be told.

use wirestack_cbox::sequence::{Temperature, Value};
use wirestack_core::{Error, text::quoted};

use crate::{Block, Client};

/// Why the value at `path`, which has just been written, looks like a mistake.
pub(crate) async fn about_field(client: &Client, block: &Block, path: &str) -> Option<String> {
    let json = block.json();
    let field = json.pointer(&format!("/data/{path}"))?;
    if let Some(unit) = field["unit"].as_str() {
        return Value::Temperature(Temperature::new(field["value"].as_f64()?, unit.parse().ok()?))
            .warning();
    }
    let (wanted, name) = (field["type"].as_str()?, field["id"].as_str()?);
    let target = match client.read(name).await {
        Ok(target) => target,
        Err(Error::Input(_) | Error::Refused { .. }) => {
            return Some(format!("there is no block {}", quoted(name)));
        }
        Err(_) => return None,
    };
    // Some links take any block, and some an interface that the schema gives to none.
    let types = block.translator.schema().blocks().iter();
    let fitting: Vec<_> = types
        .filter(|info| info.name() == wanted || info.interfaces().iter().any(|own| own == wanted))
        .map(|info| info.number())
        .collect();
    (!fitting.is_empty() && !fitting.contains(&target.payload.kind())).then(|| {
        format!("{} is a {}, where a {wanted} is needed", quoted(name), target.type_name())
    })
}
