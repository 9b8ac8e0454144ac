//! A line as a state machine: bytes, jobs and the time go in; requests and deadlines come out.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::echo::Echo;
use super::meter::Meter;
use super::schedule::{self, Choice, Schedule};
use super::tracer::Tracer;
use super::transaction::{MAX_RECEIVED, Transaction};
use super::{Debris, Driver, LineSettings, Moment, Request, broadcast};
use crate::tag::{Device, Job, Outcome, Store, Verdict};

const MAX_WAITING_BROADCASTS: usize = 16;
/// With the longest frame's time on top: how long stray bytes can put a request off.
const LONGEST_HOLD: Duration = Duration::from_millis(250);
const LONGEST_FRAME: usize = 260;
/// Time for a write to be read back, and for a programming bracket to be closed.
const LONGEST_STOP: Duration = Duration::from_secs(8);
/// Turns given back in one call, before a driver that won't move on is made to wait.
const MAX_EMPTY_TURNS: usize = 1024;
/// Stray bytes are sorted once they have stopped for this long, so that frames stay whole.
const STRAY_SETTLING: Duration = Duration::from_millis(100);

enum State {
    Closed,
    Idle,
    Waiting(usize, Transaction),
    Broadcasting(Vec<Job>, Transaction),
}

pub struct Engine {
    line: LineSettings,
    drivers: Vec<Box<dyn Driver>>,
    state: State,
    schedule: Schedule,
    meter: Meter,
    tracer: Tracer,
    echo: Echo,
    broadcasts: VecDeque<Vec<Job>>,
    /// What came between transactions, and has yet to be counted.
    stray: Vec<u8>,
    last_byte: Instant,
    /// The pause that whoever sent the last byte needs.
    pause_after: Duration,
    longest_pause: Duration,
    held_since: Option<Instant>,
    last_reply: Option<Instant>,
    stop_by: Option<Instant>,
}

impl Engine {
    /// `device` holds the line's diagnostics.
    pub fn new(
        line: LineSettings,
        drivers: Vec<Box<dyn Driver>>,
        device: Arc<Device>,
        store: Arc<Store>,
        now: Instant,
    ) -> Self {
        let longest_pause = drivers.iter().map(|driver| driver.pause()).max();
        let longest_pause = longest_pause.unwrap_or_default();
        Self {
            meter: Meter::new(store, device.clone(), drivers.len(), now),
            tracer: Tracer::new(device),
            line,
            drivers,
            state: State::Closed,
            schedule: Schedule::default(),
            echo: Echo::Unknown,
            broadcasts: VecDeque::new(),
            stray: Vec::new(),
            last_byte: now,
            pause_after: longest_pause,
            longest_pause,
            held_since: None,
            last_reply: None,
            stop_by: None,
        }
    }

    pub fn handle_port_open(&mut self, now: Moment) {
        self.state = State::Idle;
        self.echo = Echo::Unknown;
        // Whoever had the port before may have been answered just now.
        (self.last_byte, self.pause_after) = (now.instant, self.longest_pause);
        self.meter.port(now, "");
        self.drivers
            .iter_mut()
            .for_each(|driver| driver.handle_port_open(now));
    }

    pub fn handle_port_lost(&mut self, now: Moment, cause: &str) {
        self.state = State::Closed;
        self.broadcasts.clear();
        self.meter.port(now, cause);
        self.drivers
            .iter_mut()
            .for_each(|driver| driver.handle_port_lost(now, cause));
    }

    pub fn handle_job(&mut self, now: Moment, job: Job) {
        if let Some(driver) = self.driver_of(&job).filter(|_| self.stop_by.is_none()) {
            self.drivers[driver].handle_write(now, job);
        }
    }

    pub fn handle_broadcast(&mut self, jobs: Vec<Job>) {
        if self.broadcasts.len() == MAX_WAITING_BROADCASTS {
            finish_all(
                jobs,
                &Outcome::failed(Verdict::Busy, "too many broadcasts are waiting"),
            );
        } else if self.stop_by.is_none() && !matches!(self.state, State::Closed) {
            self.broadcasts.push_back(jobs);
        }
    }

    pub fn handle_stop(&mut self, now: Moment) {
        if self.stop_by.is_none() {
            self.stop_by = Some(now.instant + LONGEST_STOP);
            self.broadcasts.clear();
            self.drivers
                .iter_mut()
                .for_each(|driver| driver.handle_stop(now));
        }
    }

    /// A reply that is under way is waited for, so that the port's next user can't mistake it.
    pub fn has_stopped(&self, now: Instant) -> bool {
        let is_done = || match self.state {
            State::Closed => true,
            State::Idle => self
                .drivers
                .iter()
                .all(|driver| driver.due().write.is_none()),
            State::Waiting(..) | State::Broadcasting(..) => false,
        };
        self.stop_by.is_some_and(|limit| now >= limit || is_done())
    }

    pub fn handle_bytes(&mut self, now: Moment, bytes: &[u8]) {
        self.last_byte = self.last_byte.max(now.instant);
        self.pause_after = self.longest_pause;
        match &mut self.state {
            State::Waiting(driver, transaction) => {
                let driver = &*self.drivers[*driver];
                if let Some(reply) = transaction.receive(now.instant, bytes, driver, &mut self.echo)
                {
                    self.conclude(now, Some(reply));
                }
            }
            // Nobody answers a broadcast, so this is its echo.
            State::Broadcasting(..) | State::Closed => {}
            State::Idle => {
                self.stray.extend_from_slice(bytes);
                if self.stray.len() > MAX_RECEIVED {
                    self.sweep_stray(now);
                }
            }
        }
    }

    /// Does all that is due, and gives the bytes to send now, if any.
    pub fn poll_transmit(&mut self, now: Moment) -> Option<&[u8]> {
        if self
            .transaction()
            .is_some_and(|it| now.instant >= it.deadline())
        {
            self.time_out(now);
        }
        if now.instant >= self.meter.due() {
            self.meter
                .sample(now, &mut self.drivers, self.echo.is_present());
        }
        if !matches!(self.state, State::Idle) {
            return None;
        }
        if now.instant >= self.last_byte + STRAY_SETTLING {
            self.sweep_stray(now);
        }
        self.begin_next(now);
        Some(&self.transaction()?.request.bytes)
    }

    /// When to call `poll_transmit` again, if nothing arrives before.
    pub fn deadline(&self, now: Instant) -> Instant {
        let own = match &self.state {
            State::Closed => None,
            State::Waiting(_, transaction) | State::Broadcasting(_, transaction) => {
                Some(transaction.deadline())
            }
            State::Idle if !self.broadcasts.is_empty() => Some(self.free_at(self.longest_pause)),
            State::Idle => self.choose(now).map(|choice| {
                choice
                    .due
                    .max(self.free_at(self.drivers[choice.driver].pause()))
            }),
        };
        let idle_stray = !self.stray.is_empty() && matches!(self.state, State::Idle);
        let sweep = idle_stray.then(|| self.last_byte + STRAY_SETTLING);
        [own, sweep, self.stop_by]
            .into_iter()
            .flatten()
            .fold(self.meter.due(), Instant::min)
    }

    /// How long the reply that is arriving needs yet, at least.
    pub fn rest_of_reply(&self) -> Duration {
        self.line
            .wire_time(self.transaction().map_or(0, |it| it.missing))
    }

    pub fn last_reply(&self) -> Option<Instant> {
        self.last_reply
    }

    /// Every device is offline, so a new connection can do no harm.
    pub fn is_deserted(&self) -> bool {
        self.drivers
            .iter()
            .all(|driver| schedule::is_offline(&**driver))
    }

    fn transaction(&self) -> Option<&Transaction> {
        match &self.state {
            State::Waiting(_, transaction) | State::Broadcasting(_, transaction) => {
                Some(transaction)
            }
            State::Closed | State::Idle => None,
        }
    }

    fn driver_of(&self, job: &Job) -> Option<usize> {
        let mut drivers = self.drivers.iter();
        drivers.position(|driver| driver.device().id == job.tag.device.id)
    }

    fn choose(&self, now: Instant) -> Option<Choice> {
        self.schedule
            .choose(&self.drivers, now, self.stop_by.is_none())
    }

    /// When a request may start, to a device that needs this pause.
    fn free_at(&self, pause: Duration) -> Instant {
        let quiet = self.last_byte + self.pause_after.max(pause);
        let longest = LONGEST_HOLD + self.longest_pause + self.line.wire_time(LONGEST_FRAME);
        self.held_since
            .map_or(quiet, |since| quiet.min(since + longest))
    }

    fn is_free(&mut self, now: Instant, pause: Duration) -> bool {
        self.held_since.get_or_insert(now);
        now >= self.free_at(pause)
    }

    /// The request is picked only when the pause is over, so that a write never waits behind it.
    fn begin_next(&mut self, now: Moment) {
        while !self.broadcasts.is_empty() {
            if !self.is_free(now.instant, self.longest_pause) || self.begin_broadcast(now) {
                return;
            }
        }
        for _ in 0..MAX_EMPTY_TURNS {
            let Some(choice) = self.choose(now.instant).filter(|it| it.due <= now.instant) else {
                self.held_since = None;
                return;
            };
            if !self.is_free(now.instant, self.drivers[choice.driver].pause()) {
                return;
            }
            self.sweep_stray(now);
            let turn = self.schedule.turn(choice, &self.drivers, now);
            if let Some(request) = self.drivers[choice.driver].poll_request(turn) {
                self.schedule.note_turn(choice, &self.drivers, now.instant);
                self.state =
                    State::Waiting(choice.driver, self.begin(now, Some(choice.driver), request));
                return;
            }
        }
        (self.last_byte, self.held_since) = (now.instant, None);
    }

    fn begin_broadcast(&mut self, now: Moment) -> bool {
        let jobs = self.broadcasts.pop_front().unwrap_or_default();
        match broadcast::prepare(&jobs, &mut self.drivers, &self.line, now) {
            Ok(request) => self.state = State::Broadcasting(jobs, self.begin(now, None, request)),
            Err(refusal) => finish_all(jobs, &refusal),
        }
        self.transaction().is_some()
    }

    fn begin(&mut self, now: Moment, driver: Option<usize>, request: Request) -> Transaction {
        self.meter.request(driver);
        self.tracer
            .request(now, driver.map(|index| &*self.drivers[index]), &request);
        let transaction = Transaction::new(request, &self.line, now.instant);
        self.last_byte = transaction.sent;
        self.held_since = None;
        transaction
    }

    fn time_out(&mut self, now: Moment) {
        let reply = match &self.state {
            State::Waiting(driver, it) => it.last_look(&*self.drivers[*driver], &mut self.echo),
            _ => None,
        };
        self.conclude(now, reply);
    }

    fn conclude(&mut self, now: Moment, reply: Option<Range<usize>>) {
        match std::mem::replace(&mut self.state, State::Idle) {
            State::Waiting(driver, transaction) => match reply {
                Some(reply) => self.take_reply(now, driver, &transaction, reply),
                None => self.take_silence(now, driver, &transaction),
            },
            State::Broadcasting(jobs, _) => {
                for job in jobs {
                    if let Some(driver) = self.driver_of(&job) {
                        self.drivers[driver].handle_broadcast_sent(now, job);
                    }
                }
            }
            State::Closed | State::Idle => {}
        }
    }

    fn take_reply(&mut self, now: Moment, index: usize, it: &Transaction, reply: Range<usize>) {
        self.sweep(now, Some(index), &it.received[..reply.start]);
        self.stray.extend_from_slice(&it.received[reply.end..]);
        let reply = &it.received[reply];
        let driver = &mut self.drivers[index];
        let reply_began = it.sent + self.line.wire_time(reply.len());
        let waited = now.instant.saturating_duration_since(reply_began);
        self.tracer.reply(now, &**driver, reply);
        driver.handle_reply(now, reply, waited);

        // A reply proves that the request is out, even over a link that is faster than `baud`.
        self.last_byte = now.instant;
        if self.stray.is_empty() {
            self.pause_after = driver.pause();
        }
        self.meter
            .reply(index, waited, now.instant - it.started + driver.pause());
        self.schedule.note_reply();
        self.last_reply = Some(now.instant);
    }

    fn take_silence(&mut self, now: Moment, index: usize, transaction: &Transaction) {
        let debris = self.sweep(now, Some(index), &transaction.received);
        self.meter
            .silence(index, debris, now.instant - transaction.started);
        self.tracer.silence(now, &*self.drivers[index]);
        self.schedule.note_silence(index, &self.drivers);
        self.drivers[index].handle_silence(now);
    }

    fn sweep_stray(&mut self, now: Moment) {
        let stray = std::mem::take(&mut self.stray);
        self.sweep(now, None, &stray);
    }

    /// Counts and shows bytes that were no reply.
    fn sweep(&mut self, now: Moment, during: Option<usize>, bytes: &[u8]) -> Debris {
        let Some(sorter) = self
            .drivers
            .get(during.unwrap_or(0))
            .filter(|_| !bytes.is_empty())
        else {
            return Debris::default();
        };
        let debris = sorter.sort_debris(bytes);
        self.meter.debris(during, debris);
        self.tracer
            .debris(now, during.map(|_| &**sorter), bytes, debris);
        self.drivers
            .iter_mut()
            .for_each(|driver| driver.handle_stray(now, bytes));
        debris
    }
}

pub fn finish_all(jobs: Vec<Job>, outcome: &Outcome) {
    jobs.into_iter().for_each(|job| job.finish(outcome.clone()));
}
