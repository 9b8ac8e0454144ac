//! One instrument at its address.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::faults::Fault;
use super::framing::{Request, wrap};
use super::logoprint::Logoprint;
use super::modbus::Slave;
use super::plant::Plant;
use super::record::{Counts, Effect};
use crate::south::line::LineSettings;
use crate::south::{DeviceSettings, Model};

pub enum Instrument {
    Modbus(Slave),
    Logoprint(Logoprint),
}

impl Instrument {
    pub fn new(model: &Model, password: u16) -> Self {
        match model {
            Model::Modbus(profile) => {
                let known = Slave::known(&profile.model, password);
                Self::Modbus(known.unwrap_or_else(|| Slave::generic(profile, password)))
            }
            Model::Logoprint(variant) => Self::Logoprint(Logoprint::new(*variant)),
        }
    }
}

pub struct Station {
    pub name: Arc<str>,
    pub address: Option<u8>,
    pub instrument: Instrument,
    pub plant: Plant,
    /// A reply time in place of the model's.
    pub slow: Option<Duration>,
    pub counts: Counts,
}

impl Station {
    pub fn new(device: &DeviceSettings, place: usize, now: Instant) -> Self {
        let password = device.password.map_or(0, |password| password.0);
        let mut instrument = Instrument::new(&device.model, password);
        if let Instrument::Modbus(slave) = &mut instrument {
            slave.jbus = device.jbus;
        }
        Self {
            name: device.name.as_str().into(),
            address: device.address,
            instrument,
            plant: Plant::new(place, now),
            slow: None,
            counts: Counts::default(),
        }
    }

    pub fn is_logoprint(&self) -> bool {
        matches!(self.instrument, Instrument::Logoprint(_))
    }

    pub fn is_addressed_by(&self, request: &Request) -> bool {
        match request {
            Request::Modbus { body, .. } => {
                !self.is_logoprint() && body.first().copied() == self.address
            }
            Request::Ascii { address, .. } => self.is_logoprint() && *address == self.address,
        }
    }

    pub fn takes_broadcast(&self) -> bool {
        matches!(&self.instrument, Instrument::Modbus(slave) if slave.manners.broadcast)
    }

    pub fn reply_time(&self) -> Duration {
        self.slow.unwrap_or(match &self.instrument {
            Instrument::Modbus(slave) => slave.manners.reply_time,
            Instrument::Logoprint(_) => super::logoprint::REPLY_TIME,
        })
    }

    pub fn pause(&self, line: &LineSettings) -> Duration {
        match &self.instrument {
            Instrument::Modbus(slave) => slave.manners.pause.on(line.wiring).max(line.frame_gap()),
            Instrument::Logoprint(_) => Duration::ZERO,
        }
    }

    pub fn advance(&mut self, now: Instant) {
        let step = self.plant.advance(now);
        if let Instrument::Modbus(slave) = &mut self.instrument {
            slave.advance(&self.plant, step);
        }
    }

    /// Gives the reply as it goes on the wire, if there is one.
    pub fn handle(
        &mut self,
        now: Instant,
        request: &Request,
        faults: &[Fault],
    ) -> (Option<Vec<u8>>, Effect) {
        self.plant.note_read();
        self.advance(now);
        let keep = !faults.contains(&Fault::IgnoreWrite);
        let error = faults.iter().find_map(|fault| match fault {
            Fault::Error(code) => Some(*code),
            _ => None,
        });
        match (&mut self.instrument, request) {
            (Instrument::Modbus(slave), Request::Modbus { body, transaction }) => {
                let (reply, effect) = slave.handle(now, &self.plant, body, keep, error);
                (reply.map(|body| wrap(&body, *transaction)), effect)
            }
            (Instrument::Logoprint(recorder), Request::Ascii { address, command }) => {
                let (reply, effect) =
                    recorder.handle(now, &self.plant, *address, command, keep, error);
                (Some(reply), effect)
            }
            _ => (None, Effect::None),
        }
    }
}
