//! What a soak test finds.

use std::{collections::BTreeMap, fmt};

use wirestack_transport::{FaultKind, Injected};

/// Something that should never happen.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Fault {
    /// A read gave a value that its cell had held, but not during the call.
    OldValue,
    /// A read gave the value of another cell.
    OtherValue,
    /// A read gave a value that no cell ever held.
    AlteredValue,
    /// A write or an action was confirmed, and the device had not carried it out.
    FalseConfirmation,
    /// An error's kind said that nothing was changed, and the device carried out the call.
    FalseDenial,
    /// A write failed as `different`, while the device held its value.
    FalseDifference,
    /// A read failed with a kind that only a write can have.
    WrongKind,
    /// An action was carried out twice.
    DoneTwice,
    /// A call did not end within 1,800 timeouts.
    Hang,
    /// After the faults had ended, a slot was still taken or a read failed.
    Leak,
}

/// One fault, with what the line did around that time.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Incident {
    /// What went wrong.
    pub fault: Fault,
    /// The index of the cell, or `None` for an action.
    pub cell: Option<usize>,
    /// For a false confirmation, whether the cell had held the same value earlier.
    pub is_repeated_value: bool,
    /// What the line did during the call, and to writes that could still be on their way at its start.
    pub injected: Vec<Injected>,
}

impl Incident {
    /// The writes that the line hit with this kind of fault.
    pub fn hits(&self, kind: FaultKind) -> impl Iterator<Item = &Injected> {
        self.injected.iter().filter(move |injected| injected.kind == kind)
    }

    /// Whether the line hit any write with this kind of fault.
    pub fn had(&self, kind: FaultKind) -> bool {
        self.hits(kind).next().is_some()
    }
}

/// So many failures in a row are not the line's doing.
const FUTILE_CALLS: u64 = 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum CallKind {
    Read,
    Write,
    Action,
}

/// The counts of some episodes. Its `Display` form is a few lines for people.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Report {
    calls: u64,
    succeeded: u64,
    /// For each kind, the calls that came to an end, and those of them that succeeded.
    by_kind: BTreeMap<CallKind, (u64, u64)>,
    /// By excuse and fault.
    faults: BTreeMap<(Option<&'static str>, Fault), u64>,
    first_failure: Option<(u64, String)>,
}

impl Report {
    /// Whether every fault has an excuse, most calls succeeded, and no kind of call always failed. A
    /// client that fails every write makes no mistakes in writing either.
    pub fn passed(&self) -> bool {
        self.first_failure.is_none()
            && self.succeeded * 2 > self.calls
            && self.futile_kinds().next().is_none()
    }

    fn futile_kinds(&self) -> impl Iterator<Item = CallKind> {
        let is_futile = |&(ended, succeeded)| ended >= FUTILE_CALLS && succeeded == 0;
        self.by_kind.iter().filter(move |(_, counts)| is_futile(*counts)).map(|(kind, _)| *kind)
    }

    /// How many reads, writes and actions were made.
    pub fn calls(&self) -> u64 {
        self.calls
    }

    /// How many of them succeeded.
    pub fn succeeded(&self) -> u64 {
        self.succeeded
    }

    /// How often a fault was found that has no excuse.
    pub fn unexcused(&self, fault: Fault) -> u64 {
        self.faults.get(&(None, fault)).copied().unwrap_or(0)
    }

    /// The seed of the first episode that had such a fault.
    pub fn failing_seed(&self) -> Option<u64> {
        self.first_failure.as_ref().map(|(seed, _)| *seed)
    }

    pub(crate) fn count_call(&mut self, kind: CallKind, has_succeeded: bool) {
        self.calls += 1;
        self.succeeded += u64::from(has_succeeded);
        self.count_kind(kind, (1, has_succeeded.into()));
    }

    pub(crate) fn count_unfinished_call(&mut self) {
        self.calls += 1;
    }

    fn count_kind(&mut self, kind: CallKind, (ended, succeeded): (u64, u64)) {
        let counts = self.by_kind.entry(kind).or_default();
        *counts = (counts.0 + ended, counts.1 + succeeded);
    }

    pub(crate) fn count_fault(
        &mut self,
        fault: Fault,
        excuse: Option<&'static str>,
        seed: u64,
        detail: &str,
    ) {
        *self.faults.entry((excuse, fault)).or_default() += 1;
        if excuse.is_none() {
            self.first_failure.get_or_insert_with(|| (seed, format!("{fault:?}: {detail}")));
        }
    }

    pub(crate) fn add(&mut self, other: Self) {
        self.calls += other.calls;
        self.succeeded += other.succeeded;
        for (kind, counts) in other.by_kind {
            self.count_kind(kind, counts);
        }
        for (key, count) in other.faults {
            *self.faults.entry(key).or_default() += count;
        }
        self.first_failure = self.first_failure.take().or(other.first_failure);
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let unexcused = self.faults.iter().filter(|((excuse, _), _)| excuse.is_none());
        let unexcused: u64 = unexcused.map(|(_, count)| count).sum();
        write!(f, "{} calls, {} succeeded, {unexcused} faults", self.calls, self.succeeded)?;
        for ((excuse, fault), count) in &self.faults {
            write!(f, "\n  {count:>7} {fault:?}")?;
            if let Some(excuse) = excuse {
                write!(f, ", apart: {excuse}")?;
            }
        }
        for kind in self.futile_kinds() {
            write!(f, "\n  no call of the kind {kind:?} succeeded, so those were not tested")?;
        }
        match &self.first_failure {
            Some((seed, detail)) => write!(f, "\n  the first, with seed {seed}: {detail}"),
            None => Ok(()),
        }
    }
}
