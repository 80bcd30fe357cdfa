//! The `wirestack` command with one more driver.

use wirestack_nmea as _;

fn main() -> std::process::ExitCode {
    wirestack::main()
}
