//! A look inside a bus, for tests. Each of these panics on a name that is not of its kind.

use std::time::Instant;

use super::logoprint::Logoprint;
use super::modbus::Slave;
use super::plant::Motion;
use super::station::{Instrument, Station};
use super::{Bus, Effect, Exchange};

impl Bus {
    fn station(&self, device: &str) -> &Station {
        let found = self.stations.iter().find(|each| *each.name == *device);
        found.unwrap_or_else(|| panic!("no device {device}"))
    }

    fn slave(&self, device: &str) -> &Slave {
        match &self.station(device).instrument {
            Instrument::Modbus(slave) => slave,
            Instrument::Logoprint(_) => panic!("{device} is a LOGOPRINT"),
        }
    }

    fn logoprint(&self, device: &str) -> &Logoprint {
        match &self.station(device).instrument {
            Instrument::Logoprint(recorder) => recorder,
            Instrument::Modbus(_) => panic!("{device} is no LOGOPRINT"),
        }
    }

    /// Stops all measurements, programs and clocks. Writes still have their effect.
    pub fn freeze(&mut self) {
        for station in &mut self.stations {
            station.plant.motion = Motion::Frozen;
        }
    }

    /// As of the device's last request or command.
    pub fn words(&self, device: &str, address: u32, count: u32) -> Vec<u16> {
        let memory = &self.slave(device).memory;
        (address..address + count)
            .map(|at| memory.word(at))
            .collect()
    }

    pub fn float(&self, device: &str, address: u32) -> f32 {
        self.slave(device).memory.float(address) as f32
    }

    /// The plant leaves these words alone from now on; the master may still write them.
    pub fn set_words(&mut self, device: &str, address: u32, words: &[u16]) {
        let station = self.stations.iter_mut().find(|each| *each.name == *device);
        match station.map(|station| &mut station.instrument) {
            Some(Instrument::Modbus(slave)) => slave.memory.pin(address, words),
            _ => panic!("no Modbus device {device}"),
        }
    }

    pub fn set_float(&mut self, device: &str, address: u32, value: f32) {
        let bits = value.to_bits();
        self.set_words(device, address, &[bits as u16, (bits >> 16) as u16]);
    }

    /// Every request to a device of the line, oldest first.
    pub fn exchanges(&self) -> &[Exchange] {
        self.record.as_ref().map_or(&[], |record| &record.exchanges)
    }

    /// As `exchanges`, and forgets them: for long runs.
    pub fn take_exchanges(&mut self) -> Vec<Exchange> {
        let record = self.record.as_mut().map(std::mem::take);
        record.unwrap_or_default().exchanges
    }

    /// The writes that the device carried out: each is `Wrote` or `Programmed`.
    pub fn writes(&self, device: &str) -> Vec<(Instant, Effect)> {
        let own = self
            .exchanges()
            .iter()
            .filter(|each| *each.device == *device);
        let writes = own.filter(|each| each.effect.is_write());
        writes.map(|each| (each.at, each.effect.clone())).collect()
    }

    /// What each reply of the device said of these words, newest first, with its request's time.
    pub fn held(
        &self,
        device: &str,
        address: u32,
        count: usize,
    ) -> impl Iterator<Item = (Instant, &[u16])> {
        self.exchanges()
            .iter()
            .rev()
            .filter_map(move |each| match &each.effect {
                Effect::Read {
                    address: first,
                    words,
                } if *each.device == *device => {
                    let from = address.checked_sub(*first)? as usize;
                    Some((each.at, words.get(from..from + count)?))
                }
                _ => None,
            })
    }

    /// Requests that were ignored because they came within the pause after a reply.
    pub fn too_soon(&self) -> u64 {
        self.stations.iter().map(|each| each.counts.too_soon).sum()
    }

    /// Requests that were ignored because a reply was being prepared or sent.
    pub fn overlapped(&self) -> u64 {
        self.stations
            .iter()
            .map(|each| each.counts.overlapped)
            .sum()
    }

    pub fn eeprom_writes(&self, device: &str) -> u64 {
        self.slave(device).eeprom_writes
    }

    /// Passwords that were sent while a wrong one still blocked attempts.
    pub fn early_passwords(&self, device: &str) -> u64 {
        self.slave(device)
            .lock
            .as_ref()
            .map_or(0, |lock| lock.early_attempts)
    }

    pub fn bracket_open(&self, device: &str) -> bool {
        self.logoprint(device).bracket_open
    }

    /// The last hundred texts that the recorder took with `P`.
    pub fn printed(&self, device: &str) -> &[String] {
        &self.logoprint(device).printed
    }

    /// What a LOGOPRINT holds for a keyword such as `FEEDP` or `LIMR CH1`.
    pub fn setting(&self, device: &str, keyword: &str) -> String {
        let plant = &self.station(device).plant;
        self.logoprint(device).value(plant, keyword).unwrap()
    }
}
