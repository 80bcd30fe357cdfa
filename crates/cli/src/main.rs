//! The `wirestack` command.

fn main() -> std::process::ExitCode {
    wirestack::main()
}
