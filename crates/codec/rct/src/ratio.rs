//! Shares of a whole.

use std::fmt;

use wirestack_core::text::widen;

/// A share of a whole, such as a state of charge. It is made and read either as a fraction or in
/// per cent, so the two cannot be confused.
///
/// ```
/// use wirestack_rct::Ratio;
///
/// assert_eq!(Ratio::from_percent(90.0), Ratio::from_fraction(0.9));
/// assert_eq!(format!("{:.1}", Ratio::from_fraction(0.296)), "29.6 %");
/// ```
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Ratio(f32);

impl Ratio {
    /// From a number that is 1 for the whole.
    pub const fn from_fraction(fraction: f32) -> Self {
        Self(fraction)
    }

    /// From a number that is 100 for the whole.
    pub const fn from_percent(percent: f32) -> Self {
        Self(percent / 100.0)
    }

    /// It is 1 for the whole.
    pub const fn fraction(self) -> f32 {
        self.0
    }

    /// It is 100 for the whole.
    pub fn percent(self) -> f32 {
        (widen(self.0) * 100.0) as f32
    }
}

impl fmt::Display for Ratio {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.percent().fmt(f)?;
        f.write_str(" %")
    }
}
