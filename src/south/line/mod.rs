//! One line: its transport, its timing and its schedule. It knows no protocol.

mod broadcast;
mod driver;
mod echo;
mod engine;
mod forecast;
mod mailbox;
mod meter;
mod presence;
#[cfg(test)]
pub mod rig;
mod runner;
mod schedule;
mod settings;
pub mod timetable;
mod tracer;
mod transaction;
pub mod transport;
mod unanswered;

pub use driver::{Debris, Demand, Driver, Due, Moment, Request, Scan, Turn};
use engine::Engine;
pub use forecast::Forecast;
pub use presence::{ATTEMPTS, Presence};
pub use runner::{Line, Pulse};
pub use settings::{Format, LineSettings, Parity, Port, Wiring};
pub use unanswered::Unanswered;
