//! Keeping apart replies that do not say which request they answer.
//!
//! A level 0 reply of v0 and v1 is *anonymous*: all that it shows is its length. If an earlier
//! request has timed out, or the line has copied a reply, such a reply could be taken for that of
//! a later read, and give the value of another register.
//!
//! A node answers in order, though. So before a request that an older reply would fit, we ask for
//! something whose reply looks different. Once that *fence* is answered, no older reply is left.

use wirestack_cdnet::{Command, Info};
use wirestack_core::{Error, Result};

use crate::{Client, Identity, exchange::Way, peer::State};

/// The read that stands in for a fence has an odd length from this one on, which registers seldom have.
const SHORTEST_FENCE_READ: u8 = 7;

/// The length of a reply's data, as far as its request tells.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum ReplyLength {
    Exactly(usize),
    Any,
}

impl ReplyLength {
    /// `command` is `None` for data whose meaning we do not know.
    pub(crate) fn of(command: Option<&Command>) -> Self {
        command.and_then(Command::reply_len).map_or(Self::Any, Self::Exactly)
    }
}

/// The anonymous replies that may still come from one node.
#[derive(Debug, Default)]
pub(crate) struct LateReplies(Vec<ReplyLength>);

impl LateReplies {
    pub(crate) fn add(&mut self, length: ReplyLength) {
        if !self.0.contains(&length) {
            self.0.push(length);
        }
    }

    /// Notes that a reply of this length has come, and so all earlier ones. It stays on the list
    /// itself, since a retry or the line may have made a copy of it.
    pub(crate) fn only(&mut self, length: ReplyLength) {
        self.0 = vec![length];
    }

    fn could_pass_for(&self, next: ReplyLength) -> bool {
        let is_alike = |late| late == next || late == ReplyLength::Any || next == ReplyLength::Any;
        self.0.iter().copied().any(is_alike)
    }
}

impl Client {
    /// Puts up a fence if a late reply could pass for that of `command`. It returns whether the next
    /// reply that fits is then sure to be the right one.
    pub(crate) async fn fence_if_needed(
        &self,
        state: &mut State,
        way: Way,
        command: Option<&Command>,
    ) -> Result<bool> {
        let next = ReplyLength::of(command);
        if !state.late_replies.could_pass_for(next) {
            return Ok(true);
        }
        // Writes are read back, so an acknowledgement that is too old misleads nobody.
        if matches!(command, Some(Command::Write { .. } | Command::WriteFlash { .. })) {
            return Ok(false);
        }
        let outcome = self.fence(state, way, next).await;
        // A node that the user has described, and that has never said what it is, may serve only
        // ports of its own. It can have no fence, so the time spent on trying one has to serve.
        let may_lack_both_ports =
            command.is_none() && state.identity.is_none() && self.dialect.is_some();
        match outcome {
            Ok(()) => Ok(true),
            Err(Error::Timeout(_)) if may_lack_both_ports => Ok(true),
            Err(error) => {
                self.doubt_dialect(state, &error);
                Err(error)
            }
        }
    }

    async fn fence(&self, state: &mut State, way: Way, next: ReplyLength) -> Result<()> {
        // If this fails or is cancelled, its own reply may come late. Then every request needs a
        // fence until one has passed, so this is noted first.
        state.late_replies.add(ReplyLength::Any);
        match self.fence_by_info(state, way).await {
            // Port 1, which serves the info text, is optional.
            Err(silence @ Error::Timeout(_)) if state.identity.is_none() => {
                self.fence_by_read(state, way, next).await?.then_some(()).ok_or(silence)
            }
            outcome => outcome,
        }
    }

    async fn fence_by_info(&self, state: &mut State, way: Way) -> Result<()> {
        let request = self.command_request(state, way, &Command::Info).await?;
        let data = self.data_of(way.dialect, &self.stack.request(request).await?)?;
        // The text follows a status byte. Knowing it lets later requests ignore copies of this reply.
        let info = Info::new(data.get(1..).unwrap_or_default());
        state.identity = Some(Identity { address: way.address, dialect: way.dialect, info });
        state.late_replies = LateReplies::default();
        Ok(())
    }

    /// Reads registers with a length that no other reply has. It returns whether that worked.
    async fn fence_by_read(&self, state: &mut State, way: Way, next: ReplyLength) -> Result<bool> {
        let is_unused = |len: &u8| {
            let length = ReplyLength::Exactly(usize::from(*len));
            length != next && !state.late_replies.0.contains(&length)
        };
        let Some(len) = (SHORTEST_FENCE_READ..u8::MAX).step_by(2).find(is_unused) else {
            return Ok(false);
        };
        let command = Command::Read { offset: 0, len };
        let request = self.command_request(state, way, &command).await?;
        let data = self.data_of(way.dialect, &self.stack.request(request).await?)?;
        // A refusal has no length to go by, so it could be an older one.
        let is_answered = matches!(command.parse_reply(way.dialect, &data), Some(Ok(_)));
        if is_answered {
            state.late_replies.only(ReplyLength::Exactly(len.into()));
        }
        Ok(is_answered)
    }
}
