//! A checked write, on its way through a line's queue to the instrument.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::wear::Wear;
use super::{Outcome, Tag, Timestamp, Value, Verdict};

/// A line's queue. Both calls return at once, and finish a job that they can't take.
pub trait WritePort: Send + Sync {
    fn submit(&self, job: Job);
    /// One request to every instrument on the line; each job is then read back.
    fn broadcast(&self, jobs: Vec<Job>);
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    Waiting,
    Committed,
    Withdrawn,
}

/// Dropped unfinished, it reports `offline` before [`Job::commit`] and `unconfirmed` after.
pub struct Job {
    pub tag: Tag,
    /// Of the tag's kind, and as the instrument should hold it: `invert` has been applied.
    pub value: Value,
    deadline: Instant,
    stage: Arc<Mutex<Stage>>,
    wear: Arc<Wear>,
    report: oneshot::Sender<Report>,
    held_before: Option<Value>,
}

pub(super) struct Report {
    pub outcome: Outcome,
    pub held_before: Option<Value>,
}

/// The caller's end of a job.
pub struct Ticket {
    deadline: Instant,
    stage: Arc<Mutex<Stage>>,
    report: oneshot::Receiver<Report>,
}

impl Job {
    pub(super) fn new(
        tag: Tag,
        value: Value,
        deadline: Instant,
        wear: Arc<Wear>,
    ) -> (Self, Ticket) {
        let stage = Arc::new(Mutex::new(Stage::Waiting));
        let (sender, receiver) = oneshot::channel();
        let ticket = Ticket {
            deadline,
            stage: stage.clone(),
            report: receiver,
        };
        let job = Self {
            value: as_seen_from_other_side(&tag, value),
            tag,
            deadline,
            stage,
            wear,
            report: sender,
            held_before: None,
        };
        (job, ticket)
    }

    pub fn has_expired(&self, now: Instant) -> bool {
        match *self.stage.lock() {
            Stage::Waiting => now >= self.deadline,
            Stage::Committed => false,
            Stage::Withdrawn => true,
        }
    }

    /// Whether [`Job::commit`] would succeed now.
    pub fn check(&self, now: Instant, time: Timestamp) -> Result<(), Outcome> {
        if self.has_expired(now) {
            return Err(expired());
        }
        self.wear.check(&self.tag, time)
    }

    /// Call just before the first request that changes the instrument. From here on the write
    /// can't expire, and counts against the EEPROM budget. On an error, send nothing and finish
    /// the job with it.
    pub fn commit(&self, now: Instant, time: Timestamp) -> Result<(), Outcome> {
        let mut stage = self.stage.lock();
        match *stage {
            Stage::Committed => Ok(()),
            Stage::Waiting if now < self.deadline => {
                self.wear.spend(&self.tag, time)?;
                *stage = Stage::Committed;
                Ok(())
            }
            Stage::Waiting | Stage::Withdrawn => Err(expired()),
        }
    }

    /// For the audit log: what a read just before the write found.
    pub fn note_held_before(&mut self, value: Option<Value>) {
        self.held_before = value;
    }

    /// `outcome.value` is as the instrument holds it. Publish the read-back first.
    pub fn finish(self, mut outcome: Outcome) {
        let for_caller = |value| as_seen_from_other_side(&self.tag, value);
        outcome.value = outcome.value.map(for_caller);
        let report = Report {
            outcome,
            held_before: self.held_before.map(for_caller),
        };
        // The caller is gone only if it was already told `expired`.
        self.report.send(report).ok();
    }

    pub fn expire(self) {
        self.finish(expired());
    }
}

fn as_seen_from_other_side(tag: &Tag, value: Value) -> Value {
    match value {
        Value::Bool(bit) if tag.spec().invert && !tag.spec().is_action() => Value::Bool(!bit),
        other => other,
    }
}

fn expired() -> Outcome {
    let message = "it waited too long for its turn, and was not sent";
    Outcome::failed(Verdict::Expired, message)
}

impl Ticket {
    pub(super) async fn wait(mut self) -> Report {
        let report = match tokio::time::timeout_at(self.deadline.into(), &mut self.report).await {
            Ok(report) => report,
            Err(_) if self.withdraw() => return Report::from(expired()),
            Err(_) => (&mut self.report).await,
        };
        report.unwrap_or_else(|_| self.abandoned().into())
    }

    fn withdraw(&self) -> bool {
        let mut stage = self.stage.lock();
        if *stage == Stage::Waiting {
            *stage = Stage::Withdrawn;
        }
        *stage == Stage::Withdrawn
    }

    fn abandoned(&self) -> Outcome {
        if *self.stage.lock() == Stage::Committed {
            let message = "it was sent, but the line closed before it could be read back";
            Outcome::failed(Verdict::Unconfirmed, message)
        } else {
            Outcome::failed(Verdict::Offline, "the line is closed; nothing was sent")
        }
    }
}

impl From<Outcome> for Report {
    fn from(outcome: Outcome) -> Self {
        Self {
            outcome,
            held_before: None,
        }
    }
}

/// Jobs without a runtime, for tests on virtual time.
#[cfg(test)]
impl Ticket {
    pub fn outcome(&mut self) -> Option<Outcome> {
        match self.report.try_recv() {
            Ok(report) => Some(report.outcome),
            Err(oneshot::error::TryRecvError::Empty) => None,
            Err(oneshot::error::TryRecvError::Closed) => Some(self.abandoned()),
        }
    }
}
