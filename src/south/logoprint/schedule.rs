//! Which query is due next.

use std::time::{Duration, Instant};

use super::Variant;
use super::command::Command;
use super::query::{CHANNELS, Query};
use super::table;
use crate::south::DeviceSettings;
use crate::south::line::ATTEMPTS;
use crate::south::line::timetable::{next_due, spread};
use crate::tag::{Cadence, TagSpec};

pub const SETTINGS_PERIOD: Duration = Duration::from_secs(300);
/// For the clock, the counters and the text buffer.
pub const RUNNING_PERIOD: Duration = Duration::from_secs(30);
/// A read that keeps failing is tried again after its period, kept within these.
const FAILED_RETRY: [Duration; 2] = [Duration::from_secs(5), Duration::from_secs(60)];

/// How often a tag is read. `None` is at each connect only.
pub fn period(device: &DeviceSettings, query: Query, spec: &TagSpec) -> Option<Duration> {
    let usual = match query.is_running() {
        true => RUNNING_PERIOD,
        false => SETTINGS_PERIOD,
    };
    let repeats = spec.cadence != Cadence::Identity || spec.poll.or(spec.heartbeat).is_some();
    repeats.then(|| device.period(spec, usual))
}

/// The queries that have a tag on this device, each with the shortest period among its tags.
pub fn plan(device: &DeviceSettings, variant: Variant) -> Vec<(Query, Option<Duration>)> {
    let planned = |query| {
        let fields = table::fields(query, variant);
        let tags = fields
            .iter()
            .filter_map(|it| device.tags.index_of(&it.path));
        let periods: Vec<_> = tags
            .map(|tag| period(device, query, &device.tags[tag]))
            .collect();
        (!periods.is_empty()).then(|| (query, periods.into_iter().flatten().min()))
    };
    Query::all().into_iter().filter_map(planned).collect()
}

struct Read {
    query: Query,
    period: Option<Duration>,
    due: Option<Instant>,
    failures: u32,
    is_first: bool,
}

pub struct Schedule {
    reads: Vec<Read>,
    /// A setting waits behind everything that fell due before the last one was read, so that a
    /// hundred of them never hold up the process values.
    settings_from: Option<Instant>,
    /// At the first connect the units go first, so that no value is published without its unit.
    units_first: bool,
    next: Option<(Instant, Query)>,
    key: u64,
}

impl Schedule {
    pub fn new(device: &DeviceSettings, variant: Variant) -> Self {
        let has_tag = |query: &Query| {
            let fields = table::fields(*query, variant);
            fields
                .iter()
                .any(|it| device.tags.index_of(&it.path).is_some())
        };
        let singles = CHANNELS.map(Query::Value).filter(has_tag);
        let queries = plan(device, variant).into_iter();
        let reads = queries.chain(singles.map(|query| (query, None)));
        let reads = reads.map(|(query, period)| Read {
            query,
            period,
            due: None,
            failures: 0,
            is_first: true,
        });
        Self {
            reads: reads.collect(),
            settings_from: None,
            units_first: true,
            next: None,
            key: u64::from(device.address.unwrap_or(0)) * 1000,
        }
    }

    pub fn next(&self) -> Option<(Instant, Query)> {
        self.next
    }

    /// The first query that has failed three times in a row.
    pub fn failing(&self) -> Option<Command> {
        let read = self.reads.iter().find(|read| read.failures >= ATTEMPTS);
        read.map(|read| Command::Read(read.query))
    }

    /// Makes the chosen queries due now, as at a connect.
    pub fn restart(&mut self, now: Instant, is_chosen: impl Fn(Query) -> bool) {
        for read in self.reads.iter_mut().filter(|read| is_chosen(read.query)) {
            read.due = (!matches!(read.query, Query::Value(_))).then_some(now);
            (read.failures, read.is_first) = (0, true);
        }
        self.choose();
    }

    /// Reads a query by this time at the latest.
    pub fn hurry(&mut self, query: Query, by: Instant) {
        self.change(query, |read| {
            read.due = Some(read.due.map_or(by, |due| due.min(by)));
        });
    }

    /// Reads this round's process values channel by channel.
    pub fn split_values(&mut self, now: Instant) {
        let Some((due, _)) = self.next else { return };
        for channel in CHANNELS {
            self.hurry(Query::Value(channel), due);
        }
        self.done(Query::Values, now);
    }

    pub fn done(&mut self, query: Query, now: Instant) {
        self.note_turn(query, now);
        self.units_first &= !query.is_process();
        self.key += 1;
        let key = self.key;
        self.change(query, |read| {
            let is_first = std::mem::take(&mut read.is_first);
            read.failures = 0;
            read.due = read.period.map(|period| match read.due {
                Some(due) if !is_first || query.is_process() => next_due(due, period, now),
                _ => spread(now + period / 2, period / 2, key),
            });
        });
    }

    /// Tries again after `wait`. Returns true once the query's tags must lose their values.
    pub fn failed(&mut self, query: Query, now: Instant, wait: Duration) -> bool {
        self.note_turn(query, now);
        let mut failures = 0;
        self.change(query, |read| {
            read.failures = read.failures.saturating_add(1);
            failures = read.failures;
            read.due = match (failures < ATTEMPTS, query) {
                (true, _) => Some(now + wait),
                (false, Query::Value(_)) => None,
                (false, _) => {
                    let [soonest, latest] = FAILED_RETRY;
                    Some(now + read.period.unwrap_or(latest).clamp(soonest, latest))
                }
            };
        });
        // One failure may be the spelling.
        self.units_first &= failures < 2;
        self.choose();
        failures >= ATTEMPTS
    }

    /// The group read works again, so what the single ones had left to do is done.
    pub fn drop_singles(&mut self) {
        let reads = self.reads.iter_mut();
        for read in reads.filter(|read| matches!(read.query, Query::Value(_))) {
            (read.due, read.failures) = (None, 0);
        }
        self.choose();
    }

    fn note_turn(&mut self, query: Query, now: Instant) {
        if !query.is_process() {
            self.settings_from = Some(now);
        }
    }

    fn change(&mut self, query: Query, change: impl FnOnce(&mut Read)) {
        if let Some(read) = self.reads.iter_mut().find(|read| read.query == query) {
            change(read);
        }
        self.choose();
    }

    fn choose(&mut self) {
        let ranked = self.reads.iter().filter_map(|read| {
            let due = read.due?;
            let is_unit = matches!(read.query, Query::Display(_));
            let goes_first = self.units_first && is_unit && read.is_first;
            let turn = match self.settings_from {
                Some(from) if !goes_first && !read.query.is_process() => due.max(from),
                _ => due,
            };
            // Of the settings that wait, the one goes first whose next read would be missed first.
            let missed_at = match read.query.is_process() {
                true => due,
                false => due + read.period.unwrap_or(SETTINGS_PERIOD),
            };
            Some(((!goes_first, turn, missed_at), read.query))
        });
        let first = ranked.min_by_key(|(rank, _)| *rank);
        self.next = first.map(|((_, turn, ..), query)| (turn, query));
    }
}
