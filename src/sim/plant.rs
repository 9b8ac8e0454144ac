//! What the probes of one instrument measure.

use std::f64::consts::TAU;
use std::time::{Duration, Instant};

use chrono::{NaiveDate, NaiveDateTime};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Motion {
    Live,
    Frozen,
    /// Every channel and counter changes at each read, and no two of a line are alike.
    Restless,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Probe {
    Sound,
    Under,
    Over,
    Invalid,
}

/// Channel 2 passes this for about a third of each of its swings.
pub const ALARM_LIMIT: f64 = 160.0;

#[derive(Debug)]
pub struct Plant {
    pub motion: Motion,
    /// A probe that is `None` is as its model starts out.
    pub probes: [Option<Probe>; 12],
    /// Seconds that the plant has been moving.
    pub time: f64,
    /// The instrument's place on its line.
    place: usize,
    reads: u64,
    seen: Instant,
}

impl Plant {
    pub fn new(place: usize, now: Instant) -> Self {
        Self {
            motion: Motion::Live,
            probes: [None; 12],
            time: 0.0,
            place,
            reads: 0,
            seen: now,
        }
    }

    /// Gives the seconds by which the plant moved.
    pub fn advance(&mut self, now: Instant) -> f64 {
        let passed = now.saturating_duration_since(self.seen).as_secs_f64();
        self.seen = self.seen.max(now);
        let step = if self.motion == Motion::Frozen {
            0.0
        } else {
            passed
        };
        self.time += step;
        step
    }

    pub fn note_read(&mut self) {
        self.reads += 1;
    }

    pub fn is_restless(&self) -> bool {
        self.motion == Motion::Restless
    }

    pub fn probe(&self, channel: usize) -> Option<Probe> {
        self.probes.get(channel).copied().flatten()
    }

    /// From -1 to 1.
    pub fn wave(&self, period: f64) -> f64 {
        (TAU * self.time / period + self.place as f64).sin()
    }

    /// True for the first half of each period.
    pub fn blink(&self, period: f64) -> bool {
        !self.is_restless() && self.time % period < period / 2.0
    }

    /// Channels count from 0. The first swings around 100, and each further one 50 higher.
    pub fn measure(&self, channel: usize) -> f64 {
        if self.is_restless() {
            // Eighths are exact in a float, and the sum stays below every error code.
            let band = (self.place % 16) * 12 + channel;
            return band as f64 * 1000.0 + (self.reads % 8000) as f64 / 8.0;
        }
        let channel = channel as f64;
        let value = 100.0 + 50.0 * channel + 20.0 * self.wave(33.0 + 7.0 * channel);
        (value * 100.0).round() / 100.0
    }

    /// As `measure`, for an instrument that shows four digits.
    pub fn measure_coarsely(&self, channel: usize) -> f64 {
        if self.is_restless() {
            return 100.0 * channel as f64
                + ((self.reads + 97 * self.place as u64) % 1000) as f64 / 10.0;
        }
        (self.measure(channel) * 10.0).round() / 10.0
    }

    pub fn count(&self, counter: usize) -> f64 {
        if self.is_restless() {
            let band = self.place * 6 + counter + 1;
            return band as f64 * 10_000.0 + self.reads as f64 / 4.0;
        }
        let counter = counter as f64 + 1.0;
        1000.0 * counter + (self.time / counter).floor()
    }

    pub fn alarm(&self) -> bool {
        !self.is_restless() && self.measure(1) > ALARM_LIMIT
    }
}

/// An instrument's own clock. It starts out wrong, so that setting it shows.
#[derive(Debug, Clone, Copy)]
pub struct Clock {
    shown: NaiveDateTime,
    at: f64,
}

impl Default for Clock {
    fn default() -> Self {
        let start = NaiveDate::from_ymd_opt(2020, 1, 1).and_then(|day| day.and_hms_opt(8, 0, 0));
        Self {
            shown: start.unwrap_or_default(),
            at: 0.0,
        }
    }
}

impl Clock {
    pub fn read(&self, plant: &Plant) -> NaiveDateTime {
        self.shown + Duration::try_from_secs_f64(plant.time - self.at).unwrap_or_default()
    }

    pub fn set(&mut self, plant: &Plant, shown: NaiveDateTime) {
        (self.shown, self.at) = (shown, plant.time);
    }
}
