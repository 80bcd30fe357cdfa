//! Where a sequence stands after its script has been edited.

use crate::{Engine, Instruction, Opcode, TempUnit};

/// Where a sequence belongs in a new script. [`Engine::placement`] works it out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Placement {
    /// The firmware keeps the position and the timer by itself.
    Kept,
    /// The same place has this index. The sequence must be sent there, which clears its timer.
    Moved(usize),
    /// Other instructions come before it now, so it starts over.
    Lost,
}

type Line = Option<Instruction>;

fn opcode(line: &Line) -> Option<Opcode> {
    line.as_ref().map(Instruction::opcode)
}

/// The lines that are not comments, each with its index.
fn steps(script: &[Line]) -> impl Iterator<Item = (usize, &Line)> {
    script.iter().enumerate().filter(|(_, line)| opcode(line) != Some(Opcode::Comment))
}

impl Engine {
    /// Where this sequence belongs in a new script, in which `None` is an unknown opcode.
    ///
    /// Unlike [the firmware](Self::keeps_position), it does not count comments, and it leaves a
    /// finished sequence finished if the new script has the same opcodes.
    pub fn placement(&self, new: &[Option<Instruction>]) -> Placement {
        let old = self.instructions();
        let opcodes = |script| steps(script).map(|(_, line)| opcode(line));
        let Some(active) = old.get(self.index()) else {
            let shown = |script| {
                steps(script).map(|(_, line)| Some(line.as_ref()?.rounded(TempUnit::Celsius)))
            };
            // One that is switched off and gets other values is being made ready for another run.
            let is_same = match self.is_enabled() {
                true => opcodes(old).eq(opcodes(new)),
                false => shown(old).eq(shown(new)),
            };
            return if is_same { Placement::Moved(new.len()) } else { Placement::Lost };
        };
        if self.keeps_position(new) {
            let next = new.get(self.index()).and_then(opcode);
            let has_timer = next == opcode(active) || next == Some(Opcode::WaitDuration);
            return if has_timer { Placement::Kept } else { Placement::Moved(self.index()) };
        }
        let done: Vec<_> = opcodes(&old[..self.index()]).collect();
        if !opcodes(new).take(done.len()).eq(done.iter().copied()) {
            return Placement::Lost;
        }
        match steps(new).nth(done.len()) {
            // Nothing at all is left of the old script.
            Some((_, line)) if done.is_empty() && opcodes(old).next() != Some(opcode(line)) => {
                Placement::Lost
            }
            next => Placement::Moved(next.map_or(new.len(), |(index, _)| index)),
        }
    }
}
