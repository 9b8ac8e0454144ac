//! The instrument models, and one configured instrument.

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use super::logoprint::{self, Variant};
use super::modbus::profile::{self, Profile};
use crate::tag::{Device, Origin, TagSpec, TagTable};

#[derive(Debug, Clone, PartialEq)]
pub enum Model {
    Modbus(Arc<Profile>),
    Logoprint(Variant),
}

impl Model {
    pub fn builtin_names() -> impl Iterator<Item = &'static str> {
        profile::builtin_names().chain(Variant::ALL.map(Variant::name))
    }

    pub fn builtin(name: &str) -> Option<Self> {
        let variant = Variant::ALL.into_iter().find(|each| each.name() == name);
        let logoprint = variant.map(Self::Logoprint);
        logoprint.or_else(|| profile::builtin(name).map(Self::Modbus))
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Modbus(profile) => &profile.model,
            Self::Logoprint(variant) => variant.name(),
        }
    }

    pub fn title(&self) -> &str {
        match self {
            Self::Modbus(profile) => &profile.title,
            Self::Logoprint(variant) => variant.title(),
        }
    }

    pub fn manufacturer(&self) -> &str {
        match self {
            Self::Modbus(profile) => &profile.manufacturer,
            Self::Logoprint(_) => "JUMO",
        }
    }

    pub fn addresses(&self) -> RangeInclusive<u8> {
        match self {
            Self::Modbus(profile) => profile.addresses.clone(),
            Self::Logoprint(_) => logoprint::ADDRESSES,
        }
    }

    pub fn default_timeout(&self) -> Duration {
        match self {
            Self::Modbus(profile) => profile.timeout,
            Self::Logoprint(_) => logoprint::DEFAULT_TIMEOUT,
        }
    }

    /// The instrument's own tags, without `online` and the diagnostics.
    pub fn tags(&self) -> Vec<TagSpec> {
        match self {
            Self::Modbus(profile) => {
                let points = profile.points.iter().map(|point| point.spec.clone());
                let actions = profile.actions.iter().map(|action| action.spec.clone());
                points.chain(actions).collect()
            }
            Self::Logoprint(variant) => logoprint::tags(*variant),
        }
    }
}

/// A recorder's interface password. It can't be printed by accident.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Password(pub u16);

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct DeviceSettings {
    pub name: String,
    pub line: String,
    pub model: Model,
    /// Only a LOGOPRINT on RS-232 has none.
    pub address: Option<u8>,
    pub jbus: bool,
    pub poll: Duration,
    pub timeout: Duration,
    pub password: Option<Password>,
    pub eeprom_writes_per_day: u32,
    /// The model's enabled tags as the site set them up, then `online` and the diagnostics.
    pub tags: Arc<TagTable>,
}

impl DeviceSettings {
    /// The device in the tag model, with every tag still `waiting`.
    pub fn device(&self) -> Arc<Device> {
        let origin = Origin::Instrument {
            model: self.model.name().into(),
            title: self.model.title().into(),
            manufacturer: self.model.manufacturer().into(),
            line: self.line.as_str().into(),
            address: self.address,
            eeprom_writes_per_day: self.eeprom_writes_per_day,
        };
        Device::new(&self.name, origin, self.tags.clone())
    }

    /// How often a tag is read; `settings` is the model's period for settings and identity.
    pub fn period(&self, spec: &TagSpec, settings: Duration) -> Duration {
        let usual = match spec.cadence {
            crate::tag::Cadence::Process => self.poll,
            _ => settings,
        };
        // A heartbeat repeats a fresh reading, never a remembered one.
        let period = spec.poll.unwrap_or(usual);
        spec.heartbeat.map_or(period, |beat| beat.min(period))
    }
}
