//! Modbus RTU, Jbus and Modbus TCP, for any model that a profile describes.

mod admission;
mod codec;
pub mod command;
mod describe;
pub mod frame;
mod in_step;
mod link;
mod plan;
mod polls;
mod procedure;
pub mod profile;
mod session;
mod terrain;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Instant;

use super::line::{Demand, Driver, LineSettings};
use super::{DeviceSettings, Model};
use crate::tag::{Device, Store};
pub use admission::Lockouts;
use link::Link;
use polls::Polls;
use profile::Profile;
use session::Session;
use terrain::Terrain;

/// One driver for each Modbus device on a line, in the order given.
pub fn drivers(
    line: &LineSettings,
    devices: &[(DeviceSettings, Arc<Device>)],
    store: &Arc<Store>,
    lockouts: &Lockouts,
) -> Vec<Box<dyn Driver>> {
    let link = Link::new(line);
    let driver = |(settings, device): &(DeviceSettings, Arc<Device>)| {
        let Model::Modbus(profile) = &settings.model else {
            return None;
        };
        let session = Session::new(
            line,
            link.clone(),
            settings,
            profile,
            device.clone(),
            store.clone(),
            lockouts.clone(),
        );
        Some(Box::new(session) as Box<dyn Driver>)
    };
    devices.iter().filter_map(driver).collect()
}

/// What the device will ask of its line at most: if it refuses every read across unlisted words.
pub fn demands(
    line: &LineSettings,
    device: &DeviceSettings,
    profile: &Arc<Profile>,
) -> Vec<Demand> {
    let terrain = Terrain::new(profile.clone(), Link::new(line).max_words(profile)).without_spans();
    let polls = Polls::new(
        device,
        profile,
        link::costs(line, profile),
        terrain,
        Instant::now(),
    );
    polls.demands(profile.reply_time)
}
