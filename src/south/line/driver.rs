//! What a line asks of a protocol. A driver speaks for one device and does no I/O: it is given
//! bytes and the time, and says what to send and when.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::tag::{Device, Direction, Job, Outcome, Timestamp, Verdict};

/// One point in time on both clocks: `instant` to schedule by, `time` to label samples.
#[derive(Debug, Clone, Copy)]
pub struct Moment {
    pub instant: Instant,
    pub time: Timestamp,
}

impl Moment {
    pub fn now() -> Self {
        Self {
            instant: Instant::now(),
            time: Timestamp::now(),
        }
    }
}

/// When a driver wants the line. A time in the past means now, and the oldest goes first.
#[derive(Debug, Clone, Copy, Default)]
pub struct Due {
    /// A write's next step, or anything else that must go ahead of polls.
    pub write: Option<Instant>,
    pub poll: Option<Instant>,
}

#[derive(Debug, Clone, Copy)]
pub struct Turn {
    pub now: Moment,
    /// Which of the driver's two dues this turn is for. In the middle of a write, it may go on
    /// with the write in either.
    pub for_write: bool,
    /// How long until another device needs the line.
    pub slack: Duration,
    /// Several devices in a row have said nothing, as when the cable is cut.
    pub line_is_silent: bool,
    /// An offline device may be given its whole time-out, though others are waiting.
    pub may_probe_long: bool,
}

#[derive(Debug, Clone)]
pub struct Request {
    pub bytes: Vec<u8>,
    /// How long the reply may take to start. The line adds both frames' time on the wire.
    pub timeout: Duration,
    /// The longest reply that is expected, in bytes.
    pub reply_len: usize,
    /// Holds a password, so its bytes stay out of the trace.
    pub secret: bool,
}

/// What a driver makes of the bytes received since its request, less the adapter's echo.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Scan {
    /// No reply yet, and none can be whole before this many more bytes have come.
    Incomplete {
        missing: usize,
    },
    /// What looks like the reply came broken. The line waits a moment for a better one.
    Damaged,
    Reply(Range<usize>),
}

/// Bytes that were no reply, sorted for the diagnostics.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Debris {
    pub damaged_frames: u64,
    pub stray_frames: u64,
    pub noise_bytes: u64,
}

/// One request that a device repeats.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Demand {
    /// Request, usual wait, reply and pause.
    pub cost: Duration,
    /// Zero is as fast as the line allows.
    pub period: Duration,
    /// Reads process values, not settings.
    pub process: bool,
}

/// Each `poll_request` that gives a request is followed by one `handle_reply`, `handle_silence`
/// or `handle_port_lost`, with nothing but `handle_write` and `handle_stray` in between.
pub trait Driver: Send {
    fn device(&self) -> &Arc<Device>;

    /// The silence that the device needs after its reply and before a request to it.
    fn pause(&self) -> Duration;

    /// Called often, so it must be cheap. Nothing is due before `handle_port_open`.
    fn due(&self) -> Due;

    /// `None` gives the turn back; `due` must then have moved on.
    fn poll_request(&mut self, turn: Turn) -> Option<Request>;

    fn scan(&self, received: &[u8]) -> Scan;

    /// `waited` is how long the reply took to start.
    fn handle_reply(&mut self, now: Moment, reply: &[u8], waited: Duration);

    /// No reply came in time, or only a damaged one. It may still come later.
    fn handle_silence(&mut self, now: Moment);

    /// Every driver on the line sees all bytes that were neither an echo nor a reply.
    fn handle_stray(&mut self, _now: Moment, _bytes: &[u8]) {}

    fn sort_debris(&self, bytes: &[u8]) -> Debris;

    /// The driver queues the job and must finish it, at once if the device can't take it.
    fn handle_write(&mut self, now: Moment, job: Job);

    /// The request that writes the job's value to every instrument on the line.
    fn broadcast_request(&mut self, _job: &Job) -> Result<Request, Outcome> {
        let message = "this model takes no broadcast";
        Err(Outcome::failed(Verdict::NotWritable, message))
    }

    /// The job's value has gone out in a broadcast: read it back.
    fn handle_broadcast_sent(&mut self, _now: Moment, _job: Job) {}

    fn handle_port_open(&mut self, now: Moment);

    /// Also called each time that the port fails to open.
    fn handle_port_lost(&mut self, now: Moment, cause: &str);

    /// The line is closing. It gives only write turns from now on, for a few seconds at most, and
    /// closes when no driver has `Due::write`. Jobs that have not begun are to be dropped.
    fn handle_stop(&mut self, now: Moment);

    /// The device's repeated requests, as they are planned now.
    fn demands(&self) -> Vec<Demand>;

    /// The mean time between two reads of a process value since the last call, if there were two.
    fn take_cycle_time(&mut self) -> Option<Duration>;

    /// The request under way or its reply, in words, for the trace.
    fn describe(&self, direction: Direction, bytes: &[u8]) -> String;
}
