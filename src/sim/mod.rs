//! Simulated instruments, with wire timing and faults on demand.
//!
//! This is a second opinion on the drivers: its register tables, checksum and command parser are
//! its own. [`Bus`] is one line and does no I/O; [`Simulator`] puts buses behind real ports.

mod bus;
mod control;
mod disguise;
mod faults;
mod framing;
#[cfg(test)]
mod inspect;
mod logoprint;
mod modbus;
mod plant;
mod record;
mod serve;
mod station;
mod wire;
mod words;

#[cfg(test)]
mod tests;

pub use bus::Bus;
pub use record::{Effect, Exchange, Fate};
pub use serve::{BadCommand, Options, Simulator};
