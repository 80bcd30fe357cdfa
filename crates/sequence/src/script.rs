//! A whole script.

use std::ops::Range;

use wirestack_core::{Error, Result};

use crate::{
    Argument, Diagnostic, Instruction, Kind, Name, TempUnit, Value,
    line::{self, Parsed},
};

/// A controller counts instructions in 16 bits.
const MAX_INSTRUCTIONS: usize = u16::MAX as usize;
/// Past this many errors, the file is no script.
const MAX_ERRORS: usize = 1000;

/// What could be understood of a text, together with its mistakes.
#[derive(Debug, Clone, Default)]
pub struct Script {
    pub(crate) statements: Vec<Statement>,
    pub(crate) errors: Vec<Diagnostic>,
}

#[derive(Debug, Clone)]
pub(crate) struct Statement {
    pub(crate) parsed: Parsed,
    pub(crate) line: usize,
    source: String,
}

impl Statement {
    pub(crate) fn error(&self, span: &Range<usize>, message: impl ToString) -> Diagnostic {
        Diagnostic::error(self.line, &self.source, span.clone(), &message.to_string())
    }

    /// Each argument with its kind and its place.
    pub(crate) fn arguments(&self) -> impl Iterator<Item = (Argument, Kind, &Range<usize>)> {
        let Parsed { instruction, values, .. } = &self.parsed;
        let kinds = instruction.opcode().parameters().iter().map(|(_, kind)| *kind);
        instruction
            .arguments()
            .into_iter()
            .zip(kinds)
            .zip(values)
            .map(|((argument, kind), span)| (argument, kind, span))
    }
}

impl Script {
    /// Reads a script. Blank lines, indentation and the case of keywords do not matter.
    pub fn parse(text: &str) -> Self {
        let mut script = Self::default();
        let lines = (1..).zip(text.trim_start_matches('\u{feff}').lines().map(str::trim_end));
        for (line, source) in lines.filter(|(_, source)| !source.is_empty()) {
            let error = |span, message: &str| Diagnostic::error(line, source, span, message);
            if script.errors.len() >= MAX_ERRORS || script.statements.len() == MAX_INSTRUCTIONS {
                let limit = format!(
                    "the limit is {MAX_INSTRUCTIONS} instructions and {MAX_ERRORS} errors, so the rest was not read"
                );
                script.errors.push(error(0..source.len(), &limit));
                break;
            }
            match line::parse(source) {
                Ok(parsed) => {
                    script.statements.push(Statement { parsed, line, source: source.into() })
                }
                Err(problems) => script.errors.extend(
                    problems.into_iter().map(|problem| error(problem.span, &problem.message)),
                ),
            }
        }
        script
    }

    /// The mistakes of syntax. [`check`](Self::check) finds more.
    pub fn errors(&self) -> &[Diagnostic] {
        &self.errors
    }

    /// The instructions. It fails if any line had a mistake, since half a script must never run.
    pub fn instructions(&self) -> Result<Vec<Instruction>> {
        match self.errors.first() {
            Some(error) => Err(Error::input(error)),
            None => Ok(self
                .statements
                .iter()
                .map(|statement| statement.parsed.instruction.clone())
                .collect()),
        }
    }

    /// The script in the official form: in Fahrenheit if it is written all in that, or else in Celsius.
    pub fn format(&self) -> Result<String> {
        let mut units = self
            .statements
            .iter()
            .flat_map(Statement::arguments)
            .filter_map(|(argument, ..)| argument.value()?.unit());
        self.format_in(if units.all(|unit| unit == TempUnit::Fahrenheit) {
            TempUnit::Fahrenheit
        } else {
            TempUnit::Celsius
        })
    }

    /// The script in the official form. Only a temperature that has to be converted is rounded.
    pub fn format_in(&self, unit: TempUnit) -> Result<String> {
        let convert = |value: Value| {
            if value.unit().is_some_and(|own| own != unit) { value.rounded(unit) } else { value }
        };
        Ok(self
            .instructions()?
            .iter()
            .map(|instruction| format!("{}\n", instruction.map_values(convert)))
            .collect())
    }

    /// The line of the text that the instruction at `index` stands on.
    pub fn line_of(&self, index: usize) -> Option<usize> {
        self.statements.get(index).map(|statement| statement.line)
    }

    /// The kind that the script first uses a variable as, if it uses it.
    pub fn kind_of(&self, name: &Name) -> Option<Kind> {
        let mut arguments = self.statements.iter().flat_map(Statement::arguments);
        arguments
            .find(|(argument, ..)| matches!(argument, Argument::Variable(used) if used == name))
            .map(|(_, kind, _)| kind)
    }
}
