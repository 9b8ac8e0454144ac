//! One write, step by step: read, open the bracket if it must be, send, read back.

use std::collections::VecDeque;
use std::time::Instant;

use super::bracket::says_open;
use super::change::Change;
use super::command::{Answer, Command, NOT_ACTIVE, OUT_OF_RANGE, SYNTAX, error_meaning};
use super::link::Heard;
use super::query::Query;
use crate::south::line::ATTEMPTS;
use crate::tag::{Job, Outcome, Reading, Value, Verdict};

#[derive(Debug, Clone, PartialEq)]
enum Step {
    Look,
    Open,
    /// `C9200 ON` got no clear `OK`.
    CheckOpen,
    Send,
    /// With what came for the write: `certain` if it can have been no other command's.
    Verify {
        came: Option<Answer>,
        certain: bool,
    },
}

pub enum Progress {
    GoesOn,
    /// The recorder is busy and nothing was sent, so the write can wait.
    Later,
    Done(Outcome),
}

pub struct Task {
    pub job: Job,
    pub arrived: Instant,
    change: Change,
    /// The date, after the time, when the clock is set.
    rest: VecDeque<Change>,
    step: Step,
    /// The reply that the look got.
    held: String,
    failures: u32,
    has_begun: bool,
    has_changed: bool,
}

impl Task {
    pub fn new(job: Job, arrived: Instant, change: Change, rest: Vec<Change>) -> Self {
        Self {
            job,
            arrived,
            change,
            rest: rest.into(),
            step: Step::Look,
            held: String::new(),
            failures: 0,
            has_begun: false,
            has_changed: false,
        }
    }

    pub fn query(&self) -> Query {
        self.change.query
    }

    /// The recorder takes no text while the bracket is open.
    pub fn prints(&self) -> bool {
        self.change.query == Query::TextBuffer
    }

    /// Whether anything but a read has gone out.
    pub fn has_begun(&self) -> bool {
        self.has_begun
    }

    pub fn command(&self) -> Command {
        match (&self.step, self.change.query) {
            // The other limit is written back, so a damaged digit in it would become real.
            (Step::Look, query @ Query::Limits(_)) => Command::ReadTwice(query),
            (Step::Look | Step::Verify { .. }, query) => Command::read(query),
            (Step::Open, _) => Command::Open,
            (Step::CheckOpen, _) => Command::Read(Query::Code),
            (Step::Send, _) => self.change.command(&self.held),
        }
    }

    /// Its command is going out.
    pub fn sending(&mut self) {
        self.has_begun |= matches!(self.step, Step::Open | Step::Send);
        self.has_changed |= self.step == Step::Send;
    }

    pub fn hear(&mut self, heard: Heard, in_bracket: bool) -> Progress {
        match (self.step.clone(), heard) {
            (_, Heard::Nothing | Heard::InStep) => Progress::GoesOn,
            (Step::Send | Step::Open, Heard::Answer(Answer::Error(code @ NOT_ACTIVE))) => {
                Progress::Done(refusal(code))
            }
            (_, Heard::NotActive | Heard::Answer(Answer::Error(NOT_ACTIVE))) => {
                self.hear_not_active(in_bracket)
            }
            (Step::Look, Heard::Answer(Answer::Data { readings, text })) => {
                self.hear_look(&readings, text, in_bracket)
            }
            (Step::Look, Heard::Answer(Answer::Error(code))) => Progress::Done(refusal(code)),
            (Step::Look, Heard::Failed(Some(Answer::Error(code @ SYNTAX))))
                if self.failures + 1 >= ATTEMPTS && !self.has_changed =>
            {
                Progress::Done(refusal(code))
            }
            (Step::Open, Heard::Answer(Answer::Ok)) => self.go_to(Step::Send),
            (Step::Open, _) => self.retry(Step::CheckOpen),
            (Step::CheckOpen, Heard::Answer(answer)) if says_open(&answer) => {
                self.go_to(Step::Send)
            }
            (Step::CheckOpen, Heard::Answer(_)) => {
                self.step = Step::Open;
                Progress::GoesOn
            }
            (Step::Send, Heard::Answer(Answer::Ok)) if self.prints() => self.next_change(None),
            (Step::Send, Heard::Answer(Answer::BufferFull)) => Progress::Done(buffer_full()),
            (Step::Send, Heard::Answer(Answer::Error(code))) => {
                Progress::Done(refusal(code).holding(self.value_before()))
            }
            (Step::Send, Heard::Answer(came)) => self.verify(Some(came), true),
            (Step::Send, Heard::Failed(came)) => self.verify(came, false),
            (Step::Verify { came, certain }, Heard::Answer(Answer::Data { readings, text })) => {
                self.hear_read_back(came, certain, &readings, &text)
            }
            (step, _) => self.retry(step),
        }
    }

    /// The outcome when the write can't go on, for a reason such as "the recorder went silent".
    pub fn cut_short(&self, why: &str) -> Outcome {
        if self.has_changed {
            let message = format!("it was sent, but {why} before it could be confirmed");
            Outcome::failed(Verdict::Unconfirmed, message)
        } else {
            Outcome::failed(Verdict::Offline, format!("{why}; the value was not sent"))
        }
    }

    fn go_to(&mut self, step: Step) -> Progress {
        (self.step, self.failures) = (step, 0);
        Progress::GoesOn
    }

    fn verify(&mut self, came: Option<Answer>, certain: bool) -> Progress {
        self.go_to(Step::Verify { came, certain })
    }

    fn retry(&mut self, step: Step) -> Progress {
        self.failures += 1;
        self.step = step;
        if self.failures < ATTEMPTS {
            return Progress::GoesOn;
        }
        Progress::Done(self.cut_short("three attempts got no usable reply"))
    }

    fn hear_not_active(&mut self, in_bracket: bool) -> Progress {
        if !self.has_begun && !in_bracket {
            self.go_to(Step::Look);
            return Progress::Later;
        }
        Progress::Done(match &self.step {
            Step::Verify { came, .. } if *came != Some(Answer::Error(NOT_ACTIVE)) => {
                self.cut_short("the recorder turned busy")
            }
            _ => refusal(NOT_ACTIVE),
        })
    }

    fn hear_look(&mut self, readings: &[Reading], text: String, in_bracket: bool) -> Progress {
        let held = self.value_in(readings);
        if self.prints() && held == Some(Value::Bool(true)) {
            return Progress::Done(buffer_full());
        }
        if !self.job.tag.spec().is_action() {
            self.job.note_held_before(held.clone());
        }
        if self.change.is_needless(readings, &text) {
            return self.next_change(held);
        }
        self.held = text;
        let must_open = self.change.query.needs_bracket() && !in_bracket;
        self.go_to(if must_open { Step::Open } else { Step::Send })
    }

    fn hear_read_back(
        &mut self,
        came: Option<Answer>,
        certain: bool,
        readings: &[Reading],
        text: &str,
    ) -> Progress {
        let held = self.value_in(readings);
        let has_taken = match self.prints() {
            // The buffer was empty just before.
            true => held == Some(Value::Bool(true)),
            false => self.change.has_taken(readings, text),
        };
        if has_taken {
            return self.next_change(held);
        }
        let outcome = match (came, &held) {
            (Some(Answer::Error(code)), _) => refusal(code),
            _ if self.prints() => {
                let message = "no clear acknowledgement came and the text buffer is empty: the \
                               text was either lost or is printed already. It was not sent again";
                Outcome::failed(Verdict::Unconfirmed, message)
            }
            (_, held) => {
                let held = held
                    .as_ref()
                    .map_or("no valid value".into(), Value::to_string);
                let (verdict, what) = match certain {
                    true => (Verdict::Mismatch, "the write was acknowledged, but"),
                    false => (Verdict::Unconfirmed, "no clear acknowledgement came, and"),
                };
                Outcome::failed(verdict, format!("{what} the recorder holds {held}"))
            }
        };
        Progress::Done(outcome.holding(held.filter(|_| !self.job.tag.spec().is_action())))
    }

    fn next_change(&mut self, held: Option<Value>) -> Progress {
        if let Some(change) = self.rest.pop_front() {
            self.change = change;
            return self.go_to(Step::Look);
        }
        let held = held.filter(|_| !self.job.tag.spec().is_action());
        Progress::Done(Outcome::ok(held.unwrap_or_else(|| self.job.value.clone())))
    }

    fn value_in(&self, readings: &[Reading]) -> Option<Value> {
        readings.get(self.change.field)?.value().cloned()
    }

    fn value_before(&self) -> Option<Value> {
        let readings = super::parse::readings(self.change.query, &self.held)?;
        let value = self.value_in(&readings);
        value.filter(|_| !self.job.tag.spec().is_action())
    }
}

pub fn refusal(code: u8) -> Outcome {
    let verdict = match code {
        NOT_ACTIVE => Verdict::Busy,
        OUT_OF_RANGE => Verdict::OutOfRange,
        _ => Verdict::Refused,
    };
    let message = format!("the recorder says error {code}: {}", error_meaning(code));
    Outcome::failed(verdict, message)
}

fn buffer_full() -> Outcome {
    let message = "the recorder has yet to print the text before this one";
    Outcome::failed(Verdict::Busy, message)
}
