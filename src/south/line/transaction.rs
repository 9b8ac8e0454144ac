//! One request, and the wait for its reply.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::echo::{self, Echo};
use super::{Driver, LineSettings, Request, Scan};

/// Many times the longest frame with its echo. Past it the line is babbling.
pub const MAX_RECEIVED: usize = 4096;
/// Longer than the gaps that adapters and serial servers leave inside a frame.
const PIECE_GAP: Duration = Duration::from_millis(75);

pub struct Transaction {
    pub request: Request,
    pub started: Instant,
    /// When the request's last bit leaves.
    pub sent: Instant,
    /// Less the echo.
    pub received: Vec<u8>,
    /// Bytes that the reply still lacks, at least.
    pub missing: usize,
    due: Instant,
    deadline: Instant,
    echoed: bool,
}

impl Transaction {
    pub fn new(request: Request, line: &LineSettings, now: Instant) -> Self {
        let sent = now + line.wire_time(request.bytes.len());
        let due = sent + request.timeout + line.wire_time(request.reply_len);
        Self {
            received: Vec::with_capacity(request.reply_len),
            request,
            started: now,
            sent,
            missing: 0,
            due,
            deadline: due,
            echoed: false,
        }
    }

    pub fn deadline(&self) -> Instant {
        self.deadline
    }

    /// Gives the reply's place in `received` once it is whole.
    pub fn receive(
        &mut self,
        now: Instant,
        bytes: &[u8],
        driver: &dyn Driver,
        echo: &mut Echo,
    ) -> Option<Range<usize>> {
        self.received.extend_from_slice(bytes);
        if self.received.len() > MAX_RECEIVED {
            self.deadline = now;
            return None;
        }
        self.strip_echo(driver, echo);
        self.missing = 0;
        // A reply that began in time may finish late, but endless bytes can't hold the line.
        let gap_ends = now + PIECE_GAP;
        self.deadline = gap_ends.clamp(self.due, self.due + 8 * PIECE_GAP);
        match driver.scan(&self.received) {
            Scan::Reply(reply) if *echo == Echo::Absent || !self.may_be_start_of_echo(&reply) => {
                return Some(self.accept(reply, echo));
            }
            Scan::Reply(_) => {}
            Scan::Damaged => self.deadline = self.deadline.min(gap_ends),
            Scan::Incomplete { missing } => self.missing = missing,
        }
        None
    }

    /// At the deadline: a reply that was held back because it began like an echo.
    pub fn last_look(&self, driver: &dyn Driver, echo: &mut Echo) -> Option<Range<usize>> {
        if echo.is_present() || self.received.len() > MAX_RECEIVED {
            return None;
        }
        match driver.scan(&self.received) {
            Scan::Reply(reply) => Some(self.accept(reply, echo)),
            Scan::Incomplete { .. } | Scan::Damaged => None,
        }
    }

    fn strip_echo(&mut self, driver: &dyn Driver, echo: &mut Echo) {
        if self.echoed {
            return;
        }
        let Some(copy) = echo::find(&self.request.bytes, &self.received) else {
            return;
        };
        // Some writes are acknowledged with a copy of the request.
        if *echo == Echo::Absent && driver.scan(&self.received) == Scan::Reply(copy.clone()) {
            return;
        }
        self.received.drain(copy);
        self.echoed = true;
        echo.seen();
    }

    fn may_be_start_of_echo(&self, reply: &Range<usize>) -> bool {
        !self.echoed
            && self
                .request
                .bytes
                .starts_with(&self.received[reply.start..])
    }

    fn accept(&self, reply: Range<usize>, echo: &mut Echo) -> Range<usize> {
        if !self.echoed {
            echo.reply_came_without();
        }
        reply
    }
}
