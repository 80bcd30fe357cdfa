//! Following a script from top to bottom, to see which block drives which at each line.

use wirestack_core::text::quoted;

use crate::{Link, Model, Opcode, Setup};

pub(crate) struct Claims<'a> {
    setup: &'a Setup,
    /// By the index of a block.
    is_enabled: Vec<bool>,
    was_claimed: Vec<bool>,
}

impl<'a> Claims<'a> {
    pub(crate) fn new(setup: &'a Setup) -> Self {
        Self {
            setup,
            is_enabled: setup.blocks.iter().map(|block| block.is_enabled).collect(),
            was_claimed: setup.blocks.iter().map(|block| block.was_claimed).collect(),
        }
    }

    /// Takes the next instruction, and says why it will not have its effect.
    pub(crate) fn follow(&mut self, opcode: Opcode, target: &Link) -> Option<String> {
        let index = self.setup.position(target)?;
        let name = |index: usize| quoted(self.setup.blocks[index].name());
        let claimer = self.setup.claimers(index).find(|&claimer| self.is_active(claimer));
        match opcode {
            Opcode::Enable | Opcode::Disable => {
                let output = self.setup.blocks[index].output().filter(|_| self.is_active(index));
                if let Some(released) = output.and_then(|link| self.setup.position(link)) {
                    self.was_claimed[released] = true;
                }
                self.is_enabled[index] = opcode == Opcode::Enable;
                None
            }
            Opcode::SetSetpoint | Opcode::SetPwm | Opcode::SetDigital => {
                self.was_claimed[index] = claimer.is_some();
                Some(format!(
                    "{} drives {}, so this setting has no effect; disable it first",
                    name(claimer?),
                    name(index)
                ))
            }
            Opcode::WaitSetpoint | Opcode::WaitSetpointAbove | Opcode::WaitSetpointBelow
                if claimer.is_none() && self.was_claimed[index] =>
            {
                let former = self.setup.claimers(index).next().map_or("its claimer".into(), name);
                Some(format!(
                    "{} is off, since {former} has let go of it; give it a setting first",
                    name(index)
                ))
            }
            _ => None,
        }
    }

    fn is_active(&self, claimer: usize) -> bool {
        let model = &self.setup.blocks[claimer].model;
        self.is_enabled[claimer]
            && !matches!(model, Model::Profile { points, .. } if points.is_empty())
    }
}
