//! A line's thread: it carries bytes between the port and the engine, and reopens the port.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::poll::PollFlags;
use parking_lot::Mutex;

use super::mailbox::Mailbox;
use super::transport::{self, Wire};
use super::{Driver, Engine, LineSettings, Moment};
use crate::tag::{Device, Store};

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(2);
/// A server that has hung looks just like dead instruments, so it gets a fresh connection.
const RECONNECT_AFTER_SILENCE: Duration = Duration::from_secs(10);
/// The thread wakes at least once in each period of the diagnostics; a name lookup may take 30 s.
const STUCK_AFTER: Duration = Duration::from_secs(60);
const SHORTEST_NAP: Duration = Duration::from_millis(1);
const LONGEST_NAP: Duration = Duration::from_millis(20);

/// A line that is running.
pub struct Line {
    mailbox: Arc<Mailbox>,
    pulse: Pulse,
    thread: JoinHandle<()>,
}

/// When a line's thread last went round its loop.
#[derive(Clone)]
pub struct Pulse(Arc<Mutex<Instant>>);

impl Pulse {
    pub fn has_stopped(&self, now: Instant) -> bool {
        now > *self.0.lock() + STUCK_AFTER
    }
}

impl Line {
    /// `device` holds the line's diagnostics.
    pub fn start(
        settings: LineSettings,
        drivers: Vec<Box<dyn Driver>>,
        device: Arc<Device>,
        store: Arc<Store>,
    ) -> io::Result<Self> {
        let now = Instant::now();
        let mailbox = Arc::new(Mailbox::new()?);
        for driver in &drivers {
            driver.device().attach(mailbox.clone());
        }
        let pulse = Pulse(Arc::new(Mutex::new(now)));
        let thread = thread::Builder::new().name(format!("line {}", settings.name));
        let runner = Runner {
            engine: Engine::new(settings.clone(), drivers, device, store, now),
            settings,
            mailbox: mailbox.clone(),
            pulse: pulse.clone(),
            retry: FIRST_RETRY,
            logged: Vec::new(),
        };
        Ok(Self {
            mailbox,
            pulse,
            thread: thread.spawn(|| runner.run())?,
        })
    }

    pub fn pulse(&self) -> Pulse {
        self.pulse.clone()
    }

    pub fn ask_to_stop(&self) {
        self.mailbox.close();
    }

    /// Blocks until the port is closed.
    pub fn stop(self) {
        self.ask_to_stop();
        self.thread.join().ok();
    }
}

struct Runner {
    settings: LineSettings,
    engine: Engine,
    mailbox: Arc<Mailbox>,
    pulse: Pulse,
    retry: Duration,
    /// The faults that were logged since the line last worked.
    logged: Vec<String>,
}

impl Runner {
    fn run(mut self) {
        while !self.engine.has_stopped(Instant::now()) {
            if let Err(cause) = self.keep_open() {
                self.engine.handle_port_lost(Moment::now(), &cause);
                self.log_once(cause);
                self.wait_to_retry();
            }
        }
    }

    /// The drivers don't hear of a fresh connection, or their probes would start over each time.
    fn keep_open(&mut self) -> Result<(), String> {
        let open = |settings: &LineSettings| {
            transport::open(settings).map_err(|error| format!("{error:#}"))
        };
        let mut wire = open(&self.settings)?;
        self.engine.handle_port_open(Moment::now());
        loop {
            let served = self.serve(wire);
            served.map_err(|error| format!("lost {}: {error}", self.settings.port))?;
            if self.engine.has_stopped(Instant::now()) {
                return Ok(());
            }
            // A server that takes one client needs a moment to see that the last has gone.
            thread::sleep(FIRST_RETRY);
            wire = open(&self.settings)?;
        }
    }

    /// Ends well when the line has stopped, or wants a fresh connection.
    fn serve(&mut self, mut wire: Box<dyn Wire>) -> io::Result<()> {
        let opened = Instant::now();
        let mut bytes = Vec::new();
        loop {
            let now = Moment::now();
            *self.pulse.0.lock() = now.instant;
            let answered = self.engine.last_reply().filter(|reply| *reply >= opened);
            if answered.is_some() {
                self.note_working();
            }
            let server_may_hang = self.settings.port.is_remote()
                && now.instant > answered.unwrap_or(opened) + RECONNECT_AFTER_SILENCE
                && self.engine.is_deserted();
            if server_may_hang || self.engine.has_stopped(now.instant) {
                return Ok(());
            }
            if let Some(request) = self.engine.poll_transmit(now) {
                wire.send(request)?;
            }
            if self.engine.has_stopped(now.instant) {
                return Ok(());
            }
            let watched = [wire.as_fd(), self.mailbox.as_fd()];
            let deadline = self.engine.deadline(now.instant);
            let [readable, rung] = transport::wait(watched, PollFlags::POLLIN, deadline)?;
            if readable {
                bytes.clear();
                wire.read(&mut bytes)?;
                self.receive(&bytes);
            }
            if rung {
                self.mailbox.deliver(&mut self.engine, Moment::now());
            }
        }
    }

    fn receive(&mut self, bytes: &[u8]) {
        if bytes.is_empty() {
            return;
        }
        self.engine.handle_bytes(Moment::now(), bytes);
        // A UART may wake us for every byte. Sleeping through half of the rest costs no time.
        let nap = self.engine.rest_of_reply() / 2;
        if nap >= SHORTEST_NAP && !self.settings.port.is_remote() {
            thread::sleep(nap.min(LONGEST_NAP));
        }
    }

    fn wait_to_retry(&mut self) {
        let until = Instant::now() + self.retry;
        self.retry = (self.retry * 2).min(LONGEST_RETRY);
        loop {
            let now = Moment::now();
            *self.pulse.0.lock() = now.instant;
            self.mailbox.deliver(&mut self.engine, now);
            self.engine.poll_transmit(now);
            if now.instant >= until || self.engine.has_stopped(now.instant) {
                return;
            }
            if transport::wait([self.mailbox.as_fd()], PollFlags::POLLIN, until).is_err() {
                thread::sleep(FIRST_RETRY);
            }
        }
    }

    fn log_once(&mut self, cause: String) {
        const MAX_CAUSES: usize = 8;
        if !self.logged.contains(&cause) && self.logged.len() < MAX_CAUSES {
            tracing::warn!("line {}: {cause}", self.settings.name);
            self.logged.push(cause);
        }
    }

    fn note_working(&mut self) {
        self.retry = FIRST_RETRY;
        if !std::mem::take(&mut self.logged).is_empty() {
            tracing::info!(
                "line {}: {} works again",
                self.settings.name,
                self.settings.port
            );
        }
    }
}
