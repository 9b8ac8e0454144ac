//! One Modbus device as its line sees it: which request goes next.

mod answers;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::admission::{Admission, Barred, Lockouts};
use super::command::{
    CONVERTER_GOT_NO_REPLY, CONVERTER_HAS_NO_PATH, Command, Read, exception_text,
};
use super::frame::{self, Answer, Exchange, Framing};
use super::in_step::{InStep, Next};
use super::link::{self, Link};
use super::polls::Polls;
use super::procedure::Procedure;
use super::profile::Profile;
use super::terrain::Terrain;
use crate::south::DeviceSettings;
use crate::south::line::{
    Debris, Demand, Driver, Due, LineSettings, Moment, Presence, Request, Scan, Turn,
};
use crate::tag::{Device, Direction, Job, Outcome, Reason, Store, Verdict};

const MAX_WAITING_WRITES: usize = 256;
/// The IMAGO 500's longest processing time, section 2.4.
const BROADCAST_TURNAROUND: Duration = Duration::from_millis(250);

#[derive(Debug, Clone, Copy, PartialEq)]
enum Purpose {
    Probe(Read),
    Admission,
    Poll(Read),
    Write,
}

struct UnderWay {
    purpose: Purpose,
    command: Command,
    exchange: Exchange,
}

pub struct Session {
    device: Arc<Device>,
    store: Arc<Store>,
    profile: Arc<Profile>,
    link: Link,
    unit: u8,
    jbus: bool,
    pause: Duration,
    presence: Presence,
    in_step: InStep,
    admission: Admission,
    polls: Polls,
    /// The first is the one being carried out.
    writes: VecDeque<Procedure>,
    under_way: Option<UnderWay>,
    port_is_open: bool,
    /// Why the device gives no values.
    barred: Option<Barred>,
    /// Values have come since the last outage.
    connected: bool,
}

impl Session {
    pub fn new(
        line: &LineSettings,
        link: Link,
        settings: &DeviceSettings,
        profile: &Arc<Profile>,
        device: Arc<Device>,
        store: Arc<Store>,
        lockouts: Lockouts,
    ) -> Self {
        let costs = link::costs(line, profile);
        let terrain = Terrain::new(profile.clone(), link.max_words(profile));
        let polls = Polls::new(settings, profile, costs, terrain, Instant::now());
        let admission = Admission::new(settings, profile, polls.phase, lockouts);
        let mut in_step = InStep::default();
        in_step.learn_probes(admission.identity_read());
        Self {
            presence: Presence::new(
                device.clone(),
                store.clone(),
                settings.timeout,
                profile.reply_time,
            ),
            device,
            store,
            profile: profile.clone(),
            link,
            unit: settings.address.unwrap_or(1),
            jbus: settings.jbus,
            pause: link::pause(line, profile),
            in_step,
            admission,
            polls,
            writes: VecDeque::new(),
            under_way: None,
            port_is_open: false,
            barred: None,
            connected: false,
        }
    }

    /// The request that is wanted, and whether it counts addresses as Jbus does.
    fn wanted(&self, turn: Turn) -> Option<(Purpose, Command, bool)> {
        let admission = || {
            let (command, jbus) = self.admission.request()?;
            Some((Purpose::Admission, command, jbus))
        };
        if !self.admission.is_admitted() {
            return admission();
        }
        if let Some(write) = self.writes.front().filter(|_| turn.for_write) {
            return Some((Purpose::Write, write.command(), self.jbus));
        }
        let poll = self.polls.next();
        let is_first = |check: Instant| poll.is_none_or(|(due, _)| check < due);
        match poll {
            _ if self.admission.due().is_some_and(is_first) => admission(),
            Some((_, read)) => Some((Purpose::Poll(read), Command::Read(read), self.jbus)),
            None => None,
        }
    }

    fn drop_expired_writes(&mut self, now: Instant) {
        while let Some(write) = self.writes.pop_front_if(|write| write.job.has_expired(now)) {
            write.job.expire();
        }
    }
}

impl Driver for Session {
    fn device(&self) -> &Arc<Device> {
        &self.device
    }

    fn pause(&self) -> Duration {
        self.pause
    }

    fn due(&self) -> Due {
        if !self.port_is_open || self.presence.is_offline() {
            let poll = self.presence.next_probe();
            return Due { write: None, poll };
        }
        let polls = self.polls.next().filter(|_| self.admission.is_admitted());
        let poll = polls
            .map(|(due, _)| due)
            .into_iter()
            .chain(self.admission.due())
            .min();
        let after_quiet = |due: Instant| {
            self.in_step
                .quiet_until()
                .map_or(due, |until| until.max(due))
        };
        Due {
            write: self.writes.front().map(Procedure::due).map(after_quiet),
            poll: poll.map(after_quiet),
        }
    }

    fn poll_request(&mut self, turn: Turn) -> Option<Request> {
        self.drop_expired_writes(turn.now.instant);
        if turn.for_write && self.writes.is_empty() {
            return None;
        }
        let idle_probe = || {
            self.polls
                .short_reads(0)
                .first()
                .map(|read| (Purpose::Probe(*read), Command::Read(*read), self.jbus))
        };
        let (mut purpose, mut command, mut jbus) = self.wanted(turn).or_else(idle_probe)?;
        match self.in_step.before(&command, turn.now.instant, |nth| {
            self.polls.short_reads(nth)
        }) {
            Next::Go => {}
            Next::Probe(read) => {
                (purpose, command, jbus) = (Purpose::Probe(read), Command::Read(read), self.jbus)
            }
            Next::Rest => {
                self.presence.mark_all(turn.now, Reason::Offline);
                self.polls.restart(turn.now.instant);
                return None;
            }
        }
        if purpose == Purpose::Write
            && let Some(write) = self.writes.front_mut()
        {
            if let Err(refusal) = write.commit(turn.now) {
                self.finish_write(turn.now, Some(refusal));
                return None;
            }
            command = write.command();
        }
        self.in_step.sent(&command);
        let exchange = self.link.exchange(self.unit, jbus, &command);
        let request = Request {
            bytes: exchange.request().to_vec(),
            timeout: self.presence.timeout(turn),
            reply_len: exchange.reply_len(),
            secret: purpose == Purpose::Admission && !matches!(command, Command::Read(_)),
        };
        self.under_way = Some(UnderWay {
            purpose,
            command,
            exchange,
        });
        Some(request)
    }

    fn scan(&self, received: &[u8]) -> Scan {
        let Some(UnderWay { exchange, .. }) = &self.under_way else {
            return Scan::Incomplete { missing: 0 };
        };
        let is_converters_own = |reply| {
            let codes = [CONVERTER_HAS_NO_PATH, CONVERTER_GOT_NO_REPLY];
            self.link.is_tcp()
                && codes
                    .map(Answer::Exception)
                    .contains(&exchange.answer(reply))
        };
        match exchange.scan(received) {
            Scan::Reply(reply) if is_converters_own(&received[reply.clone()]) => Scan::Damaged,
            other => other,
        }
    }

    fn handle_reply(&mut self, now: Moment, reply: &[u8], waited: Duration) {
        let Some(UnderWay {
            purpose,
            command,
            exchange,
        }) = self.under_way.take()
        else {
            return;
        };
        let answer = exchange.answer(reply);
        self.presence.heard(now, waited);
        if self.in_step.answered(&command, answer, now.instant) {
            self.dispatch(now, purpose, answer);
        } else if !matches!(purpose, Purpose::Poll(_)) {
            self.go_without(now, purpose);
        }
    }

    fn handle_silence(&mut self, now: Moment) {
        let Some(UnderWay { purpose, .. }) = self.under_way.take() else {
            return;
        };
        self.in_step.doubt();
        self.go_without(now, purpose);
        self.presence.missed(now);
        if self.presence.is_offline() {
            self.barred = None;
            self.disconnect(now.instant);
        }
    }

    fn handle_stray(&mut self, now: Moment, bytes: &[u8]) {
        let mut is_ours = false;
        if self.presence.is_offline() {
            frame::sort_debris(self.link.framing(), None, bytes, |unit| {
                is_ours |= unit == self.unit
            });
        }
        if is_ours {
            self.presence.overheard(now);
        }
    }

    fn sort_debris(&self, bytes: &[u8]) -> Debris {
        let exchange = self.under_way.as_ref().map(|it| &it.exchange);
        frame::sort_debris(self.link.framing(), exchange, bytes, drop)
    }

    fn handle_write(&mut self, now: Moment, job: Job) {
        let full = Outcome::failed(Verdict::Busy, "too many writes are waiting for this device");
        let Some(write) = Procedure::new(job, &self.profile, now) else {
            return;
        };
        match self
            .refusal()
            .or((self.writes.len() >= MAX_WAITING_WRITES).then_some(full))
        {
            Some(refusal) => write.job.finish(refusal),
            None => self.writes.push_back(write),
        }
    }

    fn broadcast_request(&mut self, job: &Job) -> Result<Request, Outcome> {
        if !self.profile.broadcast || self.link.framing() != Framing::Rtu {
            let message = format!("{} takes no broadcast", self.device.name);
            return Err(Outcome::failed(Verdict::NotWritable, message));
        }
        if let Some(refusal) = self.refusal().filter(|_| self.barred.is_some()) {
            return Err(refusal);
        }
        let command = Procedure::plain_write(job, &self.profile)?;
        Ok(Request {
            bytes: self
                .link
                .exchange(0, self.jbus, &command)
                .request()
                .to_vec(),
            timeout: BROADCAST_TURNAROUND,
            reply_len: 0,
            secret: false,
        })
    }

    fn handle_broadcast_sent(&mut self, now: Moment, job: Job) {
        if self.presence.is_offline() {
            return job.finish(super::procedure::unconfirmed("the instrument is offline"));
        }
        let write = Procedure::new(job, &self.profile, now);
        self.writes
            .extend(write.map(|write| write.already_sent(now.instant)));
    }

    fn handle_port_open(&mut self, now: Moment) {
        self.presence.port_open(now);
        if !std::mem::replace(&mut self.port_is_open, true) {
            self.disconnect(now.instant);
            // The port's last user may have left a reply on its way: it must meet only a probe.
            if self.presence.is_offline() || self.admission.is_admitted() {
                self.in_step.doubt();
            }
        }
    }

    fn handle_port_lost(&mut self, now: Moment, cause: &str) {
        if let Some(UnderWay { purpose, .. }) = self.under_way.take() {
            self.go_without(now, purpose);
        }
        (self.port_is_open, self.barred) = (false, None);
        self.presence.port_lost(now, cause);
        self.disconnect(now.instant);
    }

    fn handle_stop(&mut self, _now: Moment) {
        let is_writing = self
            .under_way
            .as_ref()
            .is_some_and(|it| it.purpose == Purpose::Write);
        let mut is_first = true;
        self.writes
            .retain(|write| (std::mem::take(&mut is_first) && is_writing) || write.has_sent());
    }

    fn demands(&self) -> Vec<Demand> {
        match self.presence.is_offline() || self.barred.is_some() {
            true => Vec::new(),
            false => self.polls.demands(self.presence.reply_time()),
        }
    }

    fn take_cycle_time(&mut self) -> Option<Duration> {
        self.polls.cycle.take_mean()
    }

    fn describe(&self, direction: Direction, bytes: &[u8]) -> String {
        let Some(UnderWay {
            purpose,
            command,
            exchange,
        }) = &self.under_way
        else {
            return String::new();
        };
        match (direction, purpose, exchange.answer(bytes)) {
            (Direction::Sent, Purpose::Probe(_), _) => format!("{command} (probe)"),
            (Direction::Sent, ..) => command.to_string(),
            (.., Answer::Exception(code)) => exception_text(code),
            (.., Answer::Data(data)) => super::describe::reply(&self.profile, command, data),
        }
    }
}
