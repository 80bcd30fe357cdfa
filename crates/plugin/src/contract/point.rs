//! The description of one value.

use crate::{Json, Reading};

/// How the values of a [`Point`] relate over time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum PointKind {
    /// A quantity at one moment, such as a temperature or a power.
    Measurement,
    /// A sum that grows until it restarts, such as the energy of one day.
    Counter(Restart),
}

/// When a counter goes back to zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Restart {
    /// It counts for the life of the device.
    Never,
    /// Whenever the device starts.
    Boot,
    /// At midnight on the device's clock.
    Daily,
    /// On the first of each month.
    Monthly,
    /// On the first of each year.
    Yearly,
}

impl PointKind {
    /// The name in JSON: `measurement` or `counter`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Measurement => "measurement",
            Self::Counter(_) => "counter",
        }
    }
}

impl Restart {
    /// The name in JSON: `never`, `boot`, `daily`, `monthly` or `yearly`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Never => "never",
            Self::Boot => "boot",
            Self::Daily => "daily",
            Self::Monthly => "monthly",
            Self::Yearly => "yearly",
        }
    }
}

/// Something that a device can be asked for, with what its values mean.
///
/// ```
/// use wirestack_plugin::Point;
///
/// let mode = Point::new("mode", "enum").with_title("Mode").with_choices([(0, "Off"), (1, "Heat")]);
/// assert_eq!(mode.reading(1).to_string(), "1 (Heat)");
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct Point {
    name: String,
    type_name: String,
    unit: Option<String>,
    is_writable: bool,
    is_explicit: bool,
    bounds: (Option<f64>, Option<f64>),
    title: Option<String>,
    description: Option<String>,
    choices: Vec<(i64, String)>,
    resolution: Option<f64>,
    kind: Option<PointKind>,
    is_default: bool,
    deadline: Option<String>,
}

impl Point {
    /// A read-only point. `type_name` is for people, except that `bool` marks a switch, `mode`
    /// a choice that is read and written as one of its [words](Self::with_choices), and `timestamp`
    /// a moment in the form of RFC 3339.
    pub fn new(name: impl Into<String>, type_name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            type_name: type_name.into(),
            unit: None,
            is_writable: false,
            is_explicit: false,
            bounds: (None, None),
            title: None,
            description: None,
            choices: Vec::new(),
            resolution: None,
            kind: None,
            is_default: false,
            deadline: None,
        }
    }

    /// Sets the unit of the point, such as `°C`.
    #[must_use]
    pub fn with_unit<'a>(self, unit: impl Into<Option<&'a str>>) -> Self {
        Self { unit: unit.into().map(String::from), ..self }
    }

    /// Gives the lowest and the highest value that may be written. They are shown to users, and it
    /// is for the driver to check a write against them.
    #[must_use]
    pub fn with_bounds(self, min: Option<f64>, max: Option<f64>) -> Self {
        Self { bounds: (min, max), ..self }
    }

    /// Says whether it can be written without force.
    #[must_use]
    pub fn writable(self, is_writable: bool) -> Self {
        Self { is_writable, ..self }
    }

    /// Says whether it is read only by its name and never through a glob, as a password is.
    #[must_use]
    pub fn explicit(self, is_explicit: bool) -> Self {
        Self { is_explicit, ..self }
    }

    /// Sets a short name for people, such as `Battery charge`. An empty one counts as none.
    #[must_use]
    pub fn with_title<'a>(self, title: impl Into<Option<&'a str>>) -> Self {
        Self { title: unless_empty(title.into()), ..self }
    }

    /// Sets a sentence or two on what the point means. An empty text counts as none.
    #[must_use]
    pub fn with_description<'a>(self, description: impl Into<Option<&'a str>>) -> Self {
        Self { description: unless_empty(description.into()), ..self }
    }

    /// Sets the values of an enum, each as its number and its words.
    #[must_use]
    pub fn with_choices(self, choices: impl IntoIterator<Item = (i64, impl Into<String>)>) -> Self {
        let choices = choices.into_iter().map(|(number, label)| (number, label.into())).collect();
        Self { choices, ..self }
    }

    /// Sets the smallest step between two values: 1 for whole numbers, 0.01 for two decimals.
    #[must_use]
    pub fn with_resolution(self, step: impl Into<Option<f64>>) -> Self {
        Self { resolution: step.into().filter(|step| *step > 0.0), ..self }
    }

    /// Says whether the point is a measurement or a counter. A setting or a state is neither.
    #[must_use]
    pub fn with_kind(self, kind: impl Into<Option<PointKind>>) -> Self {
        Self { kind: kind.into(), ..self }
    }

    /// Says whether the point is among those that most owners of the device want to see.
    #[must_use]
    pub fn in_default_set(self, is_default: bool) -> Self {
        Self { is_default, ..self }
    }

    /// Names the point that tells when a value written to this one runs out. The gateway polls
    /// that point wherever this one is writable.
    #[must_use]
    pub fn with_deadline_point(self, name: impl Into<String>) -> Self {
        Self { deadline: Some(name.into()), ..self }
    }

    /// A reading of this point, with its unit, its resolution and the words for its value.
    pub fn reading(&self, value: impl Into<Json>) -> Reading {
        let value = value.into();
        let choice = self.choices.iter().find(|(number, _)| value.as_i64() == Some(*number));
        Reading::new(value)
            .with_unit(self.unit())
            .with_resolution(self.resolution)
            .with_label(choice.map(|(_, label)| label.clone()))
    }

    /// The name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The type, in the protocol's own words.
    pub fn type_name(&self) -> &str {
        &self.type_name
    }

    /// The unit.
    pub fn unit(&self) -> Option<&str> {
        self.unit.as_deref()
    }

    /// The lowest and the highest value that may be written, where they are known.
    pub fn bounds(&self) -> (Option<f64>, Option<f64>) {
        self.bounds
    }

    /// Whether it can be written without force.
    pub fn is_writable(&self) -> bool {
        self.is_writable
    }

    /// Whether globs pass it over.
    pub fn is_explicit(&self) -> bool {
        self.is_explicit
    }

    /// The short name for people.
    pub fn title(&self) -> Option<&str> {
        self.title.as_deref()
    }

    /// What the point means.
    pub fn description(&self) -> Option<&str> {
        self.description.as_deref()
    }

    /// The numbers and words of an enum. It is empty for any other point.
    pub fn choices(&self) -> &[(i64, String)] {
        &self.choices
    }

    /// The smallest step between two values. It is 1 for whole numbers.
    pub fn resolution(&self) -> Option<f64> {
        self.resolution
    }

    /// Whether it is a measurement or a counter, if it is either.
    pub fn kind(&self) -> Option<PointKind> {
        self.kind
    }

    /// Whether it belongs to the device's default set.
    pub fn is_default(&self) -> bool {
        self.is_default
    }

    /// The point that tells when a written value runs out.
    pub fn deadline_point(&self) -> Option<&str> {
        self.deadline.as_deref()
    }
}

fn unless_empty(text: Option<&str>) -> Option<String> {
    text.filter(|text| !text.trim().is_empty()).map(String::from)
}
