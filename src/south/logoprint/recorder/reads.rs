//! Polling, and the times when the recorder gives no values.

use std::time::Duration;

use super::super::command::{Answer, Command, NOT_ACTIVE};
use super::super::link::Heard;
use super::super::query::Query;
use super::{Busy, Recorder};
use crate::south::line::Moment;
use crate::tag::{Reason, Value};

/// With more open lookalikes on the line, a read would have to be repeated too often: it waits.
const MOST_RIVALS: usize = 3;
const CROWDED_WAIT: Duration = Duration::from_secs(2);
const BUSY_LOOK: Duration = Duration::from_millis(500);
/// The manual doesn't say how long the waiting phase lasts.
const LONGEST_WAITING_PHASE: Duration = Duration::from_secs(30);
/// Between two looks at a full text buffer.
const PRINTING_LOOK: Duration = Duration::from_secs(2);

impl Recorder {
    pub(super) fn next_read(&mut self, now: Moment) -> Option<Query> {
        while self.connected && self.busy.is_none() {
            let (_, query) = self
                .schedule
                .next()
                .filter(|(due, _)| *due <= now.instant)?;
            let command = Command::read(query);
            if !self.link.is_ready_for(&command) {
                break;
            }
            match (query, self.link.rivals(&command)) {
                // Values change from read to read, so repeating them would settle nothing.
                (Query::Values, 1..) => {
                    self.cycle.lap(now.instant);
                    self.schedule.split_values(now.instant);
                    return self.next_single();
                }
                (_, 0..=MOST_RIVALS) => return Some(query),
                _ => self.fail_read(now, query, CROWDED_WAIT, None),
            }
        }
        None
    }

    fn next_single(&self) -> Option<Query> {
        let (_, query) = self.schedule.next()?;
        matches!(query, Query::Value(_)).then_some(query)
    }

    pub(super) fn conclude_read(&mut self, now: Moment, query: Query, heard: Heard) {
        match heard {
            Heard::Answer(Answer::Data { readings, text }) => {
                self.publisher.poll_result(now, query, &readings, &text);
                self.schedule.done(query, now.instant);
                if query.is_process() {
                    self.bracket.seen_closed();
                }
                let first = readings.first().and_then(|reading| reading.value());
                match (query, first) {
                    (Query::Values, _) => {
                        self.cycle.lap(now.instant);
                        self.schedule.drop_singles();
                    }
                    (Query::TextBuffer, Some(Value::Bool(true))) => {
                        self.schedule.hurry(query, now.instant + PRINTING_LOOK);
                    }
                    _ => {}
                }
            }
            // The knock that follows tells whether the whole recorder is busy.
            Heard::Answer(Answer::Error(NOT_ACTIVE)) => {
                self.fail_read(now, query, Duration::ZERO, Some(Reason::Busy));
            }
            Heard::Answer(_) => {
                self.publisher.mark(now, query, Reason::Unavailable);
                self.schedule.done(query, now.instant);
            }
            Heard::Failed(came) => {
                let reason = came.map(|_| Reason::Unavailable);
                self.fail_read(now, query, Duration::ZERO, reason);
            }
            Heard::Nothing | Heard::InStep | Heard::NotActive => {}
        }
    }

    fn fail_read(&mut self, now: Moment, query: Query, wait: Duration, reason: Option<Reason>) {
        if self.schedule.failed(query, now.instant, wait) {
            let usual = match query.is_process() {
                true => Reason::Offline,
                false => Reason::Unavailable,
            };
            self.publisher.mark(now, query, reason.unwrap_or(usual));
        }
    }

    pub(super) fn turn_busy(&mut self, now: Moment) {
        let expected_until = self.busy.and_then(|busy| busy.expected_until);
        let expected_until = expected_until.filter(|until| now.instant < *until);
        if expected_until.is_none() {
            // At the keys any setting can be changed.
            self.publisher.mark_busy(now, |_| true);
        }
        if self.busy.is_none() {
            self.bracket.suspect(now.instant);
        }
        self.cycle.interrupt();
        self.busy = Some(Busy {
            expected_until,
            look_at: now.instant + BUSY_LOOK,
        });
    }

    pub(super) fn begin_waiting_phase(&mut self, now: Moment) {
        self.link.give_up();
        let was_unexpected = self.busy.is_some_and(|busy| busy.expected_until.is_none());
        self.busy = self.connected.then_some(Busy {
            expected_until: (!was_unexpected).then_some(now.instant + LONGEST_WAITING_PHASE),
            look_at: now.instant,
        });
    }

    pub(super) fn end_busy(&mut self, now: Moment) {
        if let Some(busy) = self.busy.take() {
            self.bracket.chart_runs(now.instant);
            let all = busy.expected_until.is_none();
            let is_stale = |query: Query| all || query.is_process() || query.is_running();
            self.schedule.restart(now.instant, is_stale);
        }
    }

    /// What is wrong with a recorder that answers; empty if nothing is.
    pub(super) fn problem(&self) -> String {
        if self.busy.is_some_and(|busy| busy.expected_until.is_none()) {
            "gives no values: it is starting up or being programmed".into()
        } else if let Some(found) = self.publisher.other_variant {
            let (title, name) = (found.title(), found.name());
            format!("its ranges are those of a {title}: set model = \"{name}\"")
        } else if let Some(command) = self.schedule.failing() {
            format!("no usable reply to {}", command.text())
        } else {
            String::new()
        }
    }
}
