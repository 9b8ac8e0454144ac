//! Requests and what comes back, with the pauses that any of the instruments needs.

use std::time::{Duration, Instant};

use super::plan::{Protocol, Sweep};
use super::{Channel, Found, Progress};
use crate::south::line::{LineSettings, Port};

/// Covers the IMAGO's 250 ms. A slower instrument's reply is caught while others are asked.
pub const SHORT_WAIT: Duration = Duration::from_millis(260);
/// The LOGOSCREEN 500's 2 s, with the longest reply delay that can be set.
pub const LONG_WAIT: Duration = Duration::from_millis(2500);
/// The LOGOSCREEN 500's 25 ms, the longest, and a margin.
const PAUSE: Duration = Duration::from_millis(30);
/// Longer than the gaps that adapters and serial servers leave inside a frame.
const PIECE_GAP: Duration = Duration::from_millis(75);
/// How long endless bytes can hold up one step.
const LONGEST_HOLD: Duration = Duration::from_millis(300);
const FIRST_LISTEN: Duration = Duration::from_millis(300);
const LONGEST_LOG: usize = 32 * 1024;
const SAMPLE_LEN: usize = 16;

/// What the line did, whether or not an instrument was found.
#[derive(Debug, Default)]
pub struct Seen {
    pub requests: u64,
    pub echoes: u64,
    /// Bytes that came before anything was sent.
    pub unasked: usize,
    /// A Modbus TCP converter said that it got no reply.
    pub converter_answered: bool,
    /// The settings at which most bytes came back, their number, and the first of them.
    pub most_bytes: Option<(String, usize, Vec<u8>)>,
}

pub struct Talk<'a> {
    channel: &'a mut dyn Channel,
    progress: &'a mut dyn Progress,
    pub line: LineSettings,
    pub seen: Seen,
    /// What has come in this sweep, less the echo.
    pub log: Vec<u8>,
    /// For each piece of the log: where it ends, and when it came.
    arrivals: Vec<(usize, Instant)>,
    last_byte: Option<Instant>,
    /// When the last request's last bit left.
    pub sent: Instant,
    title: String,
    done: u64,
    total: u64,
}

impl<'a> Talk<'a> {
    pub fn new(
        channel: &'a mut dyn Channel,
        progress: &'a mut dyn Progress,
        port: &Port,
        total: u64,
    ) -> Self {
        Self {
            sent: channel.now(),
            channel,
            progress,
            line: LineSettings::new("line1", port.clone()),
            seen: Seen::default(),
            log: Vec::new(),
            arrivals: Vec::new(),
            last_byte: None,
            title: String::new(),
            done: 0,
            total,
        }
    }

    pub fn now(&self) -> Instant {
        self.channel.now()
    }

    pub fn begin(&mut self, sweep: &Sweep) -> anyhow::Result<()> {
        let is_first = self.last_byte.is_none();
        if is_first || self.line != sweep.line {
            self.channel.open(&sweep.line)?;
            self.line = sweep.line.clone();
            self.last_byte = Some(self.now());
        }
        if is_first {
            self.listen_until(self.now() + FIRST_LISTEN)?;
            self.seen.unasked = self.log.len();
        }
        let protocol = match sweep.protocol {
            Protocol::Modbus => "Modbus",
            Protocol::Logoprint => "LOGOPRINT",
        };
        self.title = format!("{protocol} at {} {}", self.line.baud, self.line.format);
        self.clear_log();
        Ok(())
    }

    pub fn clear_log(&mut self) {
        self.log.clear();
        self.arrivals.clear();
    }

    pub fn step(&mut self, address: Option<u8>) {
        let what = match address {
            Some(address) => format!("{}, address {address}", self.title),
            None => format!("{}, RS-232", self.title),
        };
        self.progress.asking(self.done, self.total, &what);
        self.done += 1;
    }

    pub fn found(&mut self, instrument: &Found) {
        self.progress.found(instrument);
    }

    /// When the byte at this place of the log came.
    pub fn arrival(&self, place: usize) -> Instant {
        let piece = self.arrivals.iter().find(|(end, _)| place < *end);
        piece.map_or_else(|| self.now(), |(_, time)| *time)
    }

    /// Sends a request, and waits until `find` makes something of the bytes that came since.
    pub fn ask<T>(
        &mut self,
        request: &[u8],
        wait: Duration,
        find: impl Fn(&[u8]) -> Option<T>,
    ) -> anyhow::Result<Option<T>> {
        self.keep_pause()?;
        if self.log.len() > LONGEST_LOG {
            self.clear_log();
        }
        let start = self.log.len();
        self.channel.send(request)?;
        self.seen.requests += 1;
        self.sent = self.now() + self.line.wire_time(request.len());
        self.last_byte = Some(self.sent);
        // An adapter hands the first bytes over only when it has a few.
        let due = self.sent + wait + self.line.wire_time(2);
        let latest = due + LONGEST_HOLD + self.line.wire_time(64);
        let (mut deadline, mut echoed, mut found) = (due, false, None);
        while found.is_none() && self.log.len() < 2 * LONGEST_LOG && self.receive(deadline)? {
            echoed = echoed || self.strip_echo(start, request);
            found = find(&self.log[start..]);
            let gap = PIECE_GAP + self.line.wire_time(16);
            deadline = (self.now() + gap).clamp(due, latest);
        }
        self.note_bytes();
        Ok(found)
    }

    /// Waits for late replies, unless `is_enough` is content with the log before.
    pub fn linger(
        &mut self,
        until: Instant,
        is_enough: impl Fn(&[u8]) -> bool,
    ) -> anyhow::Result<()> {
        while !is_enough(&self.log) && self.log.len() < 2 * LONGEST_LOG && self.receive(until)? {}
        self.note_bytes();
        Ok(())
    }

    fn listen_until(&mut self, until: Instant) -> anyhow::Result<()> {
        self.linger(until, |_| false)
    }

    fn keep_pause(&mut self) -> anyhow::Result<()> {
        let pause = PAUSE.max(self.line.frame_gap());
        let latest = self.now() + LONGEST_HOLD + pause;
        loop {
            let quiet = self.last_byte.map_or(latest, |last| last + pause);
            if self.log.len() >= 2 * LONGEST_LOG || !self.receive(quiet.min(latest))? {
                return Ok(());
            }
        }
    }

    /// False at the deadline, even if bytes keep coming.
    fn receive(&mut self, deadline: Instant) -> anyhow::Result<bool> {
        if self.now() >= deadline || self.channel.receive(&mut self.log, deadline)? == 0 {
            return Ok(false);
        }
        self.last_byte = Some(self.now());
        self.arrivals.push((self.log.len(), self.now()));
        Ok(true)
    }

    fn strip_echo(&mut self, start: usize, request: &[u8]) -> bool {
        let mut windows = self.log[start..].windows(request.len());
        let Some(place) = windows
            .position(|window| window == request)
            .map(|at| start + at)
        else {
            return false;
        };
        self.log.drain(place..place + request.len());
        for (end, _) in self.arrivals.iter_mut().filter(|(end, _)| *end > place) {
            *end = end.saturating_sub(request.len()).max(place);
        }
        self.seen.echoes += 1;
        true
    }

    fn note_bytes(&mut self) {
        let most = self.seen.most_bytes.as_ref().map_or(0, |most| most.1);
        if self.log.len() > most && self.seen.requests > 0 {
            let sample = self.log.iter().copied().take(SAMPLE_LEN).collect();
            self.seen.most_bytes = Some((self.title.clone(), self.log.len(), sample));
        }
    }
}
