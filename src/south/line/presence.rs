//! Whether a device is there, what its tags say when it isn't, and how to look for it cheaply.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Moment, Turn};
use crate::tag::diagnostics::{self, DEVICE_PROBLEM, ONLINE};
use crate::tag::{Cadence, Device, Reading, Reason, Store, TagIndex};

pub const ATTEMPTS: u32 = 3;
const FIRST_PROBE_GAP: Duration = Duration::from_millis(500);
const LONGEST_PROBE_GAP: Duration = Duration::from_secs(5);
/// For an adapter's latency and the instrument's jitter.
const SHORT_PROBE_MARGIN: Duration = Duration::from_millis(20);

pub struct Presence {
    device: Arc<Device>,
    store: Arc<Store>,
    online_tag: Option<TagIndex>,
    timeout: Duration,
    reply_time: Duration,
    ever_heard: bool,
    silences: u32,
    probe_gap: Duration,
    next_probe: Option<Instant>,
    wants_long_probe: bool,
    problem: Option<String>,
}

impl Presence {
    pub fn new(device: Arc<Device>, store: Arc<Store>, timeout: Duration, usual: Duration) -> Self {
        Self {
            // After a reload, a device may have values from before.
            ever_heard: device.is_online() == Some(true),
            online_tag: device.tags.index_of(ONLINE),
            device,
            store,
            timeout,
            reply_time: usual,
            silences: 0,
            probe_gap: FIRST_PROBE_GAP,
            next_probe: None,
            wants_long_probe: false,
            problem: None,
        }
    }

    pub fn is_offline(&self) -> bool {
        self.silences >= ATTEMPTS
    }

    /// When to ask an offline device again. `None` while it is online or the port is closed.
    pub fn next_probe(&self) -> Option<Instant> {
        self.next_probe
    }

    /// The time-out for the request of this turn. Where no reply is likely, it is cut short for
    /// the sake of the other devices, whose values would grow old meanwhile.
    pub fn timeout(&mut self, turn: Turn) -> Duration {
        let reply_is_likely = if self.is_offline() {
            std::mem::take(&mut self.wants_long_probe) || turn.may_probe_long
        } else if self.ever_heard {
            !turn.line_is_silent || turn.for_write
        } else {
            self.silences == 0
        };
        if reply_is_likely {
            return self.timeout;
        }
        let short = self.reply_time * 2 + SHORT_PROBE_MARGIN;
        short.max(turn.slack).min(self.timeout)
    }

    /// The mean wait for a reply to start, of late.
    pub fn reply_time(&self) -> Duration {
        self.reply_time
    }

    /// The device answered, whatever it said. Clear the problem once its values are flowing.
    pub fn heard(&mut self, now: Moment, waited: Duration) {
        let weight = if self.ever_heard { 3 } else { 0 };
        self.reply_time = (self.reply_time * weight + waited) / (weight + 1);
        self.ever_heard = true;
        self.silences = 0;
        self.probe_gap = FIRST_PROBE_GAP;
        self.next_probe = None;
        self.set_online(now, true);
    }

    /// A late reply of an offline device: it is back, but slower than the short probes.
    pub fn overheard(&mut self, now: Moment) {
        if self.next_probe.is_some() {
            self.next_probe = Some(now.instant);
            self.wants_long_probe = true;
        }
    }

    /// An attempt failed. From the third in a row, the device and its tags are offline.
    pub fn missed(&mut self, now: Moment) {
        self.silences = self.silences.saturating_add(1);
        if !self.is_offline() {
            return;
        }
        self.next_probe = Some(now.instant + self.probe_gap);
        self.probe_gap = (self.probe_gap * 2).min(LONGEST_PROBE_GAP);
        self.go_offline(now);
        let advice = "no reply: check its power, the wiring, its address, baud rate and format, \
                      and that nothing is plugged into its setup socket";
        self.report(now, advice);
    }

    /// The line has logged the cause, so each device doesn't.
    pub fn port_lost(&mut self, now: Moment, cause: &str) {
        self.silences = ATTEMPTS;
        self.next_probe = None;
        self.go_offline(now);
        self.set_problem(now, cause);
    }

    pub fn port_open(&mut self, now: Moment) {
        if self.is_offline() {
            self.probe_gap = FIRST_PROBE_GAP;
            self.next_probe = Some(now.instant);
            self.wants_long_probe = !self.ever_heard;
        }
    }

    /// Takes the value from every tag that comes from the instrument.
    pub fn mark_all(&self, now: Moment, reason: Reason) {
        let tags = self.device.tags.iter().enumerate();
        let read = tags.filter(|(_, spec)| spec.cadence != Cadence::Derived && !spec.is_action());
        let readings = read.map(|(index, _)| (index, Reading::bad(reason)));
        self.store.update(&self.device, now.time, readings);
    }

    /// Shows and logs what is wrong, once for as long as it lasts. Empty: nothing is.
    pub fn report(&mut self, now: Moment, problem: &str) {
        let had_problem = self.problem.as_ref().is_some_and(|old| !old.is_empty());
        if !self.set_problem(now, problem) {
            return;
        }
        match (problem.is_empty(), had_problem) {
            (true, false) => tracing::info!("{}: online", self.device.name),
            (true, true) => tracing::info!("{}: working again", self.device.name),
            (false, _) => tracing::warn!("{}: {problem}", self.device.name),
        }
    }

    fn set_problem(&mut self, now: Moment, problem: &str) -> bool {
        if self.problem.as_deref() == Some(problem) {
            return false;
        }
        self.problem = Some(problem.to_owned());
        let reading = [(DEVICE_PROBLEM, diagnostics::text(problem))];
        diagnostics::publish(&self.store, &self.device, now.time, reading);
        true
    }

    fn go_offline(&self, now: Moment) {
        self.mark_all(now, Reason::Offline);
        self.set_online(now, false);
    }

    fn set_online(&self, now: Moment, online: bool) {
        let reading = self.online_tag.map(|tag| (tag, diagnostics::bit(online)));
        self.store.update(&self.device, now.time, reading);
    }
}
