//! Whose turn it is: writes first, then the read that has waited longest.

use std::time::{Duration, Instant};

use super::Driver;

/// After this long with nothing but writes, every other turn goes to a poll that is due.
const LONGEST_RUN_OF_WRITES: Duration = Duration::from_secs(1);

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

/// How long until any device but this one needs the line.
pub fn slack(drivers: &[Box<dyn Driver>], besides: usize, now: Instant) -> Duration {
    let others = earliest(drivers, Some(besides)).into_iter().flatten();
    let waits = others.map(|choice| choice.due.saturating_duration_since(now));
    waits.min().unwrap_or(Duration::MAX)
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
