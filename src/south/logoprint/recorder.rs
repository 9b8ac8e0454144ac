//! One recorder's session: what to ask next, and what follows from each answer.

mod reads;
mod writes;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::bracket::Bracket;
use super::bus::Bus;
use super::command::{self, Command};
use super::link::{Heard, Link};
use super::publish::Publisher;
use super::query::Query;
use super::schedule::Schedule;
use super::task::Task;
use super::text::{self, Line};
use super::{USUAL_REPLY_TIME, Variant};
use crate::south::DeviceSettings;
use crate::south::line::timetable::CycleMeter;
use crate::south::line::{
    Debris, Demand, Driver, Due, LineSettings, Moment, Presence, Request, Scan, Turn,
};
use crate::tag::{Device, Direction, Job, Store};

/// This many replies in a row that settle nothing count as one failed attempt.
const MOST_FRUITLESS_REPLIES: u32 = 8;
/// So that a silent recorder leaves time for `C9200 OFF` before the line closes.
const TIMEOUT_WHEN_STOPPING: Duration = Duration::from_secs(1);
/// For the same reason, since the line may be told to close while this request is under way.
const TIMEOUT_IN_BRACKET: Duration = Duration::from_secs(5);
/// An address, and blanks that the manual's samples don't show.
const REPLY_MARGIN: usize = 24;

/// Whom the request under way serves. A probe in its place serves the same.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Purpose {
    Probe,
    Poll(Query),
    Write,
    CheckBracket,
    CloseBracket,
}

/// The recorder gives no values: it says `?Error 80`, or will since the bracket just closed.
#[derive(Debug, Clone, Copy)]
struct Busy {
    /// Until then it is taken for the waiting phase after our bracket, and the settings stand.
    expected_until: Option<Instant>,
    look_at: Instant,
}

pub struct Recorder {
    link: Link,
    presence: Presence,
    schedule: Schedule,
    publisher: Publisher,
    bracket: Bracket,
    queue: VecDeque<Task>,
    task: Option<Task>,
    purpose: Option<Purpose>,
    busy: Option<Busy>,
    /// When the port opened, the last transaction ended or a write came. `None` without a port.
    ready_since: Option<Instant>,
    connected: bool,
    stopping: bool,
    fruitless_replies: u32,
    cycle: CycleMeter,
    pause: Duration,
    demands: Vec<Demand>,
}

impl Recorder {
    pub fn new(
        line: &LineSettings,
        (settings, device): &(DeviceSettings, Arc<Device>),
        variant: Variant,
        store: &Arc<Store>,
        bus: Arc<Mutex<Bus>>,
    ) -> Self {
        let timeout = settings.timeout;
        Self {
            link: Link::new(bus, settings.address, timeout),
            presence: Presence::new(device.clone(), store.clone(), timeout, USUAL_REPLY_TIME),
            schedule: Schedule::new(settings, variant),
            publisher: Publisher::new(settings, variant, device.clone(), store.clone()),
            bracket: Bracket::new(device.tags.iter().any(|spec| spec.writable)),
            queue: VecDeque::new(),
            task: None,
            purpose: None,
            busy: None,
            ready_since: None,
            connected: false,
            stopping: false,
            fruitless_replies: 0,
            cycle: CycleMeter::default(),
            pause: super::pause(line),
            demands: super::demands(line, settings),
        }
    }

    fn name(&self) -> &str {
        &self.publisher.device.name
    }

    /// When to ask `?C9200`, which only a recorder that answers is asked.
    fn bracket_check_at(&self) -> Option<Instant> {
        let may_ask = self.connected && self.link.is_answering() && !self.stopping;
        self.bracket.check_at().filter(|_| may_ask)
    }

    fn poll_at(&self, ready: Instant) -> Option<Instant> {
        match self.busy {
            _ if self.presence.is_offline() => self.presence.next_probe(),
            Some(busy) => Some(busy.look_at),
            None if !self.link.is_in_step() => Some(ready),
            None => self.schedule.next().map(|(due, _)| due),
        }
    }

    fn choose(&mut self, now: Moment) -> Option<(Purpose, Option<Command>)> {
        let is_due = |time: Option<Instant>| time.is_some_and(|time| time <= now.instant);
        if self.task.is_none() && is_due(self.bracket_check_at()) {
            return Some((Purpose::CheckBracket, Some(Command::Read(Query::Code))));
        }
        if let Some(command) = self.next_write_command(now) {
            return Some((Purpose::Write, Some(command)));
        }
        self.bracket.close(now.instant);
        if self.bracket.is_closing() {
            return Some((Purpose::CloseBracket, Some(Command::Close)));
        }
        if self.stopping || !(self.link.has_doubt() || is_due(self.poll_at(now.instant))) {
            return None;
        }
        if let Some(query) = self.next_read(now) {
            return Some((Purpose::Poll(query), Some(Command::read(query))));
        }
        if self.link.is_in_step() {
            // A read that was to be repeated has been dropped.
            self.link.drop_run();
            return None;
        }
        Some((Purpose::Probe, None))
    }

    fn conclude(&mut self, now: Moment, heard: Heard) {
        self.ready_since = Some(now.instant);
        match (&heard, self.bracket.is_closed()) {
            (Heard::NotActive, true) => self.turn_busy(now),
            (Heard::InStep, true) => self.end_busy(now),
            _ => {}
        }
        match self.purpose.take() {
            Some(Purpose::Poll(query)) => self.conclude_read(now, query, heard),
            Some(Purpose::Write) => self.conclude_write_step(now, heard),
            Some(Purpose::CheckBracket) => self.conclude_bracket_check(now, &heard),
            Some(Purpose::CloseBracket) => self.conclude_closing(now, &heard),
            Some(Purpose::Probe) | None => {}
        }
    }

    fn connect(&mut self, now: Moment) {
        self.connected = true;
        self.schedule.restart(now.instant, |_| true);
        self.bracket.suspect(now.instant);
    }

    fn miss(&mut self, now: Moment) {
        self.presence.missed(now);
        if self.presence.is_offline() {
            self.disconnect(now, "the recorder stopped answering");
        }
    }

    fn disconnect(&mut self, now: Moment, why: &str) {
        (self.connected, self.busy) = (false, None);
        self.link.lose_step();
        self.cycle.interrupt();
        self.drop_writes(now, why);
    }
}

impl Driver for Recorder {
    fn device(&self) -> &Arc<Device> {
        &self.publisher.device
    }

    fn pause(&self) -> Duration {
        self.pause
    }

    fn due(&self) -> Due {
        let Some(ready) = self.ready_since else {
            return Due::default();
        };
        let is_under_way = self.task.is_some() || !self.bracket.is_closed();
        let has_doubt = self.link.has_doubt() && !self.stopping;
        let write = [
            (is_under_way || has_doubt).then_some(ready),
            self.queue_due(ready),
            self.bracket_check_at(),
        ];
        Due {
            write: write.into_iter().flatten().min(),
            poll: self.poll_at(ready).filter(|_| !self.stopping),
        }
    }

    fn poll_request(&mut self, turn: Turn) -> Option<Request> {
        self.link.forget_old(turn.now.instant);
        let (purpose, command) = self.choose(turn.now)?;
        self.purpose = Some(purpose);
        let in_bracket = !self.bracket.is_closed();
        let (bytes, reply_len) = self.link.request(turn.now.instant, command, in_bracket);
        let mut timeout = self.presence.timeout(turn);
        if self.stopping {
            timeout = timeout.min(TIMEOUT_WHEN_STOPPING);
        } else if in_bracket {
            timeout = timeout.min(TIMEOUT_IN_BRACKET);
        }
        Some(Request {
            bytes,
            timeout,
            reply_len: reply_len + REPLY_MARGIN,
            secret: false,
        })
    }

    fn scan(&self, received: &[u8]) -> Scan {
        self.link.scan(received)
    }

    fn handle_reply(&mut self, now: Moment, reply: &[u8], waited: Duration) {
        let heard = self.link.hear(reply);
        if matches!(heard, Heard::Nothing | Heard::Failed(_)) {
            self.conclude(now, heard);
            self.fruitless_replies = self.fruitless_replies.saturating_add(1);
            if self.fruitless_replies >= MOST_FRUITLESS_REPLIES {
                self.fruitless_replies = 0;
                self.link.give_up();
                self.miss(now);
            }
            return;
        }
        self.fruitless_replies = 0;
        self.presence.heard(now, waited);
        if !self.connected {
            self.connect(now);
        }
        self.conclude(now, heard);
        let problem = self.problem();
        self.presence.report(now, &problem);
    }

    fn handle_silence(&mut self, now: Moment) {
        let heard = self.link.silence();
        self.conclude(now, heard);
        self.miss(now);
    }

    fn handle_stray(&mut self, now: Moment, bytes: &[u8]) {
        if self.link.overhear(bytes) {
            self.presence.overheard(now);
        }
    }

    fn sort_debris(&self, bytes: &[u8]) -> Debris {
        let mut debris = Debris {
            noise_bytes: bytes.len() as u64,
            ..Debris::default()
        };
        for range in text::lines(bytes) {
            debris.noise_bytes -= range.len() as u64;
            match Line::parse(&bytes[range]) {
                Some(line) if command::is_reply(line.text) => debris.stray_frames += 1,
                _ => debris.damaged_frames += 1,
            }
        }
        debris
    }

    fn handle_write(&mut self, now: Moment, job: Job) {
        self.admit(now, job);
    }

    fn handle_port_open(&mut self, now: Moment) {
        self.ready_since = Some(now.instant);
        self.presence.port_open(now);
    }

    fn handle_port_lost(&mut self, now: Moment, cause: &str) {
        self.link.silence();
        (self.ready_since, self.purpose) = (None, None);
        self.presence.port_lost(now, cause);
        self.disconnect(now, "the port was lost");
        self.bracket.port_lost();
    }

    fn handle_stop(&mut self, _now: Moment) {
        self.stopping = true;
        self.queue.clear();
        self.task.take_if(|task| !task.has_begun());
        self.bracket.close_if_in_doubt();
    }

    fn demands(&self) -> Vec<Demand> {
        self.demands.clone()
    }

    fn take_cycle_time(&mut self) -> Option<Duration> {
        self.cycle.take_mean()
    }

    fn describe(&self, _direction: Direction, bytes: &[u8]) -> String {
        let text = bytes.strip_suffix(&[text::CR]).unwrap_or(bytes);
        let shown = text.escape_ascii().to_string().replace("\\'", "'");
        let error = Line::parse(bytes).and_then(|line| command::error_code(line.text));
        match error {
            Some(code) => format!("{shown} ({})", command::error_meaning(code)),
            None => shown,
        }
    }
}
