//! The description of one value.

/// Something that a device can be asked for.
#[derive(Debug, Clone, PartialEq)]
pub struct Point {
    name: String,
    type_name: String,
    unit: Option<String>,
    is_writable: bool,
    is_explicit: bool,
    bounds: (Option<f64>, Option<f64>),
}

impl Point {
    /// A read-only point. `type_name` is for people, except that `bool` marks a switch.
    pub fn new(name: impl Into<String>, type_name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            type_name: type_name.into(),
            unit: None,
            is_writable: false,
            is_explicit: false,
            bounds: (None, None),
        }
    }

    /// Gives it a unit.
    #[must_use]
    pub fn with_unit<'a>(self, unit: impl Into<Option<&'a str>>) -> Self {
        Self { unit: unit.into().map(String::from), ..self }
    }

    /// Gives the lowest and the highest value that may be written.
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
}
