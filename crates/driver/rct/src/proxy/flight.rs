//! A request on its way to the inverter, which any number of clients can wait for.

use std::time::Duration;

use tokio::{sync::watch, time::Instant};
use wirestack_rct::Frame;

use super::upstream::subject;

#[derive(Debug, Clone)]
pub(super) enum Stage {
    Started,
    /// It has given up its turn, and goes on waiting.
    Overdue,
    Answered(Instant, Frame<'static>),
    /// It went in a batch and got no answer, so it is worth asking singly.
    Lost,
    Unanswered,
}

#[derive(Debug, Clone)]
pub(super) struct Flight(watch::Receiver<Stage>);

impl Flight {
    pub(super) fn start() -> (watch::Sender<Stage>, Self) {
        let (stage, receiver) = watch::channel(Stage::Started);
        (stage, Self(receiver))
    }

    async fn wait_for(mut self, is_reached: fn(&Stage) -> bool) -> (Self, Stage) {
        let stage =
            self.0.wait_for(is_reached).await.map_or(Stage::Unanswered, |stage| stage.clone());
        (self, stage)
    }

    pub(super) async fn after_turn(self) -> (Self, Stage) {
        self.wait_for(|stage| !matches!(stage, Stage::Started)).await
    }

    pub(super) async fn at_end(self) -> (Self, Stage) {
        self.wait_for(|stage| !matches!(stage, Stage::Started | Stage::Overdue)).await
    }

    pub(super) fn is_contradicted_by(&self, later: &Frame<'_>) -> bool {
        match &*self.0.borrow() {
            Stage::Answered(_, answer) => {
                subject(answer) == subject(later) && answer.payload() != later.payload()
            }
            _ => false,
        }
    }

    /// Whether another request can take its answer, if answers keep for `cache`.
    pub(super) fn is_usable(&self, cache: Duration) -> bool {
        match &*self.0.borrow() {
            Stage::Started | Stage::Overdue => true,
            Stage::Answered(time, _) => time.elapsed() < cache,
            Stage::Lost | Stage::Unanswered => false,
        }
    }
}
