//! The LOGOPRINT C's ASCII protocol.

mod query;
mod table;

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use super::DeviceSettings;
use super::line::{Demand, Driver, LineSettings};
use crate::tag::{Device, Store};

pub use table::tags;

pub const ADDRESSES: RangeInclusive<u8> = 0..=31;
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(2);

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
    _line: &LineSettings,
    _devices: &[(DeviceSettings, Arc<Device>)],
    _store: &Arc<Store>,
) -> Vec<Box<dyn Driver>> {
    Vec::new()
}

/// What the device will ask of its line.
pub fn demands(_line: &LineSettings, _device: &DeviceSettings) -> Vec<Demand> {
    Vec::new()
}
