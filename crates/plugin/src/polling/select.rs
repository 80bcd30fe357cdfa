//! From what a person typed to the points that they meant.

use std::collections::HashSet;

use glob::Pattern;
use wirestack_core::text::quoted;

use crate::{Device, Error, Point, Result};

/// The point named `pattern`, or else those that it matches as a glob.
///
/// Brackets are first taken as themselves, so `cells[0]*` needs no escaping, and then as a class.
pub fn matching<'a>(points: &'a [Point], pattern: &str) -> Vec<&'a Point> {
    if let Some(point) = points.iter().find(|point| point.name() == pattern) {
        return vec![point];
    }
    let mut pattern = pattern.to_owned();
    while pattern.contains("**") {
        pattern = pattern.replace("**", "*");
    }
    let globs = [pattern.replace('[', "[[]"), pattern]
        .into_iter()
        .filter_map(|glob| Pattern::new(&glob).ok());
    globs
        .map(|glob| points.iter().filter(|point| glob.matches(point.name())).collect::<Vec<_>>())
        .find(|found| !found.is_empty())
        .unwrap_or_default()
}

/// The names to read for a name or a glob.
///
/// A glob passes over [explicit](Point::explicit) points, and over `a/b` where it also matches `a`.
pub async fn select(device: &dyn Device, pattern: &str) -> Result<Vec<String>> {
    Selector::new(device).select(pattern).await
}

/// Does what [`select`] does for several patterns, and asks the device for its list only once.
pub struct Selector<'a> {
    device: &'a dyn Device,
    points: Option<Vec<Point>>,
}

impl<'a> Selector<'a> {
    /// A selector that has not asked `device` anything yet.
    pub fn new(device: &'a dyn Device) -> Self {
        Self { device, points: None }
    }

    /// The names to read for a name or a glob.
    pub async fn select(&mut self, pattern: &str) -> Result<Vec<String>> {
        let is_name = !has_wildcard(pattern)
            && (!pattern.contains('[') || self.device.describe(pattern).await.is_ok());
        if is_name {
            return Ok(vec![pattern.into()]);
        }
        let points = match &mut self.points {
            Some(points) => points,
            none => none.insert(self.device.list().await?),
        };
        expand(points, pattern)
    }
}

impl std::fmt::Debug for Selector<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Selector").finish_non_exhaustive()
    }
}

fn has_wildcard(pattern: &str) -> bool {
    pattern.contains(['*', '?'])
}

fn expand(points: &[Point], pattern: &str) -> Result<Vec<String>> {
    let mut found = matching(points, pattern);
    found.retain(|point| !point.is_explicit() || point.name() == pattern);
    let names: HashSet<_> = found.iter().map(|point| point.name()).collect();
    found.retain(|point| {
        !point.name().match_indices('/').any(|(end, _)| names.contains(&point.name()[..end]))
    });
    match found[..] {
        [] if has_wildcard(pattern) => Err(Error::input(format!(
            "no point matches {}; `wirestack list` shows them",
            quoted(pattern)
        ))),
        // Reading it gives the driver's own error, with the nearest names.
        [] => Ok(vec![pattern.into()]),
        _ => Ok(found.iter().map(|point| point.name().into()).collect()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Reading;

    struct Listed;

    #[async_trait::async_trait]
    impl Device for Listed {
        async fn list(&self) -> Result<Vec<Point>> {
            Ok(["f[0].x", "f[1].x", "f0.x", "f", "f/part", "f.key"]
                .map(|name| Point::new(name, "").explicit(name == "f.key"))
                .into())
        }

        async fn read(&self, point: &str) -> Result<Reading> {
            Ok(Reading::new(point))
        }
    }

    #[tokio::test]
    async fn names_win_over_globs_and_secrets_need_their_name() {
        for (pattern, names) in [
            ("f[0].x", &["f[0].x"][..]),
            ("f[*].x", &["f[0].x", "f[1].x"]),
            ("f[0-9].x", &["f0.x"]),
            ("**", &["f[0].x", "f[1].x", "f0.x", "f"]),
            ("*/*", &["f/part"]),
            ("f.key", &["f.key"]),
        ] {
            assert_eq!(select(&Listed, pattern).await.unwrap(), names, "{pattern}");
        }
        assert!(select(&Listed, "f.k*").await.is_err());
    }
}
