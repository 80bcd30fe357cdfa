//! The drivers that are linked into this program.

use wirestack_core::text;

use crate::{Driver, Error, Result};

/// Adds a [`Driver`], given as a constant, to the registry.
///
/// The linker drops a crate that the program never names, and its drivers with it. So the program
/// needs a line like `use my_driver as _;`.
#[macro_export]
macro_rules! register {
    ($driver:expr) => {
        $crate::__private::submit!($crate::__private::Registration(&$driver));
    };
}

#[doc(hidden)]
#[allow(missing_debug_implementations)]
pub struct Registration(pub &'static dyn Driver);

inventory::collect!(Registration);

/// Every registered driver, in order of name. It fails if two share a name.
pub fn drivers() -> Result<Vec<&'static dyn Driver>> {
    sorted(inventory::iter::<Registration>().map(|registration| registration.0).collect())
}

/// The registered driver with this name.
pub fn driver(name: &str) -> Result<&'static dyn Driver> {
    let drivers = drivers()?;
    let found = drivers.iter().find(|driver| driver.spec().name().eq_ignore_ascii_case(name));
    found.copied().ok_or_else(|| {
        text::unknown("driver", name, drivers.iter().map(|driver| driver.spec().name()))
    })
}

fn sorted(mut drivers: Vec<&'static dyn Driver>) -> Result<Vec<&'static dyn Driver>> {
    drivers.sort_by_cached_key(|driver| driver.spec().name().to_ascii_lowercase());
    let specs: Vec<_> = drivers.iter().map(|driver| driver.spec()).collect();
    match specs.windows(2).find(|pair| pair[0].name().eq_ignore_ascii_case(pair[1].name())) {
        Some([first, second]) => Err(Error::input(format!(
            "two drivers are named `{}` ({}; {}); rename one, or link only one",
            first.name(),
            first.summary(),
            second.summary()
        ))),
        _ => Ok(drivers),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Device, Endpoint, Spec};

    struct Named(&'static str);

    impl Driver for Named {
        fn spec(&self) -> Spec {
            Spec::new(self.0, "a test")
        }

        fn open(&self, _: &Endpoint) -> Result<Box<dyn Device>> {
            Err(Error::input("never opened"))
        }
    }

    #[test]
    fn two_drivers_with_one_name_are_refused() {
        assert_eq!(sorted(vec![&Named("b"), &Named("a")]).unwrap()[0].spec().name(), "a");
        let error = sorted(vec![&Named("a"), &Named("b"), &Named("a")]).err().unwrap();
        assert!(error.to_string().starts_with("two drivers are named `a`"));
    }
}
