//! Variables on the command line, and `wirestack sequence vars`.

use wirestack_cbox::sequence::{Context, Kind, Model, Name, Script, Value, Variables};
use wirestack_core::{
    Error, Result,
    text::{self, quoted},
};
use wirestack_plugin::{Json, Record, cli::Ui};

use super::{against::variables_of, controlling::lines};
use crate::{Client, doubts, now};

/// Reads `NAME=VALUE`. `expected` gives the kind that a bare number is to be read as.
pub(super) fn assignment(
    ui: &Ui,
    typed: &str,
    expected: impl Fn(&Name) -> Option<Kind>,
) -> Result<(Name, Value)> {
    let (name, typed) = typed
        .split_once('=')
        .ok_or_else(|| Error::input(format!("{} should be NAME=VALUE", quoted(typed))))?;
    let name: Name = name.trim().trim_start_matches('$').parse()?;
    name.warning().iter().for_each(|warning| ui.warn(warning));
    let is_now =
        ["now", "timestamp:now"].iter().any(|word| word.eq_ignore_ascii_case(typed.trim()));
    let value = match expected(&name) {
        kind if is_now && kind != Some(Kind::Link) => now().into(),
        kind => Value::infer(typed, kind)
            .map_err(|error| error.at(format_args!("variable `{name}`")))?,
    };
    let bare = doubts::bare_duration(typed).filter(|_| value.kind() == Kind::Duration);
    value
        .warning()
        .iter()
        .chain(&bare)
        .for_each(|warning| ui.warn(format_args!("`${name}`: {warning}")));
    Ok((name, value))
}

pub(super) async fn vars(
    ui: &Ui,
    client: &Client,
    block: &str,
    set: &[String],
    remove: &[String],
) -> Result<()> {
    let mut variables = client.variables(block).await?;
    let mut changes = Vec::new();
    for typed in set {
        let (name, value) = assignment(ui, typed, |name| variables.get(name).map(Value::kind))?;
        let similar = text::nearest(name.as_str(), variables.iter().map(|(name, _)| name.as_str()));
        if let (None, Some(similar)) = (variables.get(&name), similar.first()) {
            ui.warn(format_args!("`${name}` is a new variable, and `${similar}` keeps its value"));
        }
        changes.push((name, Some(value)));
    }
    for name in remove.iter().map(|name| Name::unchecked(name.trim_start_matches('$'))) {
        if variables.get(&name).is_none() {
            ui.warn(text::unknown(
                "variable",
                name.as_str(),
                variables.iter().map(|(name, _)| name.as_str()),
            ));
        }
        changes.push((name, None));
    }
    if let Some((_, (twice, _))) = changes
        .iter()
        .enumerate()
        .find(|(index, (name, _))| changes[..*index].iter().any(|(other, _)| other == name))
    {
        return Err(Error::input(format!(
            "the variable {} is given twice",
            text::quoted(twice.as_str())
        )));
    }
    if !changes.is_empty() {
        variables = client.set_variables(block, &changes, ui.safety()).await?;
        if let Err(error) = check_users(ui, client, &changes).await {
            ui.warn(format_args!("the sequences were not checked: {error}"));
        }
    }
    show_variables(
        ui,
        &variables,
        client.translator().await.map(|translator| translator.unit()).unwrap_or_default(),
    );
    Ok(())
}

/// Warns of the errors in each sequence that uses a changed variable.
async fn check_users(ui: &Ui, client: &Client, changes: &[(Name, Option<Value>)]) -> Result<()> {
    let setup = client.setup().await?;
    let sequences =
        setup.blocks().iter().filter(|block| matches!(block.model(), Model::Sequence { .. }));
    for name in sequences.map(|block| block.name()) {
        let script = Script::parse(&lines(&client.sequence(name).await?).join("\n"));
        if changes.iter().any(|(changed, _)| script.kind_of(changed).is_some()) {
            let context =
                Context::new().with_setup(&setup).with_variables(variables_of(&setup, name)?);
            if let Some(error) = script.check(&context).iter().find(|found| found.is_error()) {
                ui.warn(format_args!("{} will stop at {error}", text::quoted(name)));
            }
        }
    }
    Ok(())
}

fn show_variables(ui: &Ui, variables: &Variables, unit: crate::TempUnit) {
    let describe = |(name, value): (&Name, &Value)| {
        let bare: Json = match value {
            Value::Analog(number) => number.0.into(),
            Value::Temperature(temperature) => temperature.degrees(unit).into(),
            Value::Delta(delta) => delta.degrees(unit).into(),
            Value::Duration(seconds) => seconds.0.into(),
            other => other.to_string().into(),
        };
        Record::default()
            .with("name", name.as_str())
            .with("type", value.kind().name())
            .with("value", bare)
            .with("text", value.clone().rounded(unit).to_string())
    };
    match variables.iter().map(describe).collect::<Vec<_>>() {
        rows if rows.is_empty() => ui.note("there are no variables"),
        rows => ui.table(&["name", "type", "text"], &rows),
    }
}
