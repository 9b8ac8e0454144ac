//! Whose turn it is: writes first, then the read that has waited longest.

use std::time::{Duration, Instant};

use super::{Driver, Moment, Turn};

/// After this long with nothing but writes, every other turn goes to a poll that is due.
const LONGEST_RUN_OF_WRITES: Duration = Duration::from_secs(1);

/// On a busy line, one probe in this time waits a whole time-out, for a slow instrument.
const LONG_PROBE_GAP: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy)]
pub struct Choice {
    pub driver: usize,
    pub for_write: bool,
    pub due: Instant,
}

#[derive(Debug, Default)]
pub struct Schedule {
    writing_since: Option<Instant>,
    last_was_write: bool,
    /// Who had the last long probe, and when.
    long_probe: Option<(usize, Instant)>,
    /// Devices that were online and have said nothing since the line's last reply; two at most.
    fallen_silent: Vec<usize>,
}

impl Schedule {
    /// What goes next, or, while nothing is due, what will be due first.
    pub fn choose(
        &self,
        drivers: &[Box<dyn Driver>],
        now: Instant,
        polling: bool,
    ) -> Option<Choice> {
        let [write, poll] = earliest(drivers, None);
        let poll = poll.filter(|_| polling);
        let (Some(write), Some(poll)) = (write, poll) else {
            return write.or(poll);
        };
        let polls_starve = self.last_was_write
            && self
                .writing_since
                .is_some_and(|since| now > since + LONGEST_RUN_OF_WRITES);
        let poll_first = if write.due <= now {
            polls_starve && poll.due <= now
        } else {
            poll.due < write.due
        };
        Some(if poll_first { poll } else { write })
    }

    pub fn turn(&mut self, choice: Choice, drivers: &[Box<dyn Driver>], now: Moment) -> Turn {
        let others = earliest(drivers, Some(choice.driver)).into_iter().flatten();
        let waits = others.map(|other| other.due.saturating_duration_since(now.instant));
        Turn {
            now,
            for_write: choice.for_write,
            slack: waits.min().unwrap_or(Duration::MAX),
            line_is_silent: self.fallen_silent.len() > 1,
            may_probe_long: self.grant_long_probe(choice.driver, drivers, now.instant),
        }
    }

    /// The offline devices take turns, so that many of them cost no more than one.
    fn grant_long_probe(
        &mut self,
        driver: usize,
        drivers: &[Box<dyn Driver>],
        now: Instant,
    ) -> bool {
        let (last, at) = *self.long_probe.get_or_insert((0, now));
        if now < at + LONG_PROBE_GAP || !is_offline(&*drivers[driver]) {
            return false;
        }
        let mut round = (1..=drivers.len()).map(|step| (last + step) % drivers.len());
        let is_its_turn = round.find(|index| is_offline(&*drivers[*index])) == Some(driver);
        if is_its_turn {
            self.long_probe = Some((driver, now));
        }
        is_its_turn
    }

    pub fn note_reply(&mut self) {
        self.fallen_silent.clear();
    }

    /// Call before the driver hears of it.
    pub fn note_silence(&mut self, driver: usize, drivers: &[Box<dyn Driver>]) {
        let is_news = self.fallen_silent.len() < 2 && !self.fallen_silent.contains(&driver);
        if is_news && !is_offline(&*drivers[driver]) {
            self.fallen_silent.push(driver);
        }
    }

    pub fn note_turn(&mut self, choice: Choice, drivers: &[Box<dyn Driver>], now: Instant) {
        self.last_was_write = choice.for_write;
        let write_waits = || earliest(drivers, None)[0].is_some_and(|write| write.due <= now);
        if choice.for_write {
            self.writing_since.get_or_insert(now);
        } else if self.writing_since.is_some() && !write_waits() {
            self.writing_since = None;
        }
    }
}

pub fn is_offline(driver: &dyn Driver) -> bool {
    driver.device().is_online() == Some(false)
}

/// The first write and the first poll.
fn earliest(drivers: &[Box<dyn Driver>], besides: Option<usize>) -> [Option<Choice>; 2] {
    let mut first = [None::<Choice>; 2];
    for (driver, each) in drivers
        .iter()
        .enumerate()
        .filter(|(index, _)| Some(*index) != besides)
    {
        let due = each.due();
        for (best, (due, for_write)) in first.iter_mut().zip([(due.write, true), (due.poll, false)])
        {
            if let Some(due) = due.filter(|due| best.is_none_or(|best| *due < best.due)) {
                *best = Some(Choice {
                    driver,
                    for_write,
                    due,
                });
            }
        }
    }
    first
}
