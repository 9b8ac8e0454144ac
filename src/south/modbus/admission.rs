//! What stands between a device's first answer and its values: its identity and its password.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::command::{Command, ILLEGAL_ADDRESS, ILLEGAL_FUNCTION, ILLEGAL_VALUE, Read};
use super::frame::Answer;
use super::polls::IDENTITY_PERIOD;
use super::profile::{self, Identity, Profile};
use super::{codec, procedure};
use crate::south::line::timetable;
use crate::south::{DeviceSettings, Password};
use crate::tag::Reason;

const RETRY: Duration = Duration::from_secs(5);
/// On top of the instrument's lock-out, whose clock is not ours.
const LOCKOUT_MARGIN: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, PartialEq)]
enum Stage {
    Identify,
    /// The identity was not the model's: see whether it is there in the other protocol.
    TryOtherProtocol {
        found: Option<u16>,
    },
    Unlock,
    Admitted,
}

/// What the device's tags are to say.
#[derive(Debug, PartialEq)]
pub struct Barred {
    pub reason: Reason,
    pub problem: String,
    /// When to try again.
    pub until: Instant,
}

/// Until when each device takes no password. It outlives a line, since correcting a wrong
/// password means a reload.
#[derive(Clone, Default)]
pub struct Lockouts(Arc<Mutex<HashMap<String, Instant>>>);

impl Lockouts {
    fn begin(&self, device: &str, until: Instant) {
        self.0.lock().insert(device.to_owned(), until);
    }

    fn end(&self, device: &str, now: Instant) -> Option<Instant> {
        let mut lockouts = self.0.lock();
        lockouts.retain(|_, until| now < *until);
        lockouts.get(device).copied()
    }
}

pub struct Admission {
    profile: Arc<Profile>,
    jbus: bool,
    password: Option<Password>,
    stage: Stage,
    /// When the stage's request is due; once admitted, when the identity is checked again.
    due: Option<Instant>,
    password_address: usize,
    name: String,
    lockouts: Lockouts,
    /// When the password was written, if nothing has been read since.
    unlocked_at: Option<Instant>,
    phase: Option<u64>,
}

impl Admission {
    pub fn new(
        device: &DeviceSettings,
        profile: &Arc<Profile>,
        phase: u64,
        lockouts: Lockouts,
    ) -> Self {
        Self {
            profile: profile.clone(),
            jbus: device.jbus,
            password: device.password,
            stage: Stage::Admitted,
            due: None,
            password_address: 0,
            name: device.name.clone(),
            lockouts,
            unlocked_at: None,
            phase: Some(phase),
        }
    }

    /// The identity is to be checked before anything else is read.
    pub fn restart(&mut self, now: Instant) {
        (self.stage, self.due) = match self.profile.identity {
            Some(_) => (Stage::Identify, Some(now)),
            None => (Stage::Admitted, None),
        };
    }

    pub fn is_admitted(&self) -> bool {
        self.stage == Stage::Admitted
    }

    pub fn due(&self) -> Option<Instant> {
        self.due
    }

    pub fn identity_read(&self) -> Option<Read> {
        Some(Read::holding(self.profile.identity?.address, 1))
    }

    /// Whether these data of a probe are not the identity that they should be.
    pub fn is_contradicted_by(&self, read: Read, data: &[u8]) -> bool {
        let differs = |identity: Identity| data != identity.value.to_be_bytes();
        self.identity_read() == Some(read) && self.profile.identity.is_some_and(differs)
    }

    /// The command, and whether it counts addresses as Jbus does.
    pub fn request(&self) -> Option<(Command, bool)> {
        let identify = |jbus| Some((Command::Read(self.identity_read()?), jbus));
        match self.stage {
            Stage::Identify | Stage::Admitted => identify(self.jbus),
            Stage::TryOtherProtocol { .. } => identify(!self.jbus),
            Stage::Unlock => {
                let address = *self
                    .profile
                    .lock
                    .as_ref()?
                    .addresses
                    .get(self.password_address)?;
                let words = vec![self.password?.0];
                Some((
                    procedure::write_words(&self.profile, address, words),
                    self.jbus,
                ))
            }
        }
    }

    pub fn is_lock(&self, answer: Answer) -> bool {
        let lock = self.profile.lock.as_ref();
        lock.is_some_and(|lock| answer == Answer::Exception(lock.exception))
    }

    pub fn has_password(&self) -> bool {
        self.password.is_some()
    }

    pub fn note_values_came(&mut self) {
        self.unlocked_at = None;
    }

    /// Some request found the device locked.
    pub fn handle_lock(&mut self, now: Instant) -> Option<Barred> {
        if self.password.is_none() {
            return bar(
                now + RETRY,
                Reason::Locked,
                "it is locked: set the device's `password`".into(),
            );
        }
        // Any later, the instrument may simply have locked itself again.
        let relock = self.lockout() - LOCKOUT_MARGIN;
        if self.unlocked_at.take().is_some_and(|at| now < at + relock) {
            return self.wrong_password(now);
        }
        match self.lockouts.end(&self.name, now) {
            Some(next) => bar(
                next,
                Reason::Locked,
                "it is locked, and takes no password yet".into(),
            ),
            None => {
                (self.stage, self.due) = (Stage::Unlock, Some(now));
                None
            }
        }
    }

    /// The answer to `request`.
    pub fn handle_answer(&mut self, answer: Answer, now: Instant) -> Option<Barred> {
        let word = match answer {
            Answer::Data(data) => codec::words(data).first().copied(),
            Answer::Exception(_) => None,
        };
        let is_ours =
            word.is_some() && word == self.profile.identity.map(|identity| identity.value);
        match (self.stage, answer) {
            (Stage::Unlock, answer) => return self.handle_unlock_answer(answer, now),
            (Stage::TryOtherProtocol { found }, _) => return self.wrong_model(found, is_ours, now),
            (_, answer) if self.is_lock(answer) => return self.handle_lock(now),
            _ if is_ours => self.admit(now),
            (_, Answer::Exception(code)) if !is_refusal(code) => {
                return bar(
                    now + RETRY,
                    Reason::Busy,
                    "it answers, but gives no values now".into(),
                );
            }
            _ if self.profile.jbus => self.stage = Stage::TryOtherProtocol { found: word },
            _ => return self.wrong_model(word, false, now),
        }
        None
    }

    /// `request` got no answer that is surely its own.
    pub fn handle_silence(&mut self, now: Instant) -> Option<Barred> {
        match self.stage {
            // It may have arrived, and been wrong.
            Stage::Unlock => {
                self.lockouts.begin(&self.name, now + self.lockout());
                self.restart(now);
                None
            }
            Stage::TryOtherProtocol { found } => self.wrong_model(found, false, now),
            Stage::Identify | Stage::Admitted => {
                self.due = Some(now);
                None
            }
        }
    }

    fn admit(&mut self, now: Instant) {
        self.stage = Stage::Admitted;
        self.due = Some(match self.phase.take() {
            Some(phase) => timetable::spread(now, IDENTITY_PERIOD, phase),
            None => now + IDENTITY_PERIOD,
        });
    }

    fn handle_unlock_answer(&mut self, answer: Answer, now: Instant) -> Option<Barred> {
        let addresses = self
            .profile
            .lock
            .as_ref()
            .map_or(0, |lock| lock.addresses.len());
        match answer {
            Answer::Data(_) => {
                self.unlocked_at = Some(now);
                self.restart(now);
                None
            }
            Answer::Exception(ILLEGAL_ADDRESS) if self.password_address + 1 < addresses => {
                self.password_address += 1;
                None
            }
            Answer::Exception(_) => self.wrong_password(now),
        }
    }

    fn lockout(&self) -> Duration {
        self.profile
            .lock
            .as_ref()
            .map_or(RETRY, |lock| lock.lockout)
            + LOCKOUT_MARGIN
    }

    fn wrong_password(&mut self, now: Instant) -> Option<Barred> {
        let next = now + self.lockout();
        self.lockouts.begin(&self.name, next);
        self.password_address = 0;
        let problem = "it is locked, and refuses the password: check `password` and `protocol`";
        bar(next, Reason::Locked, problem.into())
    }

    fn wrong_model(
        &self,
        found: Option<u16>,
        in_other_protocol: bool,
        now: Instant,
    ) -> Option<Barred> {
        let Profile {
            title, identity, ..
        } = &*self.profile;
        let Identity { address, value } = (*identity)?;
        let problem = match (in_other_protocol, found) {
            (true, _) if self.jbus => {
                "it is set to Modbus, not Jbus: set `protocol = \"modbus\"`".into()
            }
            (true, _) => "it is set to Jbus, not Modbus: set `protocol = \"jbus\"`".into(),
            (false, Some(value)) if let Some(other) = model_with(Identity { address, value }) => {
                format!(
                    "a {} answers at this address, not a {title}: set `model = \"{}\"`",
                    other.title, other.model
                )
            }
            (false, Some(found)) => {
                format!(
                    "what answers is no {title}: the word at {address:#06X} is {found}, not {value}"
                )
            }
            (false, None) => {
                format!("what answers is no {title}: it refuses to be read at {address:#06X}")
            }
        };
        bar(now + RETRY, Reason::WrongModel, problem)
    }
}

fn bar(until: Instant, reason: Reason, problem: String) -> Option<Barred> {
    Some(Barred {
        reason,
        problem,
        until,
    })
}

/// The exceptions by which a device turns down the request itself, and will again.
pub fn is_refusal(code: u8) -> bool {
    matches!(code, ILLEGAL_FUNCTION | ILLEGAL_ADDRESS | ILLEGAL_VALUE)
}

fn model_with(identity: Identity) -> Option<Arc<Profile>> {
    let mut profiles = profile::builtin_names().filter_map(profile::builtin);
    profiles.find(|profile| profile.identity == Some(identity))
}
