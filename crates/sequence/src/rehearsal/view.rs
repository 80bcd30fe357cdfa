//! The model as one sequence sees it.

use super::brewery::Brewery;
use crate::{Action, Blocks, Fault, Link, Model, Observation, Role, Timestamp, Variables};

pub(super) struct View<'a> {
    pub(super) brewery: &'a mut Brewery,
    /// The index of the sequence that is looking, unless that is the script.
    pub(super) other: Option<usize>,
}

impl Blocks for View<'_> {
    fn observe(&self, target: &Link, role: Role) -> Option<Observation> {
        let brewery = &*self.brewery;
        let index = brewery.setup.position(target)?;
        let block = Some(&brewery.setup.blocks[index]).filter(|block| block.can(role))?;
        let mut seen = Observation { is_enabled: block.is_enabled, ..Observation::default() };
        match &block.model {
            Model::Sensor(_) => seen.value = brewery.reading(Some(index)),
            Model::Setpoint { .. } => {
                let control = brewery.loops.iter().find(|control| control.setpoint == index)?;
                seen.value = brewery.reading(control.sensor);
                seen.setting = brewery.setting(control);
            }
            Model::Profile { start, points, .. } => {
                seen.end = points.last().map(|last| Timestamp(start.0.saturating_add(last.0.0)))
            }
            Model::Digital(state) => (seen.state, seen.desired_state) = (*state, *state),
            _ if brewery.own_block == Some(index) => seen.status = brewery.own_status,
            Model::Sequence { engine, .. } => seen.status = engine.status(),
            _ => {}
        }
        Some(seen)
    }

    fn act(&mut self, target: &Link, action: Action) {
        let brewery = &mut *self.brewery;
        let Some(index) = brewery.setup.position(target) else { return };
        let is_claimed = brewery.is_claimed(index);
        let block = &mut brewery.setup.blocks[index];
        if matches!(action, Action::Set(_) | Action::Switch(_)) {
            block.was_claimed = is_claimed;
        }
        match (action, &mut block.model) {
            (Action::Enable(on), _) => block.is_enabled = on,
            (Action::Set(new), Model::Setpoint { setting, .. }) => *setting = new,
            (Action::Switch(new), _) if !is_claimed => brewery.switch(index, new),
            (Action::StartProfile(now), Model::Profile { start, .. }) => *start = now,
            (Action::StartSequence, _) if brewery.own_block == Some(index) => {
                brewery.is_restart_asked = true
            }
            (Action::StartSequence, Model::Sequence { engine, .. }) => engine.skip_to(0),
            _ => {}
        }
        brewery.settle_claims();
    }

    fn variables(&self) -> Result<&Variables, Fault> {
        let Brewery { setup, variables: shared, variables_block, .. } = &*self.brewery;
        if !setup.supports_variables() {
            return Err(Fault::VariablesNotSupported);
        }
        let Some(Model::Sequence { variables, .. }) =
            self.other.map(|own| &setup.blocks[own].model)
        else {
            return Ok(shared);
        };
        let index = setup.position(variables).ok_or(Fault::UndefinedVariable)?;
        match &setup.blocks[index].model {
            _ if *variables_block == Some(index) => Ok(shared),
            Model::Variables(variables) => Ok(variables),
            _ => Err(Fault::UndefinedVariable),
        }
    }

    fn is_self(&self, target: &Link) -> bool {
        let own = self.other.or(self.brewery.own_block);
        own.is_some() && self.brewery.setup.position(target) == own
    }
}
