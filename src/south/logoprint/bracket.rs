//! `C9200 ON` to `C9200 OFF`. The chart stands still in between, so it must always be closed.

use std::time::{Duration, Instant};

use super::command::{Answer, NOT_ACTIVE};
use super::link::Heard;
use crate::south::line::ATTEMPTS;
use crate::tag::Value;

/// No write joins a bracket that has been open for this long.
const LONGEST_SHARING: Duration = Duration::from_secs(10);
/// After a bracket that was open so long, the chart runs for this time before the next.
const REST: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_secs(1);
/// Between two looks at the bracket of a recorder that stays busy.
const RECHECK: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Closed,
    /// From the moment that `C9200 ON` goes out, whatever comes back.
    Open {
        since: Instant,
    },
    Closing {
        tries: u32,
    },
}

pub struct Bracket {
    /// A gateway that may write nothing leaves a bracket to whoever opened it.
    is_ours_to_close: bool,
    state: State,
    /// When to ask `?C9200`.
    check_at: Option<Instant>,
    /// It was open, and nothing has shown that it closed.
    in_doubt: bool,
    needs_rest: bool,
    rests_until: Option<Instant>,
}

impl Bracket {
    pub fn new(is_ours_to_close: bool) -> Self {
        Self {
            is_ours_to_close,
            state: State::Closed,
            check_at: None,
            in_doubt: false,
            needs_rest: false,
            rests_until: None,
        }
    }

    pub fn is_closed(&self) -> bool {
        self.state == State::Closed
    }

    pub fn is_open(&self) -> bool {
        matches!(self.state, State::Open { .. })
    }

    pub fn is_closing(&self) -> bool {
        matches!(self.state, State::Closing { .. })
    }

    pub fn takes_more(&self, now: Instant) -> bool {
        matches!(self.state, State::Open { since } if now < since + LONGEST_SHARING)
    }

    pub fn check_at(&self) -> Option<Instant> {
        self.check_at
    }

    pub fn open(&mut self, now: Instant) {
        if self.is_closed() {
            self.state = State::Open { since: now };
            (self.check_at, self.in_doubt) = (None, true);
        }
    }

    pub fn close(&mut self, now: Instant) {
        if self.is_open() {
            self.needs_rest = !self.takes_more(now);
            self.state = State::Closing { tries: 0 };
        }
    }

    /// The waiting phase is over.
    pub fn chart_runs(&mut self, now: Instant) {
        if std::mem::take(&mut self.needs_rest) {
            self.rests_until = Some(now + REST);
        }
    }

    pub fn is_resting(&self, now: Instant) -> bool {
        self.rests_until.is_some_and(|until| now < until)
    }

    /// The last chance, before the line closes.
    pub fn close_if_in_doubt(&mut self) {
        if self.is_closed() && self.in_doubt {
            self.state = State::Closing { tries: 0 };
        }
    }

    /// At a connect, and when the recorder turns busy: an earlier run may have left it open.
    pub fn suspect(&mut self, now: Instant) {
        if self.is_ours_to_close && self.is_closed() {
            self.check_at = Some(now);
        }
    }

    /// The recorder gave process values, which it doesn't in a bracket.
    pub fn seen_closed(&mut self) {
        (self.check_at, self.in_doubt) = (None, false);
    }

    /// Nothing can be sent. The check at the next connect takes over.
    pub fn port_lost(&mut self) {
        self.state = State::Closed;
    }

    /// What came for `C9200 OFF`.
    pub fn hear_close(&mut self, now: Instant, heard: &Heard) {
        let State::Closing { tries } = self.state else {
            return;
        };
        let wait = match heard {
            Heard::Answer(Answer::Ok) => {
                self.in_doubt = false;
                RECHECK
            }
            // The waiting phase after an earlier try, or the operator's keys: closed either way.
            Heard::Answer(Answer::Error(NOT_ACTIVE))
            | Heard::Failed(Some(Answer::Error(NOT_ACTIVE) | Answer::Ok)) => RETRY,
            _ if tries + 1 >= ATTEMPTS => RETRY,
            _ => {
                self.state = State::Closing { tries: tries + 1 };
                return;
            }
        };
        (self.state, self.check_at) = (State::Closed, Some(now + wait));
    }

    /// What came for `?C9200`. Returns whether it is news that the bracket is open.
    pub fn hear_check(&mut self, now: Instant, heard: &Heard) -> bool {
        match heard {
            Heard::Answer(answer) if says_open(answer) => {
                self.state = State::Closing { tries: 0 };
                self.check_at = None;
                return !std::mem::replace(&mut self.in_doubt, true);
            }
            Heard::Answer(Answer::Data { .. }) => self.seen_closed(),
            Heard::Answer(_) => self.check_at = Some(now + RECHECK),
            Heard::Failed(_) => self.check_at = Some(now + RETRY),
            Heard::Nothing | Heard::InStep | Heard::NotActive => {}
        }
        false
    }
}

/// For the answer to `?C9200`.
pub fn says_open(answer: &Answer) -> bool {
    let Answer::Data { readings, .. } = answer else {
        return false;
    };
    readings.first().and_then(|reading| reading.value()) == Some(&Value::Bool(true))
}
