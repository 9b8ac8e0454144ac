//! Text commands: `[DEVICE or LINE] VERB ...`. docs/simulator.md lists them.

use std::time::Instant;

use super::Bus;
use super::bus::Plug;
use super::faults::Rule;
use super::modbus::Slave;
use super::plant::{Motion, Probe};
use super::station::{Instrument, Station};
use super::wire::Delivery;
use super::words::{Said, choice, done, duration, hex, integer};
use crate::south::Model;

impl Bus {
    /// Without a name in front, the command is for the whole line.
    pub fn control(&mut self, now: Instant, command: &str) -> Result<String, String> {
        let all: Vec<&str> = command.split_whitespace().collect();
        let first = all.first().copied().unwrap_or_default();
        let station = self.stations.iter().position(|each| *each.name == *first);
        let is_named = station.is_some() || first == self.wire.line.name;
        let words = all.get(usize::from(is_named)..).unwrap_or_default();
        if let Some(rule) = Rule::parse(station, words)? {
            self.rules.add(rule);
            return done();
        }
        match words {
            ["clear"] => {
                self.rules.clear(station);
                self.babble.take_if(|_| station.is_none());
            }
            ["babble", "off"] => self.babble = None,
            ["babble", time] => self.babble = Some(now..now + duration(time)?),
            ["send", bytes @ ..] => {
                self.wire.send(now, &hex(bytes)?, Delivery::Uart, None);
            }
            [verb @ ("unplug" | "hang")] => {
                self.plug = if *verb == "hang" {
                    Plug::Hung
                } else {
                    Plug::Out
                };
                self.babble = None;
                self.disconnect();
            }
            ["replug"] => self.plug = Plug::In,
            _ => return self.control_stations(now, station, words),
        }
        done()
    }

    fn control_stations(&mut self, now: Instant, only: Option<usize>, words: &[&str]) -> Said {
        let mut said = Vec::new();
        for (place, station) in self.stations.iter_mut().enumerate() {
            if only.is_none_or(|only| only == place) {
                station.advance(now);
                said.extend(station.control(now, words).transpose());
            }
        }
        if said.is_empty() {
            return Err(format!(
                "`{}` is no command for this target",
                words.join(" ")
            ));
        }
        merge(said)
    }
}

/// The answers of several targets: those that don't know the command don't count against it.
pub fn merge(said: Vec<Said>) -> Said {
    let mut lines: Vec<&str> = said.iter().flatten().map(String::as_str).collect();
    lines.dedup();
    match said.first() {
        Some(Err(error)) if lines.is_empty() => Err(error.clone()),
        _ => Ok(lines.join("\n")),
    }
}

impl Station {
    /// `Ok(None)` when this instrument has no such command.
    fn control(&mut self, now: Instant, words: &[&str]) -> Result<Option<String>, String> {
        match words {
            ["stats"] => return Ok(Some(self.stats())),
            ["slow", "off"] => self.slow = None,
            ["slow", time] => self.slow = Some(duration(time)?),
            ["address", address] => self.address = Some(integer(address)?),
            ["plant", motion] => {
                let motions = [
                    ("live", Motion::Live),
                    ("frozen", Motion::Frozen),
                    ("restless", Motion::Restless),
                ];
                self.plant.motion = choice(motion, &motions)?;
            }
            ["probe", channel, state] => {
                let states = [
                    ("ok", Probe::Sound),
                    ("under", Probe::Under),
                    ("over", Probe::Over),
                    ("invalid", Probe::Invalid),
                ];
                let index = integer::<usize>(channel)?.wrapping_sub(1);
                let probe = self
                    .plant
                    .probes
                    .get_mut(index)
                    .ok_or("channels are 1 to 12")?;
                *probe = Some(choice(state, &states)?);
            }
            ["model", name] => {
                let known = Slave::known(name, 0).map(Instrument::Modbus);
                let other = || Model::builtin(name).map(|model| Instrument::new(&model, 0));
                let instrument = known.or_else(other);
                self.instrument =
                    instrument.ok_or_else(|| format!("`{name}` is no built-in model"))?;
            }
            _ => {
                return match &mut self.instrument {
                    Instrument::Modbus(slave) => slave.control(words),
                    Instrument::Logoprint(recorder) => recorder.control(now, &self.plant, words),
                };
            }
        }
        done().map(Some)
    }

    fn stats(&self) -> String {
        let own = match &self.instrument {
            Instrument::Modbus(slave) => slave.stats(),
            Instrument::Logoprint(recorder) => recorder.stats(),
        };
        let counts = self.counts;
        format!(
            "{} requests={} replies={} writes={} too_soon={} overlapped={} {own}",
            self.name,
            counts.requests,
            counts.replies,
            counts.writes,
            counts.too_soon,
            counts.overlapped,
        )
    }
}
