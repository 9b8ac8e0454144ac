//! One write, step by step: read what must be known, send, and see what the instrument did.

use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::{DateTime, Datelike, Local, Timelike};

use super::codec;
use super::command::{ACKNOWLEDGE, Command, DEVICE_BUSY, WRITE_WORDS, exception_text};
use super::frame::Answer;
use super::profile::{
    Action, Check, ClockField, Encoding, Expect, Operand, Point, Profile, Step, Table,
};
use crate::south::line::{ATTEMPTS, Moment};
use crate::tag::{Job, Outcome, Reading, Value, Verdict};

/// A controller may take a value over only at its next sampling.
const SETTLING_TIME: Duration = Duration::from_millis(400);
const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(200);

/// Function 16 where the model has it, since no echo can pass for its acknowledgement.
pub fn write_words(profile: &Profile, address: u16, words: Vec<u16>) -> Command {
    match words[..] {
        [word] if !profile.functions.contains(&WRITE_WORDS) => Command::WriteWord { address, word },
        _ => Command::WriteWords { address, words },
    }
}

fn write(profile: &Profile, table: Table, address: u16, bytes: &[u8]) -> Command {
    match table {
        Table::Coil => Command::WriteCoil {
            address,
            on: bytes.iter().any(|byte| *byte != 0),
        },
        _ => write_words(profile, address, codec::words(bytes)),
    }
}

/// What a point must show for the write to have worked.
enum Goal {
    Bytes(Vec<u8>),
    Number(f64),
    /// Anything but these bytes, which are read before the write.
    ChangeFrom(Vec<u8>),
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Stage {
    /// Each holds an index into `goals`, `writes` and `goals`.
    Before(usize),
    Send(usize),
    After(usize),
}

/// What one answer brought.
#[derive(Default)]
pub struct Progress {
    /// An index into the profile's points, and what it holds.
    pub seen: Option<(usize, Reading)>,
    pub outcome: Option<Outcome>,
}

pub struct Procedure {
    pub job: Job,
    profile: Arc<Profile>,
    writes: Vec<Command>,
    goals: Vec<(usize, Goal)>,
    stage: Stage,
    acknowledged: bool,
    patience: Duration,
    give_up_at: Option<Instant>,
    due: Instant,
    silences: u32,
    /// A write that found the instrument locked is sent once more, after the password.
    pub met_lock: bool,
}

impl Procedure {
    /// A value that the instrument can't hold is refused here, before anything is sent.
    pub fn new(job: Job, profile: &Arc<Profile>, now: Moment) -> Option<Self> {
        let mut procedure = Self {
            job,
            profile: profile.clone(),
            writes: Vec::new(),
            goals: Vec::new(),
            stage: Stage::Send(0),
            acknowledged: false,
            patience: SETTLING_TIME,
            give_up_at: None,
            due: now.instant,
            silences: 0,
            met_lock: false,
        };
        match procedure.lay_out(now) {
            Ok(()) => return Some(procedure),
            Err(refusal) => procedure.job.finish(refusal),
        }
        None
    }

    /// The one request that sets a point without reading it first.
    pub fn plain_write(job: &Job, profile: &Profile) -> Result<Command, Outcome> {
        let path = &job.tag.spec().path;
        let point = profile.points.iter().find(|point| point.spec.path == *path);
        let Some(point) = point.filter(|point| !shares_its_word(point)) else {
            return Err(Outcome::failed(
                Verdict::NotWritable,
                "only a whole value can be broadcast",
            ));
        };
        Ok(write(
            profile,
            point.table,
            point.address,
            &codec::encode(point, &job.value)?,
        ))
    }

    /// Its write has gone out in a broadcast, which nobody acknowledges.
    pub fn already_sent(mut self, now: Instant) -> Self {
        self.begin_read_back(now);
        self
    }

    fn lay_out(&mut self, now: Moment) -> Result<(), Outcome> {
        let profile = self.profile.clone();
        let path = self.job.tag.spec().path.clone();
        if let Some(action) = profile
            .actions
            .iter()
            .find(|action| action.spec.path == path)
        {
            return self.lay_out_action(action, now);
        }
        let index = profile
            .points
            .iter()
            .position(|point| point.spec.path == path);
        let index =
            index.ok_or_else(|| Outcome::failed(Verdict::NotWritable, "it has no address"))?;
        let point = &profile.points[index];
        let bytes = codec::encode(point, &self.job.value)?;
        self.writes = vec![write(&profile, point.table, point.address, &bytes)];
        self.goals = vec![(index, Goal::Bytes(bytes))];
        if point.spec.eeprom || shares_its_word(point) {
            self.stage = Stage::Before(0);
        }
        Ok(())
    }

    fn lay_out_action(&mut self, action: &Action, now: Moment) -> Result<(), Outcome> {
        let argument = codec::as_number(&self.job.value).unwrap_or(f64::NAN);
        let steps = action
            .steps
            .iter()
            .map(|step| self.step(step, argument, now));
        self.writes = steps.collect::<Result<_, _>>()?;
        let goal = |check: &Check| match check.expect {
            Expect::Number(number) => (check.point, Goal::Number(number)),
            Expect::Argument => (check.point, Goal::Number(argument)),
            Expect::Change => (check.point, Goal::ChangeFrom(Vec::new())),
        };
        self.goals = action.confirm.iter().map(goal).collect();
        self.patience = action.confirm_within;
        self.stage = self.first_stage_from(0);
        Ok(())
    }

    fn step(&self, step: &Step, argument: f64, now: Moment) -> Result<Command, Outcome> {
        let mut bytes = Vec::new();
        for operand in &step.values {
            let number = match operand {
                Operand::Number(number) => *number,
                Operand::Argument => argument,
                Operand::Clock(field) if now.time.is_plausible() => {
                    clock(*field, now.time.utc().into())
                }
                Operand::Clock(_) => {
                    return Err(Outcome::failed(
                        Verdict::Refused,
                        "the gateway's own clock is not set",
                    ));
                }
            };
            bytes.extend(codec::encode_number(step.layout, number)?);
        }
        Ok(write(&self.profile, step.table, step.address, &bytes))
    }

    fn first_stage_from(&self, from: usize) -> Stage {
        let needs_reading = |index: &usize| matches!(self.goals[*index].1, Goal::ChangeFrom(_));
        (from..self.goals.len())
            .find(needs_reading)
            .map_or(Stage::Send(0), Stage::Before)
    }

    pub fn due(&self) -> Instant {
        self.due
    }

    pub fn has_sent(&self) -> bool {
        !matches!(self.stage, Stage::Before(_) | Stage::Send(0))
    }

    pub fn command(&self) -> Command {
        match self.stage {
            Stage::Send(index) => self.writes[index].clone(),
            Stage::Before(index) | Stage::After(index) => {
                Command::Read(codec::span(&self.profile.points[self.goals[index].0]))
            }
        }
    }

    /// Call when `command` is about to go out. On an error it must not.
    pub fn commit(&mut self, now: Moment) -> Result<(), Outcome> {
        if self.stage != Stage::Send(0) {
            return Ok(());
        }
        // The clock has moved on while the job waited.
        if self.job.tag.spec().is_action() {
            let goals = std::mem::take(&mut self.goals);
            self.lay_out(now)?;
            (self.goals, self.stage) = (goals, Stage::Send(0));
        }
        self.job.commit(now.instant, now.time)
    }

    pub fn handle_answer(&mut self, answer: Answer, now: Instant) -> Progress {
        (self.due, self.silences) = (now, 0);
        let (index, data) = match (self.stage, answer) {
            (Stage::After(_), Answer::Exception(ACKNOWLEDGE | DEVICE_BUSY))
                if self.may_look_again(now) =>
            {
                return Progress::default();
            }
            (_, Answer::Exception(code)) => return ended(self.refused(code)),
            (Stage::Send(index), Answer::Data(_)) => {
                self.acknowledged = index + 1 == self.writes.len();
                self.stage = Stage::Send(index + 1);
                if self.acknowledged && self.goals.is_empty() {
                    return ended(Outcome::ok(self.job.value.clone()));
                } else if self.acknowledged {
                    self.begin_read_back(now);
                }
                return Progress::default();
            }
            (Stage::Before(index) | Stage::After(index), Answer::Data(data)) => (index, data),
        };
        let profile = self.profile.clone();
        let point_index = self.goals[index].0;
        let point = &profile.points[point_index];
        let bytes = codec::cut(point, codec::span(point), data);
        let reading = codec::decode(point, bytes);
        let held = reading.value().cloned();
        let outcome = match self.stage {
            Stage::Before(_) => self.look_before(index, point, bytes, held),
            _ => self.look_after(index, point, bytes, held, now),
        };
        let seen = Some((point_index, reading));
        Progress { seen, outcome }
    }

    /// A write is never sent again: the read-back tells what became of it.
    pub fn handle_silence(&mut self, now: Instant) -> Option<Outcome> {
        self.due = now;
        self.silences += 1;
        match self.stage {
            Stage::Send(index) if index + 1 == self.writes.len() && !self.goals.is_empty() => {
                self.silences = 0;
                self.begin_read_back(now);
                None
            }
            Stage::Send(_) => Some(unconfirmed("the instrument did not acknowledge it")),
            _ if self.silences < ATTEMPTS => None,
            Stage::Before(_) => Some(Outcome::failed(
                Verdict::Offline,
                "its value can't be read; nothing was sent",
            )),
            Stage::After(_) => Some(unconfirmed("it could not be read back")),
        }
    }

    fn may_look_again(&mut self, now: Instant) -> bool {
        self.due = now + LOOK_AGAIN_AFTER;
        self.give_up_at.is_some_and(|limit| now < limit)
    }

    fn begin_read_back(&mut self, now: Instant) {
        self.stage = Stage::After(0);
        self.give_up_at = Some(now + self.patience);
    }

    fn look_before(
        &mut self,
        index: usize,
        point: &Point,
        bytes: &[u8],
        held: Option<Value>,
    ) -> Option<Outcome> {
        self.stage = self.first_stage_from(index + 1);
        let Goal::Bytes(wanted) = &self.goals[index].1 else {
            self.goals[index].1 = Goal::ChangeFrom(bytes.to_vec());
            return None;
        };
        self.job.note_held_before(held.clone());
        if point.spec.eeprom && codec::holds(point.layout, bytes, wanted) {
            return held.map(Outcome::ok);
        }
        if let (Encoding::Bit { bit, alone: false }, [others], [ours]) = (
            point.layout.encoding,
            &codec::words(bytes)[..],
            &codec::words(wanted)[..],
        ) {
            let word = others & !(1 << bit) | ours;
            self.writes = vec![write_words(&self.profile, point.address, vec![word])];
        }
        None
    }

    fn look_after(
        &mut self,
        index: usize,
        point: &Point,
        bytes: &[u8],
        held: Option<Value>,
        now: Instant,
    ) -> Option<Outcome> {
        let is_reached = match &self.goals[index].1 {
            Goal::Bytes(wanted) => codec::holds(point.layout, bytes, wanted),
            Goal::Number(number) => held.as_ref().and_then(codec::as_number) == Some(*number),
            Goal::ChangeFrom(before) => !codec::holds(point.layout, bytes, before),
        };
        let is_action = self.job.tag.spec().is_action();
        if is_reached && index + 1 < self.goals.len() {
            self.stage = Stage::After(index + 1);
            return None;
        } else if is_reached {
            let held = held.filter(|_| !is_action);
            return Some(Outcome::ok(held.unwrap_or_else(|| self.job.value.clone())));
        } else if self.may_look_again(now) {
            return None;
        }
        let shown = held
            .as_ref()
            .map_or_else(|| "no value".to_owned(), Value::to_string);
        let finding = format!("{} holds {shown}", point.spec.path);
        let outcome = match self.acknowledged {
            true => Outcome::failed(
                Verdict::Mismatch,
                format!("the instrument acknowledged it, but {finding}"),
            ),
            false => unconfirmed(&format!("it was not acknowledged, and {finding}")),
        };
        Some(outcome.holding(held.filter(|_| !is_action)))
    }

    fn refused(&self, code: u8) -> Outcome {
        let answer = exception_text(code);
        match (self.stage, code) {
            (Stage::After(_), _) => unconfirmed(&format!("the read-back got {answer}")),
            (Stage::Send(_), ACKNOWLEDGE) => unconfirmed("the instrument is still working on it"),
            (_, ACKNOWLEDGE | DEVICE_BUSY) => {
                Outcome::failed(Verdict::Busy, "the instrument is busy")
            }
            _ => Outcome::failed(
                Verdict::Refused,
                format!("the instrument answered with {answer}"),
            ),
        }
    }
}

fn shares_its_word(point: &Point) -> bool {
    matches!(point.layout.encoding, Encoding::Bit { alone: false, .. })
}

fn ended(outcome: Outcome) -> Progress {
    Progress {
        seen: None,
        outcome: Some(outcome),
    }
}

pub fn unconfirmed(why: &str) -> Outcome {
    Outcome::failed(Verdict::Unconfirmed, format!("it was sent, but {why}"))
}

fn clock(field: ClockField, time: DateTime<Local>) -> f64 {
    match field {
        ClockField::Year => time.year().into(),
        ClockField::YearOfCentury => (time.year() % 100).into(),
        ClockField::Month => time.month().into(),
        ClockField::Day => time.day().into(),
        ClockField::Hour => time.hour().into(),
        ClockField::Minute => time.minute().into(),
        ClockField::Second => time.second().into(),
    }
}
