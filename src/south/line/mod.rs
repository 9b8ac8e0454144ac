//! One line: its transport, its timing and its schedule. It knows no protocol.

mod driver;
mod forecast;
mod presence;
mod settings;
pub mod timetable;
mod unanswered;

pub use driver::{Debris, Demand, Driver, Due, Moment, Request, Scan, Turn};
pub use forecast::Forecast;
pub use presence::{ATTEMPTS, Presence};
pub use settings::{Format, LineSettings, Parity, Port, Wiring};
pub use unanswered::Unanswered;
