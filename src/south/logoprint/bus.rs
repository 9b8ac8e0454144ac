//! The commands on one line whose replies may still come.
//!
//! A reply names neither its command nor, as a rule, its sender. So all the recorders of a line
//! share this list, and a reply is in doubt while another command on it could have got it too.

use std::collections::VecDeque;
use std::time::Instant;

use super::command::{Command, NOT_ACTIVE, SYNTAX, error_code};
use super::query::Query;
use super::text::{CR, Line, is_printable};

/// What a silent recorder is asked. No tag is read with it, so however many of these a dead
/// recorder leaves open, they cast doubt on no other's values.
pub const KNOCK: Command = Command::Read(Query::Events);

#[derive(Debug)]
pub struct Open {
    pub id: u64,
    pub address: Option<u8>,
    command: Command,
    until: Instant,
}

#[derive(Debug, Default)]
pub struct Bus {
    open: VecDeque<Open>,
    next_id: u64,
    last_asked: Option<u8>,
    /// A line has begun outside any transaction, and not ended.
    mid_line: bool,
}

impl Bus {
    /// Notes a command whose reply is looked out for `until` then, and gives its id.
    pub fn sent(&mut self, address: Option<u8>, command: Command, until: Instant) -> u64 {
        let id = self.next_id;
        self.next_id += 1;
        self.last_asked = address;
        self.open.push_back(Open {
            id,
            address,
            command,
            until,
        });
        id
    }

    pub fn forget_old(&mut self, now: Instant) {
        self.open.retain(|open| open.until > now);
    }

    /// A recorder answers in order, so a reply ends all its commands up to that one.
    pub fn settle(&mut self, address: Option<u8>, id: u64) {
        self.open
            .retain(|open| open.address != address || open.id > id);
    }

    /// The open commands that could have got this line, oldest first.
    pub fn candidates(&self, line: Line<'_>) -> impl Iterator<Item = &Open> {
        let error = error_code(line.text);
        self.open.iter().filter(move |open| {
            let could_send = line.sender.is_none() || line.sender == open.address;
            could_send
                && match error {
                    Some(NOT_ACTIVE | SYNTAX) => true,
                    // The status word exists in every configuration, and has no range.
                    Some(_) => open.command != KNOCK,
                    None => open.command.answer(line.text).is_some(),
                }
        })
    }

    /// The open commands whose replies would look like this one's.
    pub fn lookalikes(&self, command: &Command) -> impl Iterator<Item = &Open> {
        let open = self.open.iter();
        open.filter(|open| open.command.resembles(command))
    }

    /// Whether another recorder may yet answer anything but a knock.
    pub fn awaits_other_than(&self, address: Option<u8>) -> bool {
        let mut others = self.open.iter().filter(|open| open.address != address);
        others.any(|open| open.command != KNOCK)
    }

    pub fn was_asked_last(&self, address: Option<u8>) -> bool {
        self.last_asked == address
    }

    /// Whether the next line may be only the tail of a late reply.
    pub fn expects_tail(&self) -> bool {
        self.mid_line && !self.open.is_empty()
    }

    pub fn overhear(&mut self, bytes: &[u8]) {
        let mut newest_first = bytes.iter().rev();
        if let Some(last) = newest_first.find(|byte| **byte == CR || is_printable(**byte)) {
            self.mid_line = *last != CR;
        }
    }
}
