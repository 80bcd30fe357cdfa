//! Finding the mistakes that a controller would meet only while it runs.

use std::{collections::BTreeMap, ops::Range};

use wirestack_core::text::{self, quoted};

use crate::{
    Argument, Diagnostic, Kind, Link, Name, Opcode, Script, Setup, Timestamp, Value, Variables,
    claims::Claims, script::Statement,
};

/// A controller counts the time on an instruction as 32 bits of milliseconds.
const LONGEST_WAIT: u32 = u32::MAX / 1000;
/// No wort gets this hot, so the author probably meant Fahrenheit.
const HOTTEST_CELSIUS: f64 = 120.0;
const ABSOLUTE_ZERO: f64 = -273.15;

/// What a script is checked against.
#[derive(Debug, Clone, Default)]
pub struct Context<'a> {
    setup: Option<&'a Setup>,
    variables: Variables,
    now: Option<Timestamp>,
}

impl<'a> Context<'a> {
    /// Nothing: the script is checked alone.
    pub fn new() -> Self {
        Self::default()
    }

    /// The blocks of a controller. With them, a variable that is not given counts as undefined.
    #[must_use]
    pub fn with_setup(self, setup: &'a Setup) -> Self {
        Self { setup: Some(setup), ..self }
    }

    /// The variables that the script will see.
    #[must_use]
    pub fn with_variables(self, variables: Variables) -> Self {
        Self { variables, ..self }
    }

    /// The present time. With it, a time in the past gets a warning.
    #[must_use]
    pub fn with_now(self, now: Timestamp) -> Self {
        Self { now: Some(now), ..self }
    }
}

impl Script {
    /// Every error and warning, in the order of the text.
    pub fn check(&self, context: &Context<'_>) -> Vec<Diagnostic> {
        let mut checker = Checker {
            context,
            found: self.errors.clone(),
            first_uses: BTreeMap::new(),
            claims: context.setup.map(Claims::new),
        };
        self.statements.iter().for_each(|statement| checker.statement(statement));

        let opcode = |statement: &&Statement| statement.parsed.instruction.opcode();
        let mut rest =
            self.statements.iter().skip_while(|statement| opcode(statement) != Opcode::Restart);
        if let (Some(restart), Some(next)) =
            (rest.next(), rest.find(|statement| opcode(statement) != Opcode::Comment))
        {
            let message = format!(
                "this is unreachable after the RESTART on line {}; only a skip gets here",
                restart.line
            );
            checker.found.push(next.error(&next.parsed.name, message).into_warning());
        }
        checker.found.sort_by_key(|found| (found.line(), found.column()));
        checker.found
    }
}

struct Checker<'a> {
    context: &'a Context<'a>,
    found: Vec<Diagnostic>,
    first_uses: BTreeMap<Name, (Kind, usize)>,
    claims: Option<Claims<'a>>,
}

impl Checker<'_> {
    fn statement(&mut self, statement: &Statement) {
        let opcode = statement.parsed.instruction.opcode();
        let mut temperatures = Vec::new();
        let mut target = None;
        for (argument, kind, span) in statement.arguments() {
            let value = match argument {
                Argument::Value(value) => value,
                Argument::Variable(name) => match self.variable(statement, &name, kind, span) {
                    Some(value) => value,
                    None => continue,
                },
            };
            let mut doubt = value.warning();
            match (&value, self.context.setup) {
                (Value::Link(link), Some(setup)) => {
                    let fault = bad_target(setup, link, opcode);
                    self.found.extend(fault.map(|fault| statement.error(span, fault)));
                    let claim = self.claims.as_mut().and_then(|claims| claims.follow(opcode, link));
                    doubt = doubt.or(claim);
                    target = setup.find(link);
                }
                (Value::Temperature(temperature), _) => temperatures.push((*temperature, span)),
                // Other analog actuators, such as an offset, are not in percent.
                (Value::Analog(duty), _)
                    if !(0.0..=100.0).contains(&duty.0)
                        && target.is_none_or(|block| block.type_name().ends_with("Pwm")) =>
                {
                    doubt = Some(format!("a duty is from 0 to 100 percent, and this is {duty}"));
                }
                (Value::Timestamp(time), _) if self.context.now.is_some_and(|now| *time < now) => {
                    doubt = Some(format!("{time} is in the past, so this does not wait"));
                }
                _ => {}
            }
            self.found.extend(doubt.map(|doubt| statement.error(span, doubt).into_warning()));
        }
        if let [(lower, span), (upper, _)] = temperatures[..]
            && lower.celsius() > upper.celsius()
        {
            self.found.push(
                statement.error(
                    span,
                    format!("`lower` ({lower}) is above `upper` ({upper}); swap them"),
                ),
            );
        }
    }

    /// Checks one use of a variable, and returns its value if that is known and of the right kind.
    fn variable(
        &mut self,
        statement: &Statement,
        name: &Name,
        kind: Kind,
        span: &Range<usize>,
    ) -> Option<Value> {
        let Context { setup, variables, .. } = self.context;
        if !self.first_uses.contains_key(name) {
            self.found.extend(
                name.warning().map(|warning| statement.error(span, warning).into_warning()),
            );
        }
        let (first_kind, first_line) =
            *self.first_uses.entry(name.clone()).or_insert((kind, statement.line));
        let fault = match variables.get(name) {
            _ if setup.is_some_and(|setup| !setup.supports_variables()) => {
                format!(
                    "`${name}`: variables are not supported on a Spark 2 or 3; write the value out"
                )
            }
            _ if first_kind != kind => format!(
                "`${name}` is used as two types: {kind} here, and {first_kind} on line {first_line}; use two variables"
            ),
            Some(value) if value.kind() == kind => return Some(value.clone()),
            Some(value) => format!(
                "`${name}` has the wrong type: it is the {} {}, but this argument takes a {kind}; give it another value",
                value.kind(),
                quoted(&value.to_string())
            ),
            None if setup.is_none() => return None,
            None => {
                match text::nearest(name.as_str(), variables.iter().map(|(name, _)| name.as_str()))
                    .first()
                {
                    Some(nearest) => {
                        format!("the variable `${name}` is undefined; did you mean `${nearest}`?")
                    }
                    None => format!(
                        "the variable `${name}` is undefined; define it as a {kind} in the Variables block"
                    ),
                }
            }
        };
        self.found.push(statement.error(span, fault));
        None
    }
}

fn bad_target(setup: &Setup, link: &Link, opcode: Opcode) -> Option<String> {
    let (role, name) = (opcode.role()?, link.to_string());
    let fitting =
        || setup.blocks().iter().filter(|block| block.can(role)).map(|block| block.name());
    let fault = match setup.find(link) {
        Some(block) if block.can(role) => return None,
        Some(block) => format!(
            "{} is the wrong kind of block: a {}, where {} needs {role}",
            quoted(&name),
            block.type_name(),
            opcode.name()
        ),
        None => format!("there is no block {}", quoted(&name)),
    };
    let some: Vec<_> = fitting().take(5).map(quoted).collect();
    Some(match text::nearest(&name, fitting()).first() {
        Some(nearest) => format!("{fault}; did you mean {}?", quoted(nearest)),
        None if some.is_empty() => format!("{fault}; no block is {role}"),
        None => format!("{fault}; blocks that fit include {}", some.join(", ")),
    })
}

impl Value {
    /// Why this, though legal, is probably not what was meant.
    pub fn warning(&self) -> Option<String> {
        match self {
            Self::Link(Link::Name(name)) if name.trim() != name => Some(format!(
                "the space inside the quotes is part of the name; did you mean {}?",
                quoted(name.trim())
            )),
            Self::Temperature(temperature) if temperature.celsius() > HOTTEST_CELSIUS => {
                Some(format!("{temperature} is far above boiling; check the unit"))
            }
            Self::Temperature(temperature) if temperature.celsius() < ABSOLUTE_ZERO => {
                Some(format!("{temperature} is below absolute zero"))
            }
            Self::Delta(delta) if delta.celsius() < 0.0 => {
                Some(format!("the precision {delta} is negative; no value comes that near"))
            }
            Self::Duration(duration) if duration.0 > LONGEST_WAIT => {
                Some("a controller can time 49 days at most; split the wait in two".into())
            }
            _ => None,
        }
    }
}
