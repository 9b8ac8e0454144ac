//! The instruments' side: lines, and the protocols spoken on them.

pub mod line;
pub mod logoprint;
pub mod modbus;
mod model;
pub mod scan;

use std::sync::Arc;

use crate::tag::{Device, Store};
use line::{Driver, Forecast, LineSettings};
pub use modbus::Lockouts;
pub use model::{DeviceSettings, Model, Password};

/// The drivers of one line's devices, which all speak one protocol.
pub fn drivers(
    line: &LineSettings,
    devices: &[(DeviceSettings, Arc<Device>)],
    store: &Arc<Store>,
    lockouts: &Lockouts,
) -> Vec<Box<dyn Driver>> {
    match devices.first().map(|(settings, _)| &settings.model) {
        Some(Model::Logoprint(_)) => logoprint::drivers(line, devices, store),
        Some(Model::Modbus(_)) | None => modbus::drivers(line, devices, store, lockouts),
    }
}

/// The load that these devices will put on their line, if they refuse to be read across unlisted
/// words. Those that answer such reads need less.
pub fn forecast<'a>(
    line: &LineSettings,
    devices: impl IntoIterator<Item = &'a DeviceSettings>,
) -> Forecast {
    Forecast::of(devices.into_iter().flat_map(|device| match &device.model {
        Model::Modbus(profile) => modbus::demands(line, device, profile),
        Model::Logoprint(_) => logoprint::demands(line, device),
    }))
}
