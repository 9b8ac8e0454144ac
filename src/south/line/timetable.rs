//! When a repeated read is due next, and how often it really happens.

use std::time::{Duration, Instant};

/// Keeps the pace while the line does. When it doesn't, the read goes to the back of the queue,
/// which is what keeps an overloaded line fair.
pub fn next_due(was_due: Instant, period: Duration, now: Instant) -> Instant {
    (was_due + period).max(now)
}

/// The first repeat of a slow read, at a point of its period that `key` picks, so that
/// reads that all began at connect don't come round together.
pub fn spread(now: Instant, period: Duration, key: u64) -> Instant {
    const GOLDEN_RATIO: f64 = 0.618_033_988_749_895;
    let share = ((key % 1_000_003 + 1) as f64 * GOLDEN_RATIO).fract();
    now + period.mul_f64(share)
}

#[derive(Debug, Default)]
pub struct CycleMeter {
    last: Option<Instant>,
    total: Duration,
    cycles: u32,
}

impl CycleMeter {
    pub fn lap(&mut self, now: Instant) {
        if let Some(last) = self.last.replace(now) {
            self.total += now - last;
            self.cycles = self.cycles.saturating_add(1);
        }
    }

    /// An outage is not a cycle.
    pub fn interrupt(&mut self) {
        self.last = None;
    }

    pub fn take_mean(&mut self) -> Option<Duration> {
        std::mem::take(&mut self.total).checked_div(std::mem::take(&mut self.cycles))
    }
}
