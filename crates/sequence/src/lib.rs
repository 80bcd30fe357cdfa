//! The language of the Brewblox Sequence block: its parser and printer, a checker, the [`Engine`]
//! that runs it, and a [`Rehearsal`] in virtual time.
//!
//! This crate has no I/O and no clock. `wirestack-cbox` converts instructions to and from protobuf,
//! and `wirestack-driver-cbox` sends them to a controller.
//!
//! ```
//! use wirestack_sequence::{Context, Script};
//!
//! let script = Script::parse("set_setpoint target=Mash Tun, setting=66°C\nWAIT_DURATION duration=1.5h");
//! assert_eq!(
//!     script.format()?,
//!     "SET_SETPOINT target='Mash Tun', setting=66.0C\nWAIT_DURATION duration=1h30m\n"
//! );
//!
//! let problems = Script::parse("SET_SETPOINT target=Tun, setting=66").check(&Context::new());
//! assert_eq!((problems[0].line(), problems[0].column()), (1, 34));
//! # Ok::<(), wirestack_sequence::Error>(())
//! ```

mod blocks;
mod check;
mod claims;
mod diagnostic;
mod engine;
mod instruction;
mod line;
mod placement;
mod rehearsal;
mod script;
mod setup;
mod temperature;
mod value;
mod variables;

pub use blocks::{Action, Blocks, Observation, Role};
pub use check::Context;
pub use diagnostic::Diagnostic;
pub use engine::{Engine, Fault, Now, Status, StoreMode};
pub use instruction::{Argument, Instruction, Opcode};
pub use placement::Placement;
pub use rehearsal::{Ending, Rehearsal, Step, Timeline};
pub use script::Script;
pub use setup::{Block, Model, Setup};
pub use temperature::{Delta, TempUnit, Temperature};
pub use value::{Analog, DigitalState, Kind, Link, Seconds, Timestamp, Value};
pub use variables::{Name, Variables};
pub use wirestack_core::{Error, Result};
