//! The `wirestack` command with one more driver.

use wirestack_oven as _;

fn main() -> std::process::ExitCode {
    wirestack::main()
}
