//! The sending half of port 0: a sliding window with go-back-N.

use std::{collections::VecDeque, time::Duration};

use wirestack_core::{Error, Result};

use crate::{Packet, Sequence, Ticket};

pub(crate) const CHECK: u8 = 0x00;
pub(crate) const SET: u8 = 0x20;
pub(crate) const REPORT: u8 = 0x40;
pub(crate) const OK: u8 = 0x80;
pub(crate) const NUMBERS: u8 = 0x7f;

/// The tuning of reliable delivery.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Delivery {
    window: usize,
    report_every: usize,
    reply_timeout: Duration,
    attempts: u32,
    pub(crate) max_message: usize,
}

impl Default for Delivery {
    fn default() -> Self {
        Self {
            window: 6,
            report_every: usize::MAX,
            reply_timeout: Duration::from_millis(80),
            attempts: 16,
            max_message: 1 << 20,
        }
    }
}

impl Delivery {
    /// How many packets may be unacknowledged, from 1 to 63. The default is 6.
    #[must_use]
    pub fn with_window(self, window: u8) -> Self {
        Self { window: window.clamp(1, 63).into(), ..self }
    }

    /// Also asks for a report on every so many packets. By default only the last of a burst asks,
    /// since on a bus without arbitration an earlier report would collide with the rest.
    #[must_use]
    pub fn with_report_every(self, packets: u8) -> Self {
        Self { report_every: packets.max(1).into(), ..self }
    }

    /// How long to wait for an answer once the last byte has left. The default is 80 ms. It should
    /// be longer than the peer takes to give up half a frame.
    #[must_use]
    pub fn with_reply_timeout(self, reply_timeout: Duration) -> Self {
        Self { reply_timeout: reply_timeout.min(wirestack_core::duration::MAX), ..self }
    }

    /// Another name for [`with_reply_timeout`](Self::with_reply_timeout).
    #[must_use]
    pub fn with_patience(self, patience: Duration) -> Self {
        self.with_reply_timeout(patience)
    }

    /// How many timeouts in a row, with no progress, end a delivery. The default is 16.
    #[must_use]
    pub fn with_attempts(self, attempts: u32) -> Self {
        Self { attempts: attempts.max(1), ..self }
    }

    /// The longest level 2 message, in either direction. The default is 1 MiB.
    #[must_use]
    pub fn with_max_message(self, bytes: usize) -> Self {
        Self { max_message: bytes, ..self }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
enum State {
    /// The peer has no number from us.
    #[default]
    Unset,
    Setting,
    Open,
    Checking,
}

pub(crate) enum Step {
    /// A request to the peer's port 0.
    Control(&'static [u8]),
    Data(Packet<'static>),
}

/// What is on its way to one peer.
#[derive(Debug, Default)]
pub(crate) struct Sender {
    state: State,
    /// From the oldest that is not acknowledged. The last packet of a message holds its ticket.
    queue: VecDeque<(Packet<'static>, Option<Ticket>)>,
    /// The number of the first in the queue.
    base: u8,
    /// How many of the queue have been sent since the last step back, and how many ever.
    sent: usize,
    ever_sent: usize,
    unreported: usize,
    timeouts: u32,
    pub(crate) deadline: Option<Duration>,
    pub(crate) finished: VecDeque<(Ticket, Result<()>)>,
}

impl Sender {
    pub(crate) fn backlog(&self) -> usize {
        self.queue.len()
    }

    pub(crate) fn push(&mut self, packet: Packet<'static>, ticket: Option<Ticket>) {
        self.queue.push_back((packet, ticket));
    }

    /// The next thing to send. The caller then says when it will have left, through `armed`.
    pub(crate) fn poll(&mut self, now: Duration, tuning: &Delivery) -> Option<Step> {
        if self.deadline.take_if(|deadline| *deadline <= now).is_some() {
            self.timeouts += 1;
            if self.timeouts >= tuning.attempts {
                self.fail(
                    || Error::Timeout(tuning.reply_timeout),
                    "the peer stopped acknowledging",
                );
            } else if self.state == State::Setting {
                self.state = State::Unset;
            } else {
                self.state = State::Checking;
                return Some(Step::Control(&[CHECK]));
            }
        }
        let (packet, _) = self.queue.get(self.sent)?;
        match self.state {
            State::Unset => {
                (self.state, self.base) = (State::Setting, 0);
                Some(Step::Control(&[SET, 0]))
            }
            State::Open if self.sent < tuning.window => {
                let number = self.base.wrapping_add(self.sent as u8) & NUMBERS;
                (self.sent, self.unreported) = (self.sent + 1, self.unreported + 1);
                self.ever_sent = self.ever_sent.max(self.sent);
                let report = self.sent == tuning.window.min(self.queue.len())
                    || self.unreported >= tuning.report_every;
                self.unreported = if report { 0 } else { self.unreported };
                let header = packet.header().numbered(Sequence { number, report });
                Some(Step::Data(Packet::new(
                    packet.src_mac(),
                    packet.dst_mac(),
                    header,
                    packet.data().to_vec(),
                )))
            }
            _ => None,
        }
    }

    pub(crate) fn armed(&mut self, line_free: Duration, tuning: &Delivery) {
        self.deadline = Some(line_free + tuning.reply_timeout);
    }

    /// Takes what the peer's port 0 says.
    pub(crate) fn hear(&mut self, data: &[u8]) {
        match (self.state, data) {
            (State::Setting, [OK]) => {
                (self.state, self.timeouts, self.deadline) = (State::Open, 0, None)
            }
            (State::Setting, &[status @ 0x81..=0xff]) => {
                self.fail(
                    || {
                        Error::refused(
                            u32::from(status & NUMBERS),
                            "the peer has no room for another sender",
                        )
                    },
                    "",
                );
            }
            (State::Checking, [OK, 0x80..=0xff]) => {
                self.fail(|| Error::damaged("the peer has restarted"), "the peer has restarted")
            }
            (State::Checking, &[OK, next]) if self.acknowledge(next) => {
                (self.state, self.sent, self.deadline) = (State::Open, 0, None)
            }
            (State::Open | State::Checking, &[REPORT, next])
                if self.acknowledge(next) && self.ever_sent == 0 =>
            {
                (self.state, self.deadline) = (State::Open, None);
            }
            _ => {}
        }
    }

    /// Releases the packets before `next`, unless that lies outside what was sent.
    fn acknowledge(&mut self, next: u8) -> bool {
        let count = usize::from(next.wrapping_sub(self.base) & NUMBERS);
        if count > self.ever_sent || next > NUMBERS {
            return false;
        }
        self.finished
            .extend(self.queue.drain(..count).filter_map(|(_, ticket)| Some((ticket?, Ok(())))));
        (self.base, self.sent, self.ever_sent) =
            (next, self.sent.saturating_sub(count), self.ever_sent - count);
        self.timeouts = if count > 0 { 0 } else { self.timeouts };
        true
    }

    /// Fails every message, so that none overtakes a lost one. The next begins with a new set.
    fn fail(&mut self, unsent: impl Fn() -> Error, cause: &str) {
        let mut finished = std::mem::take(&mut self.finished);
        for (index, (_, ticket)) in self.queue.iter().enumerate() {
            let error = || {
                if index < self.ever_sent { Error::OutcomeUnknown(cause.into()) } else { unsent() }
            };
            finished.extend(ticket.map(|ticket| (ticket, Err(error()))));
        }
        *self = Self { finished, ..Self::default() };
    }
}
