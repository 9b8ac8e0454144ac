//! The queue of writes, and the bracket around them.

use std::time::{Duration, Instant};

use chrono::Local;

use super::super::change::Change;
use super::super::command::{Answer, Command, NOT_ACTIVE};
use super::super::link::Heard;
use super::super::query::Query;
use super::super::table::{PRINT_TEXT, SET_CLOCK};
use super::super::task::{Progress, Task, refusal};
use super::Recorder;
use crate::south::line::Moment;
use crate::tag::{Job, Outcome, Verdict};

const LONGEST_QUEUE: usize = 64;
/// A write waits for a busy recorder this long: `busy` tells its caller more than `expired`.
const BUSY_PATIENCE: Duration = Duration::from_secs(4);

impl Recorder {
    pub(super) fn admit(&mut self, now: Moment, job: Job) {
        let mut changes = match self.changes(now, &job) {
            Ok(changes) => changes.into_iter(),
            Err(outcome) => return job.finish(outcome),
        };
        if self.stopping || self.ready_since.is_none() || self.presence.is_offline() {
            let message = "the recorder is offline; nothing was sent";
            job.finish(Outcome::failed(Verdict::Offline, message));
        } else if self.queue.len() >= LONGEST_QUEUE {
            let message = format!("{LONGEST_QUEUE} writes are waiting for this recorder");
            job.finish(Outcome::failed(Verdict::Busy, message));
        } else if let Some(first) = changes.next() {
            let task = Task::new(job, now.instant, first, changes.collect());
            self.queue.push_back(task);
        }
    }

    fn changes(&self, now: Moment, job: &Job) -> Result<Vec<Change>, Outcome> {
        let (query, field) = match &*job.tag.spec().path {
            SET_CLOCK if !now.time.is_plausible() => {
                let message = format!("the gateway's own clock is not set: it says {}", now.time);
                return Err(Outcome::failed(Verdict::Refused, message));
            }
            SET_CLOCK => {
                return Change::set_clock(now.time.utc().with_timezone(&Local).naive_local());
            }
            PRINT_TEXT => (Query::TextBuffer, 0),
            _ => self.publisher.source(job.tag.index).ok_or_else(|| {
                Outcome::failed(Verdict::NotWritable, "the recorder has no such parameter")
            })?,
        };
        Ok(vec![Change::new(query, field, &job.value)?])
    }

    pub(super) fn queue_due(&self, ready: Instant) -> Option<Instant> {
        let arrived = self.queue.front()?.arrived;
        Some(match self.busy {
            Some(_) => arrived + BUSY_PATIENCE,
            None => arrived.max(ready),
        })
    }

    /// The next command of the write under way, or of the next one that can begin.
    pub(super) fn next_write_command(&mut self, now: Moment) -> Option<Command> {
        loop {
            if self.task.is_none() {
                self.task = Some(self.next_task(now.instant)?);
            }
            let task = self.task.as_mut()?;
            let command = task.command();
            let goes_out = self.link.is_ready_for(&command);
            let allowed = if self.stopping && !self.link.is_answering() {
                Err(task.cut_short("the line closed"))
            } else if command == Command::Open && self.bracket.is_resting(now.instant) {
                let message = "a run of writes has just stopped the chart, which must run now";
                Err(Outcome::failed(Verdict::Busy, message))
            } else if goes_out && command.query().is_none() {
                task.job.commit(now.instant, now.time)
            } else if task.job.has_expired(now.instant) {
                task.job.check(now.instant, now.time)
            } else {
                Ok(())
            };
            if let Err(outcome) = allowed {
                self.finish_task(now, outcome);
                continue;
            }
            if goes_out {
                task.sending();
            }
            if goes_out && command == Command::Open {
                self.open_bracket(now);
            }
            return Some(command);
        }
    }

    fn next_task(&mut self, now: Instant) -> Option<Task> {
        if self.bracket.takes_more(now) {
            let place = self.queue.iter().position(|task| !task.prints())?;
            return self.queue.remove(place);
        }
        if !self.bracket.is_closed() {
            return None;
        }
        if self.busy.is_none() {
            return self.queue.pop_front();
        }
        let has_waited = |task: &mut Task| now >= task.arrived + BUSY_PATIENCE;
        while let Some(task) = self.queue.pop_front_if(has_waited) {
            task.job.finish(refusal(NOT_ACTIVE));
        }
        None
    }

    fn open_bracket(&mut self, now: Moment) {
        if self.bracket.is_closed() {
            tracing::info!("{}: stopping the chart to program it", self.name());
        }
        self.bracket.open(now.instant);
        self.cycle.interrupt();
        self.publisher.mark_busy(now, Query::is_process);
    }

    pub(super) fn conclude_write_step(&mut self, now: Moment, heard: Heard) {
        let Some(task) = &mut self.task else { return };
        let query = task.command().query();
        if let (Some(query), Heard::Answer(Answer::Data { readings, .. })) = (query, &heard) {
            self.publisher.write_result(now, query, readings);
        }
        match task.hear(heard, self.bracket.is_open()) {
            Progress::GoesOn => {}
            Progress::Later => {
                self.turn_busy(now);
                if let Some(task) = self.task.take() {
                    self.queue.push_front(task);
                }
            }
            Progress::Done(outcome) => self.finish_task(now, outcome),
        }
    }

    fn finish_task(&mut self, now: Moment, outcome: Outcome) {
        let Some(task) = self.task.take() else { return };
        // After these, it is not certain that the bracket is still open for the next write.
        if let Verdict::Busy | Verdict::Unconfirmed | Verdict::Offline = outcome.verdict {
            self.bracket.close(now.instant);
        }
        let is_in_doubt = outcome.verdict == Verdict::Unconfirmed && outcome.value.is_none();
        if task.prints() || is_in_doubt {
            self.schedule.hurry(task.query(), now.instant);
        }
        if is_in_doubt && !task.prints() {
            self.publisher.mark_busy(now, |query| query == task.query());
        }
        task.job.finish(outcome);
    }

    pub(super) fn drop_writes(&mut self, now: Moment, why: &str) {
        for task in self.task.take().into_iter().chain(self.queue.drain(..)) {
            let outcome = task.cut_short(why);
            task.job.finish(outcome);
        }
        self.bracket.close(now.instant);
    }

    pub(super) fn conclude_bracket_check(&mut self, now: Moment, heard: &Heard) {
        if self.bracket.hear_check(now.instant, heard) {
            let name = self.name();
            tracing::warn!(
                "{name}: was left in programming mode with its chart stopped; ending it"
            );
        }
    }

    pub(super) fn conclude_closing(&mut self, now: Moment, heard: &Heard) {
        self.bracket.hear_close(now.instant, heard);
        if self.bracket.is_closed() {
            self.begin_waiting_phase(now);
        }
    }
}
