//! The blocks of a controller, as far as a script can tell them apart.

use std::time::Duration;

use crate::{DigitalState, Engine, Link, Role, Seconds, Timestamp, Variables};

/// The blocks that a script is checked or rehearsed against.
#[derive(Debug, Clone)]
pub struct Setup {
    pub(crate) blocks: Vec<Block>,
    supports_variables: bool,
}

impl Setup {
    /// A controller with these blocks that supports variables.
    pub fn new(blocks: impl IntoIterator<Item = Block>) -> Self {
        Self { blocks: blocks.into_iter().collect(), supports_variables: true }
    }

    /// Says whether the controller supports variables. A Spark 2 or 3 does not.
    #[must_use]
    pub fn with_variable_support(self, supports_variables: bool) -> Self {
        Self { supports_variables, ..self }
    }

    /// Whether the controller supports variables.
    pub fn supports_variables(&self) -> bool {
        self.supports_variables
    }

    /// The blocks.
    pub fn blocks(&self) -> &[Block] {
        &self.blocks
    }

    /// The block that a link leads to.
    pub fn find(&self, link: &Link) -> Option<&Block> {
        self.position(link).map(|index| &self.blocks[index])
    }

    /// The indexes of the blocks that claim the one at `target` while they are enabled.
    pub(crate) fn claimers(&self, target: usize) -> impl Iterator<Item = usize> {
        let claims = move |&index: &usize| {
            self.blocks[index].output().is_some_and(|link| self.blocks[target].is(link))
        };
        (0..self.blocks.len()).filter(claims)
    }

    pub(crate) fn position(&self, link: &Link) -> Option<usize> {
        self.blocks.iter().position(|block| block.is(link))
    }
}

/// One block of a [`Setup`].
#[derive(Debug, Clone)]
pub struct Block {
    id: u32,
    name: String,
    /// Its type, and then its interfaces.
    interfaces: Vec<String>,
    pub(crate) is_enabled: bool,
    pub(crate) model: Model,
    /// The setpoint that a PID follows.
    pub(crate) input: Option<Link>,
    output: Option<Link>,
    /// Whether a claim has put its stored setting out of use.
    pub(crate) was_claimed: bool,
    pub(crate) timeout: Option<Duration>,
}

impl Block {
    /// An enabled block of the type named, with no behaviour.
    pub fn new(id: u32, name: impl Into<String>, type_name: impl Into<String>) -> Self {
        Self {
            id,
            name: name.into(),
            interfaces: vec![type_name.into()],
            is_enabled: true,
            model: Model::Inert,
            input: None,
            output: None,
            was_claimed: false,
            timeout: None,
        }
    }

    /// Adds interfaces, such as `TempSensorInterface`, which decide the [`Role`]s that it can take.
    #[must_use]
    pub fn with_interfaces(
        mut self,
        interfaces: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        self.interfaces.extend(interfaces.into_iter().map(Into::into));
        self
    }

    /// Says whether it is enabled.
    #[must_use]
    pub fn enabled(self, is_enabled: bool) -> Self {
        Self { is_enabled, ..self }
    }

    /// Gives it a behaviour.
    #[must_use]
    pub fn with_model(self, model: Model) -> Self {
        Self { model, ..self }
    }

    /// Makes it a PID of this setpoint. A setpoint whose PIDs are all disabled heats nothing.
    #[must_use]
    pub fn with_input(self, setpoint: Link) -> Self {
        Self { input: Some(setpoint), ..self }
    }

    /// Makes it claim a block while it is enabled. A profile claims its target without this.
    #[must_use]
    pub fn with_output(self, target: Link) -> Self {
        Self { output: Some(target), ..self }
    }

    /// Says whether its setting mode is CLAIMED. Without a claimer, it is then off until it is set.
    #[must_use]
    pub fn claimed(self, was_claimed: bool) -> Self {
        Self { was_claimed, ..self }
    }

    /// Makes it a sensor that loses its reading if nobody writes one for this long.
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    pub(crate) fn is(&self, link: &Link) -> bool {
        match link {
            Link::Id(id) => self.id == *id,
            Link::Name(name) => self.name == *name,
        }
    }

    pub(crate) fn output(&self) -> Option<&Link> {
        match &self.model {
            Model::Profile { target, .. } => Some(target),
            _ => self.output.as_ref(),
        }
    }

    /// The name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The name of its type.
    pub fn type_name(&self) -> &str {
        &self.interfaces[0]
    }

    /// Its behaviour.
    pub fn model(&self) -> &Model {
        &self.model
    }

    /// Whether it can take a role.
    pub fn can(&self, role: Role) -> bool {
        self.interfaces.iter().any(|interface| role.interfaces().contains(&interface.as_str()))
    }
}

/// How a block behaves in a rehearsal. Temperatures are in °C.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Model {
    /// It takes what it is told, and does nothing.
    Inert,
    /// A sensor, with its reading if one is known.
    Sensor(Option<f64>),
    /// A sensor that gives no reading.
    Disconnected,
    /// A setpoint, which draws its sensor toward its setting.
    Setpoint {
        /// Its sensor.
        sensor: Link,
        /// Its stored setting.
        setting: f64,
    },
    /// A profile, which overrides the setting of a setpoint.
    Profile {
        /// That setpoint.
        target: Link,
        /// When it starts.
        start: Timestamp,
        /// Times after the start, each with its temperature.
        points: Vec<(Seconds, f64)>,
    },
    /// A switch, which follows at once.
    Digital(DigitalState),
    /// Another sequence.
    Sequence {
        /// Its state.
        engine: Box<Engine>,
        /// Its Variables block.
        variables: Link,
    },
    /// A Variables block.
    Variables(Variables),
}

impl Model {
    /// The temperature of a profile `age` seconds after its start: none before the first point, and
    /// that of the last point from then on.
    pub fn interpolate(points: &[(Seconds, f64)], age: i64) -> Option<f64> {
        let time = |point: &(Seconds, f64)| i64::from(point.0.0);
        let passed = points.iter().rposition(|point| time(point) <= age)?;
        let last = &points[passed];
        Some(points.get(passed + 1).map_or(last.1, |next| {
            last.1
                + (next.1 - last.1) * (age - time(last)) as f64 / (time(next) - time(last)) as f64
        }))
    }
}
