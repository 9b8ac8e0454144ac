//! Finds the instruments on a port, by reading only.

mod advice;
mod channel;
mod configuration;
mod logoprint;
mod modbus;
mod plan;
mod talk;

#[cfg(test)]
mod tests;

use std::ops::RangeInclusive;
use std::time::Duration;

use super::line::{Format, LineSettings, Port};
use super::logoprint::Variant;
use plan::{Protocol, Sweep};
use talk::{Seen, Talk};

pub use advice::advice;
pub use channel::{Channel, Live};
pub use configuration::{Site, configuration};

#[derive(Debug, Clone)]
pub struct Search {
    pub port: Port,
    pub baud: Option<u32>,
    pub format: Option<Format>,
    pub addresses: RangeInclusive<u8>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Identity {
    Logoscreen,
    Logoscreen500,
    /// It has no identity to read, but answers at two of its addresses.
    Imago500,
    /// `None` when it would not show a range.
    Logoprint(Option<Variant>),
    UnknownModbus,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Found {
    pub identity: Identity,
    pub address: Option<u8>,
    /// `None` when a lock hides it.
    pub jbus: Option<bool>,
    pub locked: bool,
    /// The instrument's own words.
    pub name: Option<String>,
    pub version: Option<String>,
    pub reply_time: Duration,
}

#[derive(Debug)]
pub struct Findings {
    /// The settings at which the instruments answered, or else the last that were tried.
    pub line: LineSettings,
    pub instruments: Vec<Found>,
    pub seen: Seen,
}

pub trait Progress {
    /// `done` of at most `total` addresses have been asked.
    fn asking(&mut self, done: u64, total: u64, what: &str);
    fn found(&mut self, instrument: &Found);
}

impl Found {
    fn new(identity: Identity, address: Option<u8>, reply_time: Duration) -> Self {
        Self {
            identity,
            address,
            jbus: Some(false),
            locked: false,
            name: None,
            version: None,
            reply_time,
        }
    }
}

/// Stops at the first baud rate, format and protocol that get an answer, since a line has one.
pub fn scan(
    search: &Search,
    channel: &mut dyn Channel,
    progress: &mut dyn Progress,
) -> anyhow::Result<Findings> {
    let mut sweeps = plan::sweeps(search);
    let glances = plan::glances(&sweeps);
    let total = sweeps.iter().chain(&glances).map(Sweep::requests).sum();
    let mut talk = Talk::new(channel, progress, &search.port, total);
    for glance in &glances {
        talk.begin(glance)?;
        let is_answered = match glance.protocol {
            Protocol::Modbus => modbus::glance(&mut talk, *glance.addresses.start())?,
            Protocol::Logoprint => logoprint::glance(&mut talk)?,
        };
        if is_answered {
            sweeps.sort_by_key(|sweep| {
                (sweep.protocol != glance.protocol, sweep.line != glance.line)
            });
            break;
        }
    }
    let mut instruments = Vec::new();
    for sweep in &sweeps {
        talk.begin(sweep)?;
        instruments = match sweep.protocol {
            Protocol::Modbus => modbus::sweep(&mut talk, sweep.addresses.clone())?,
            Protocol::Logoprint => logoprint::sweep(&mut talk, sweep.addresses.clone())?,
        };
        if !instruments.is_empty() {
            break;
        }
    }
    instruments.sort_by_key(|found| found.address);
    Ok(Findings {
        line: talk.line,
        instruments,
        seen: talk.seen,
    })
}
