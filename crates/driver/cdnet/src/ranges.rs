//! Reading many registers in few requests.
//!
//! A node copies a range with its control loop held off, so the values of one request are from one
//! moment. A gap inside one of the map's groups can always be read. Any other gap is tried, and
//! remembered as a barrier if the node refuses it.

use std::ops::Range;

use wirestack_cdnet::{Command, Register};
use wirestack_core::{Error, Result};

use crate::{
    Client, lock,
    protocol::Attempts,
    registers::{TRANSFER, VERSION},
};

/// After so many refusals in one round, the rest of it tries no further gap.
const MAX_REFUSALS: u32 = 2;

type Span = Range<usize>;

fn covers(outer: &Span, inner: &Span) -> bool {
    outer.start <= inner.start && inner.end <= outer.end
}

/// The ranges that must not be split: spans that overlap, or that share a group and fit one request.
fn units(mut spans: Vec<Span>, groups: &[Span]) -> Vec<Span> {
    spans.sort_by_key(|span| span.start);
    let mut units: Vec<Span> = Vec::new();
    for span in spans {
        if let Some(last) = units.last_mut() {
            let joined = last.start..last.end.max(span.end);
            let is_grouped =
                joined.len() <= TRANSFER && groups.iter().any(|group| covers(group, &joined));
            if span.start < last.end || is_grouped {
                *last = joined;
                continue;
            }
        }
        units.push(span);
    }
    units
}

/// The first request for `units`: how many of them it takes, and the untried gaps that it crosses.
fn first_request(
    units: &[Span],
    groups: &[Span],
    may_cross: impl Fn(&Span) -> bool,
) -> (usize, Vec<Span>) {
    let mut gaps = Vec::new();
    for (count, pair) in (1..).zip(units.windows(2)) {
        let gap = pair[0].end..pair[1].start;
        let is_safe = gap.is_empty() || groups.iter().any(|group| covers(group, &gap));
        if pair[1].end - units[0].start > TRANSFER || !(is_safe || may_cross(&gap)) {
            return (count, gaps);
        }
        gaps.extend((!is_safe).then_some(gap));
    }
    (units.len(), gaps)
}

impl Client {
    /// The bytes of each register, with one check of the version. It is `None` for a register that
    /// shares its fate with others, and has to be read alone to tell.
    pub(crate) async fn read_together(
        &self,
        registers: &[Register],
    ) -> Result<Vec<Option<Vec<u8>>>> {
        let peer = self.peer()?;
        let groups = self.map.read_groups();
        let version = self.version.map(|_| usize::from(VERSION)..usize::from(VERSION) + 2);
        let units =
            units(registers.iter().map(Register::span).chain(version.clone()).collect(), groups);
        let mut rest = &units[..];
        let mut refusals = 0;
        let mut found: Vec<(Span, Vec<u8>)> = Vec::new();
        while !rest.is_empty() {
            let (count, gaps) = first_request(rest, groups, |gap| {
                let blocks = |barrier: &Span| barrier.start < gap.end && gap.start < barrier.end;
                refusals < MAX_REFUSALS && !lock(&peer.barriers).iter().any(blocks)
            });
            let span = rest[0].start..rest[count - 1].end;
            match self.fetch(span.start as u16, span.len()).await {
                Ok(bytes) => found.push((span, bytes)),
                Err(error) if !self.is_about_range(&error, span.start as u16).await => {
                    return Err(error);
                }
                // The widest gap is the likeliest to hold something private.
                Err(_) => {
                    if let Some(gap) = gaps.into_iter().max_by_key(Range::len) {
                        lock(&peer.barriers).push(gap);
                        refusals += 1;
                        continue;
                    }
                }
            }
            rest = &rest[count..];
        }
        let bytes_of = |wanted: Span| {
            let (span, bytes) = found.iter().find(|(span, _)| covers(span, &wanted))?;
            Some(bytes[wanted.start - span.start..][..wanted.len()].to_vec())
        };
        match version.and_then(bytes_of) {
            Some(bytes) => self.judge_version(bytes)?,
            None => self.check_version().await?,
        }
        Ok(registers.iter().map(|register| bytes_of(register.span())).collect())
    }

    /// The bytes of each register, or the first error.
    pub(crate) async fn read_each(&self, registers: &[Register]) -> Result<Vec<Vec<u8>>> {
        let mut values = Vec::new();
        for (register, bytes) in registers.iter().zip(self.read_together(registers).await?) {
            values.push(match bytes {
                Some(bytes) => bytes,
                None => {
                    let alone = self.fetch(register.offset(), register.size()).await;
                    alone.map_err(|error| error.at(register.name()))?
                }
            });
        }
        Ok(values)
    }

    /// Whether a read failed for what it asked. Some firmware refuses by silence, and then still
    /// answers something else.
    async fn is_about_range(&self, error: &Error, offset: u16) -> bool {
        let one_byte = Command::Read { offset, len: 1 };
        match error {
            Error::Refused { .. } => true,
            Error::Timeout(_) => {
                self.identify_within(1).await.is_ok()
                    || self.run(one_byte, Attempts::One, Some(self.probe_timeout(1))).await.is_ok()
            }
            _ => false,
        }
    }
}
