//! The LOGOPRINT C's ASCII protocol.

mod bracket;
mod bus;
mod change;
pub(super) mod command;
mod link;
mod parse;
mod publish;
pub(super) mod query;
pub(super) mod range;
mod recorder;
mod schedule;
mod table;
mod task;
pub(super) mod text;

#[cfg(test)]
mod tests;

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use self::command::Command;
use self::query::Query;
use self::recorder::Recorder;
use super::line::{Demand, Driver, LineSettings};
use super::{DeviceSettings, Model};
use crate::tag::{Device, Store};

pub use table::tags;

pub const ADDRESSES: RangeInclusive<u8> = 0..=31;
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(2);
/// An assumption, for forecasts and first probes: the manual gives no time.
const USUAL_REPLY_TIME: Duration = Duration::from_millis(30);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Variant {
    C200,
    C240,
}

impl Variant {
    pub const ALL: [Self; 2] = [Self::C200, Self::C240];

    pub fn name(self) -> &'static str {
        match self {
            Self::C200 => "logoprint-c200",
            Self::C240 => "logoprint-c240",
        }
    }

    pub fn title(self) -> &'static str {
        match self {
            Self::C200 => "LOGOPRINT C200",
            Self::C240 => "LOGOPRINT C240",
        }
    }
}

/// One driver for each LOGOPRINT on a line, in the order given.
pub fn drivers(
    line: &LineSettings,
    devices: &[(DeviceSettings, Arc<Device>)],
    store: &Arc<Store>,
) -> Vec<Box<dyn Driver>> {
    let bus = Arc::default();
    let driver = |device: &(DeviceSettings, Arc<Device>)| -> Option<Box<dyn Driver>> {
        let variant = variant_of(&device.0)?;
        let recorder = Recorder::new(line, device, variant, store, Arc::clone(&bus));
        Some(Box::new(recorder))
    };
    devices.iter().filter_map(driver).collect()
}

/// What the device will ask of its line.
pub fn demands(line: &LineSettings, device: &DeviceSettings) -> Vec<Demand> {
    let demand = |(query, period): (Query, Option<Duration>)| {
        let command = Command::read(query);
        let request = command::frame(device.address, &command.text());
        let wire = line.wire_time(request.len() + command.usual_reply_len());
        let times = 1 + u32::from(command == Command::ReadTwice(query));
        Some(Demand {
            cost: (wire + USUAL_REPLY_TIME + pause(line)) * times,
            period: period?,
            process: query.is_process(),
        })
    };
    let plan = variant_of(device).map(|variant| schedule::plan(device, variant));
    plan.into_iter().flatten().filter_map(demand).collect()
}

fn variant_of(device: &DeviceSettings) -> Option<Variant> {
    match device.model {
        Model::Logoprint(variant) => Some(variant),
        Model::Modbus(_) => None,
    }
}

/// The manual asks for none; this lets the recorder's line driver let go of the bus.
fn pause(line: &LineSettings) -> Duration {
    line.frame_gap()
}
