//! Reading several points once.

use std::{collections::HashMap, fmt};

use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use wirestack_middleware::Settings;

use crate::{Device, Error, Reading, Result, Round};

/// The outcomes of reading several points, in their order.
///
/// The device first gets [the whole round](Device::read_round). What it leaves unanswered is read
/// singly, as the outcomes are asked for. Once it is out of reach, the rest fail without a try.
pub struct Outcomes<'a> {
    points: std::slice::Iter<'a, &'a str>,
    answers: HashMap<String, Result<Reading>>,
    /// The reads of the other points, or the error that they all get.
    singles: Result<BoxStream<'a, Result<Reading>>>,
}

impl<'a> Outcomes<'a> {
    /// Starts reading `points` from a device that was opened with `settings`.
    pub async fn read(device: &'a dyn Device, points: &'a [&'a str], settings: &Settings) -> Self {
        let mut round = Round::new(points);
        let joint = if points.is_empty() { Ok(()) } else { device.read_round(&mut round).await };
        let left: Vec<_> =
            (0..points.len()).filter(|&index| !round.answers.contains_key(points[index])).collect();
        let singles = stream::iter(left)
            .map(move |index| device.read(points[index]))
            .buffered(settings.window().max(1).into());
        Self {
            points: points.iter(),
            answers: round.answers,
            singles: joint.map(|()| singles.boxed()),
        }
    }

    /// The next point with its outcome.
    pub async fn next(&mut self) -> Option<(&'a str, Result<Reading>)> {
        let point = *self.points.next()?;
        let outcome = match (self.answers.get(point), &mut self.singles) {
            (Some(answer), _) => answer.clone(),
            (None, Ok(singles)) => singles.next().await?,
            (None, Err(error)) => Err(error.clone()),
        };
        if let Err(error @ Error::Unreachable(..)) = &outcome {
            self.give_up(error.clone());
        }
        Some((point, outcome))
    }

    /// Fails the points that have yet to be read singly.
    pub(super) fn give_up(&mut self, error: Error) {
        self.singles = Err(error);
    }

    /// Whether the outcome of `point` will take a request of its own.
    pub(super) fn will_ask_for(&self, point: &str) -> bool {
        self.singles.is_ok() && !self.answers.contains_key(point)
    }

    /// Outcomes that are all the same error.
    pub(super) fn failed(points: &'a [&'a str], error: Error) -> Self {
        Self { points: points.iter(), answers: HashMap::new(), singles: Err(error) }
    }
}

impl fmt::Debug for Outcomes<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Outcomes").field("points", &self.points).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Answers the points named `joint…` together. A single read of `far` finds it out of reach.
    struct Partly;

    #[async_trait::async_trait]
    impl Device for Partly {
        async fn read(&self, point: &str) -> Result<Reading> {
            match point {
                "far" => Err(Error::Unreachable(std::io::ErrorKind::Other, "gone".into())),
                "bad" => Err(Error::input("bad")),
                _ => Ok(Reading::new("single")),
            }
        }

        async fn read_round(&self, round: &mut Round<'_>) -> Result<()> {
            for point in round.points().iter().filter(|point| point.starts_with("joint")) {
                round.answer(point, Ok(Reading::new("joint")));
            }
            Ok(())
        }
    }

    #[tokio::test]
    async fn each_point_gets_its_own_outcome_in_order() {
        let points = ["joint1", "bad", "a", "joint1", "far", "b", "joint2"];
        let mut outcomes = Outcomes::read(&Partly, &points, &Settings::default()).await;
        let mut texts = Vec::new();
        while let Some((_, outcome)) = outcomes.next().await {
            texts.push(outcome.map_or_else(|error| error.to_string(), |reading| reading.text()));
        }
        assert_eq!(texts, ["joint", "bad", "single", "joint", "gone", "gone", "joint"]);
    }
}
