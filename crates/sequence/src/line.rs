//! The parser of one line.

use std::ops::Range;

use wirestack_core::text::{self, quoted};

use crate::{Argument, Instruction, Kind, Opcode};

/// The longest line, in bytes.
const MAX_LINE: usize = 4096;
const CURLY_QUOTES: [char; 5] = ['‘', '’', '“', '”', '„'];

/// An instruction, with the places in its line that it came from.
#[derive(Debug, Clone)]
pub(crate) struct Parsed {
    pub(crate) instruction: Instruction,
    pub(crate) name: Range<usize>,
    /// In the order of [`Opcode::parameters`].
    pub(crate) values: Vec<Range<usize>>,
}

/// By convention, what follows `"; "` in the message is the suggestion.
#[derive(Debug)]
pub(crate) struct Problem {
    pub(crate) span: Range<usize>,
    pub(crate) message: String,
}

/// A piece of a line that knows where it stands.
#[derive(Clone, Copy)]
struct Piece<'a> {
    text: &'a str,
    start: usize,
}

impl Piece<'_> {
    fn split_at(self, at: usize) -> (Self, Self) {
        let (head, tail) = self.text.split_at(at);
        (Self { text: head, start: self.start }, Self { text: tail, start: self.start + at })
    }

    /// Splits before the first character that is `wanted`, or at the end.
    fn split_before(self, wanted: impl Fn(char) -> bool) -> (Self, Self) {
        self.split_at(self.text.find(wanted).unwrap_or(self.text.len()))
    }

    fn after(self, mark: char) -> Option<Self> {
        self.text.starts_with(mark).then(|| self.split_at(mark.len_utf8()).1)
    }

    fn trim(self) -> Self {
        let rest = self.split_before(|c| !c.is_whitespace()).1;
        Self { text: rest.text.trim_end(), ..rest }
    }

    fn span(self) -> Range<usize> {
        self.start..self.start + self.text.len()
    }

    fn problem(self, message: impl ToString) -> Problem {
        Problem { span: self.span(), message: message.to_string() }
    }
}

pub(crate) fn parse(line: &str) -> Result<Parsed, Vec<Problem>> {
    let untrimmed = Piece { text: line, start: 0 };
    let whole = untrimmed.trim();
    if line.len() > MAX_LINE {
        return Err(vec![
            whole.problem(format!("the line is over the limit of {MAX_LINE} bytes; shorten it")),
        ]);
    }
    if let Some(text) = line.trim_start().strip_prefix('#') {
        let instruction = Instruction::Comment(text.trim_end_matches(['\r', '\n']).into());
        return Ok(Parsed { instruction, name: whole.span(), values: Vec::new() });
    }
    let (name, mut rest) = whole.split_before(char::is_whitespace);
    let opcode = match name.text.parse() {
        Ok(Opcode::Comment) => Err("COMMENT is not written out; start the line with `#`".into()),
        Ok(opcode) => Ok(opcode),
        Err(_) => Err(unknown_instruction(name.text)),
    }
    .map_err(|message| vec![name.problem(message)])?;

    let mut line = Arguments {
        opcode,
        found: opcode.parameters().iter().map(|_| None).collect(),
        problems: Vec::new(),
        is_muddled: false,
    };
    while !rest.trim().text.is_empty() {
        let (pair, tail) = next_pair(rest.trim());
        line.take(pair);
        rest = tail.after(',').unwrap_or(tail);
    }
    line.finish(name)
}

fn unknown_instruction(name: &str) -> String {
    let advice = match text::nearest(name, Opcode::ALL.iter().map(|opcode| opcode.name())).first() {
        Some(nearest) => format!("did you mean `{nearest}`?"),
        None => {
            "a line is an instruction such as `WAIT_DURATION duration=1h`, or a comment after `#`"
                .into()
        }
    };
    format!("unknown instruction {}; {advice}", quoted(name))
}

/// Splits off one `key=value`. A comma ends it, unless it is quoted or stands between digits.
fn next_pair(rest: Piece<'_>) -> (Piece<'_>, Piece<'_>) {
    let (mut closing, mut previous) = (None, ' ');
    for (at, c) in rest.text.char_indices() {
        let next_is_digit = || rest.text[at + 1..].starts_with(|c: char| c.is_ascii_digit());
        match closing {
            Some(quote)
                if c == quote || (CURLY_QUOTES.contains(&quote) && CURLY_QUOTES.contains(&c)) =>
            {
                closing = None
            }
            Some(_) => {}
            None if previous == '=' && (c == '\'' || c == '"' || CURLY_QUOTES.contains(&c)) => {
                closing = Some(c)
            }
            None if c == ',' && !(previous.is_ascii_digit() && next_is_digit()) => {
                return rest.split_at(at);
            }
            None => {}
        }
        if !c.is_whitespace() {
            previous = c;
        }
    }
    rest.split_at(rest.text.len())
}

struct Arguments {
    opcode: Opcode,
    /// For each parameter that was given: where, and its argument if that was sound.
    found: Vec<Option<(Range<usize>, Option<Argument>)>>,
    problems: Vec<Problem>,
    /// Whether a mistake may have hidden an argument, which should then not be called missing too.
    is_muddled: bool,
}

impl Arguments {
    fn usage(&self) -> String {
        let example = |(key, kind): &(&str, Kind)| {
            let value = match kind {
                Kind::Digital => "STATE_ACTIVE",
                Kind::Analog => "50",
                Kind::Temperature => "20C",
                Kind::Delta => "0.5dC",
                Kind::Timestamp => "2026-06-21T14:30:00Z",
                Kind::Duration => "1h30m",
                Kind::Link => "'Block name'",
            };
            format!(" {key}={value}")
        };
        let arguments: Vec<_> = self.opcode.parameters().iter().map(example).collect();
        format!("write it like `{}{}`", self.opcode.name(), arguments.join(","))
    }

    fn muddle(&mut self, problem: Problem) {
        self.is_muddled = true;
        self.problems.push(problem);
    }

    fn take(&mut self, pair: Piece<'_>) {
        let (key, value) = pair.split_before(|c| c == '=');
        let key = key.trim();
        let Some(value) = value.after('=').map(Piece::trim) else {
            return self.muddle(key.problem(match key.text {
                "" => "a comma too many; remove it".into(),
                text if text.starts_with('#') => INLINE_COMMENT.into(),
                text => format!(
                    "{} is not key=value; {}, with quotes around a name that has a comma",
                    quoted(text),
                    self.usage()
                ),
            }));
        };
        let parameters = self.opcode.parameters();
        let Some(index) =
            parameters.iter().position(|(name, _)| name.eq_ignore_ascii_case(key.text))
        else {
            let nearest = text::nearest(key.text, parameters.iter().map(|(name, _)| *name));
            let advice = nearest
                .first()
                .map_or_else(|| self.usage(), |name| format!("did you mean `{name}`?"));
            self.is_muddled |= !nearest.is_empty();
            return self.problems.push(key.problem(format!(
                "unknown argument {} for {}; {advice}",
                quoted(key.text),
                self.opcode.name()
            )));
        };
        if self.found[index].is_some() {
            return self.problems.push(
                key.problem(format!("the argument {} is repeated; remove one", quoted(key.text))),
            );
        }
        let argument = match unquote(value) {
            Ok(text) => argument(text, parameters[index].1)
                .map_err(|error| self.problems.push(value.problem(error)))
                .ok(),
            Err(problem) => {
                self.muddle(problem);
                None
            }
        };
        self.found[index] = Some((value.span(), argument));
    }

    fn finish(mut self, name: Piece<'_>) -> Result<Parsed, Vec<Problem>> {
        for ((key, _), found) in self.opcode.parameters().iter().zip(&self.found) {
            if found.is_none() && !self.is_muddled {
                self.problems
                    .push(name.problem(format!("missing argument `{key}`; {}", self.usage())));
            }
        }
        let (values, arguments): (Vec<_>, Vec<_>) = self.found.into_iter().flatten().unzip();
        match self.opcode.with(arguments.into_iter().flatten()) {
            Some(instruction) if self.problems.is_empty() => {
                Ok(Parsed { instruction, name: name.span(), values })
            }
            _ => Err(self.problems),
        }
    }
}

const INLINE_COMMENT: &str = "a comment cannot follow an instruction; give it a line of its own";
const MISSING_COMMA: &str = "a comma is missing between arguments; write `key=value, key=value`";

fn unquote(value: Piece<'_>) -> Result<&str, Problem> {
    if value.text.contains(CURLY_QUOTES) {
        return Err(value
            .problem("curly quotes, as a word processor makes them; use the straight quote `'`"));
    }
    let Some((quote, inside)) =
        ['\'', '"'].into_iter().find_map(|quote| Some((quote, value.after(quote)?)))
    else {
        return match value.text {
            "" => Err(value.problem("the value is missing; write one after the `=`")),
            text if text.contains('#') => {
                Err(value.split_before(|c| c == '#').1.problem(INLINE_COMMENT))
            }
            text if text.contains('=') => Err(value.problem(MISSING_COMMA)),
            text if text.contains(['\'', '"']) => {
                Err(value.problem("a quote was never opened; put one on each side of the name"))
            }
            text => Ok(text),
        };
    };
    let (text, rest) = inside.split_before(|c| c == quote);
    match rest.after(quote).map(Piece::trim) {
        None => {
            Err(value.problem(format!("the quote is never closed; end the name with `{quote}`")))
        }
        Some(rest) if rest.text.starts_with('#') => Err(rest.problem(INLINE_COMMENT)),
        Some(rest) if !rest.text.is_empty() => Err(rest.problem(MISSING_COMMA)),
        Some(_) => Ok(text.text),
    }
}

fn argument(text: &str, kind: Kind) -> wirestack_core::Result<Argument> {
    match text.trim().strip_prefix('$') {
        Some(name) => name.parse().map(Argument::Variable),
        None => kind.parse(text).map(Argument::Value),
    }
}
