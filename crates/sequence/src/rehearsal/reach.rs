//! Which blocks matter to a script.

use std::collections::BTreeSet;

use super::{Event, Rehearsal};
use crate::{Argument, Instruction, Link, Model, Setup, Value, Variables};

/// The indexes of the blocks that the script leads to. `own` is that of its own block.
pub(super) fn reached(
    rehearsal: &Rehearsal,
    script: &[Instruction],
    own: Option<usize>,
) -> BTreeSet<usize> {
    let setup = &rehearsal.setup;
    let mut roots = [targets(script), linked(&rehearsal.variables)].concat();
    roots.extend(rehearsal.events.iter().filter_map(|(_, event)| match event {
        Event::Variable(_, Some(Value::Link(link))) | Event::Reading(link, _) => Some(link.clone()),
        _ => None,
    }));
    // Unless the script's own block is known, any of these could be the one that it replaces.
    let shared = rehearsal.variables_block.as_ref().filter(|_| own.is_some());
    let shared = shared.and_then(|link| setup.find(link));
    for block in setup.blocks.iter().filter(|block| block.is_enabled) {
        if let (Model::Sequence { variables, .. }, Some(shared)) = (&block.model, shared)
            && shared.is(variables)
        {
            roots.push(Link::Name(block.name().into()));
        }
    }
    reachable(setup, roots, own)
}

fn links(values: impl IntoIterator<Item = Value>) -> impl Iterator<Item = Link> {
    values
        .into_iter()
        .filter_map(|value| if let Value::Link(link) = value { Some(link) } else { None })
}

fn targets<'a>(script: impl IntoIterator<Item = &'a Instruction>) -> Vec<Link> {
    links(
        script
            .into_iter()
            .flat_map(Instruction::arguments)
            .filter_map(|argument: Argument| argument.value().cloned()),
    )
    .collect()
}

fn linked(variables: &Variables) -> Vec<Link> {
    links(variables.iter().map(|(_, value)| value.clone())).collect()
}

/// The blocks that can be reached from `pending` by following links.
fn reachable(setup: &Setup, mut pending: Vec<Link>, own: Option<usize>) -> BTreeSet<usize> {
    let mut found = BTreeSet::new();
    while let Some(link) = pending.pop() {
        let Some(index) = setup.position(&link).filter(|index| found.insert(*index)) else {
            continue;
        };
        match &setup.blocks[index].model {
            Model::Setpoint { sensor: link, .. } | Model::Profile { target: link, .. } => {
                pending.push(link.clone())
            }
            Model::Sequence { engine, variables } if own != Some(index) => {
                pending.extend(targets(engine.instructions().iter().flatten()));
                pending.push(variables.clone());
            }
            Model::Variables(variables) => pending.extend(linked(variables)),
            _ => {}
        }
    }
    found
}
