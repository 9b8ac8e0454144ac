//! The tag model, where the instruments and the servers meet. It knows neither.
//!
//! Samples flow from [`Store::update`] to every [`Sink`]; writes flow from [`Writer`] to a
//! device's [`WritePort`].

mod audit;
mod device;
pub mod diagnostics;
mod job;
pub mod json;
mod outcome;
mod plant;
mod policy;
mod sample;
mod spec;
mod store;
mod time;
mod trace;
mod value;
mod wear;
mod writer;

pub use audit::AuditRecord;
pub use device::{Device, Origin};
#[cfg(test)]
pub use job::Ticket;
pub use job::{Job, WritePort};
pub use outcome::{Outcome, Verdict};
pub use plant::{Plant, Tag};
pub use policy::Input;
pub use sample::{Quality, Reading, Reason, Sample};
pub use spec::{Access, Cadence, Description, Range, Signal, TagIndex, TagSpec, TagTable};
pub use store::{Batch, Event, Sink, Store};
pub use time::Timestamp;
pub use trace::{Direction, Frame, Trace};
pub use value::{Kind, State, Value};
pub use writer::{Caller, Side, WriteRequest, Writer};

#[cfg(test)]
mod tests;
