//! Looks for Modbus and Jbus devices. A reply names its sender, so a late one still counts.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::talk::{LONG_WAIT, SHORT_WAIT, Talk};
use super::{Found, Identity};
use crate::south::line::{Port, Scan};
use crate::south::modbus::command::{
    CONVERTER_GOT_NO_REPLY, CONVERTER_HAS_NO_PATH, Command, ILLEGAL_VALUE, Read,
};
use crate::south::modbus::frame::{Answer, Exchange, Framing};

/// Address and words, from the recorders' section 8 and the IMAGO's worked examples. Reads that
/// follow each other differ in length, so that a late reply can't pass for the next one's.
const GROUP: (u16, u16) = (0x0000, 1);
const GROUP_AND_NAME: (u16, u16) = (0x0000, 7);
const VERSION: (u16, u16) = (0x0007, 6);
const FIRST_CHANNEL: (u16, u16) = (0x0035, 2);
const LOCK_FLAG: (u16, u16) = (0x7008, 1);
const IMAGO_SETPOINT: (u16, u16) = (0x00CE, 2);
const IMAGO_SETPOINTS: (u16, u16) = (0x083C, 4);
const LOCKED: Reply = Reply::Exception(ILLEGAL_VALUE);

const RECORDERS: [(u8, &str, Identity); 2] = [
    (12, "L-SCREEN", Identity::Logoscreen),
    (18, "LS500", Identity::Logoscreen500),
];

#[derive(Debug, Clone, PartialEq)]
enum Reply {
    Data(Vec<u8>),
    Exception(u8),
    /// From a Modbus TCP converter.
    NobodyThere,
}

fn exchange(talk: &Talk, unit: u8, jbus: bool, (address, count): (u16, u16)) -> Exchange {
    let framing = match talk.line.port {
        Port::ModbusTcp(_) => Framing::Tcp {
            transaction: talk.seen.requests as u16,
        },
        _ => Framing::Rtu,
    };
    let command = Command::Read(Read::holding(address, count));
    Exchange::new(framing, unit, jbus, &command)
}

fn reply_in(exchange: &Exchange, bytes: &[u8]) -> Option<Reply> {
    let Scan::Reply(range) = exchange.scan(bytes) else {
        return None;
    };
    Some(match exchange.answer(&bytes[range]) {
        Answer::Data(data) => Reply::Data(data.to_vec()),
        Answer::Exception(CONVERTER_HAS_NO_PATH | CONVERTER_GOT_NO_REPLY) => Reply::NobodyThere,
        Answer::Exception(code) => Reply::Exception(code),
    })
}

/// A converter takes one request at a time, and says so itself when nobody answers.
fn sweep_wait(talk: &Talk) -> Duration {
    match talk.seen.converter_answered {
        true => LONG_WAIT,
        false => SHORT_WAIT,
    }
}

pub fn glance(talk: &mut Talk, unit: u8) -> anyhow::Result<bool> {
    talk.step(Some(unit));
    let exchange = exchange(talk, unit, false, GROUP);
    let reply = talk.ask(exchange.request(), SHORT_WAIT, |bytes| {
        reply_in(&exchange, bytes)
    })?;
    Ok(reply.is_some())
}

pub fn sweep(talk: &mut Talk, addresses: RangeInclusive<u8>) -> anyhow::Result<Vec<Found>> {
    let mut open: Vec<(u8, Exchange)> = Vec::new();
    let (mut present, mut garbled) = (Vec::new(), Vec::new());
    for unit in addresses {
        talk.step(Some(unit));
        let exchange = exchange(talk, unit, false, GROUP);
        let before = talk.log.len();
        let wait = sweep_wait(talk);
        let reply = talk.ask(exchange.request(), wait, |bytes| reply_in(&exchange, bytes))?;
        open.push((unit, exchange));
        let has_late_reply = collect(talk, &mut open, &mut present);
        if reply.is_none() && !has_late_reply && talk.log.len() > before {
            garbled.push(unit);
        }
    }
    // Behind a converter, a reply to an early address may still be queued.
    loop {
        let is_answered = |log: &[u8]| open.iter().any(|(_, it)| reply_in(it, log).is_some());
        talk.linger(talk.now() + LONG_WAIT, |log| {
            open.is_empty() || is_answered(log)
        })?;
        if !collect(talk, &mut open, &mut present) {
            break;
        }
    }
    for (unit, exchange) in open.iter().filter(|(unit, _)| garbled.contains(unit)) {
        let reply = talk.ask(exchange.request(), SHORT_WAIT, |bytes| {
            reply_in(exchange, bytes)
        })?;
        present.extend(reply.map(|_| *unit));
    }
    present.sort_unstable();
    let mut found = Vec::new();
    for unit in present {
        let instrument = Interview::new(talk, unit).identify()?;
        talk.found(&instrument);
        found.push(instrument);
    }
    Ok(found)
}

/// Moves the units that have answered by now from `open` to `present`. False if none has.
fn collect(talk: &mut Talk, open: &mut Vec<(u8, Exchange)>, present: &mut Vec<u8>) -> bool {
    let before = open.len();
    open.retain(|(unit, exchange)| {
        let reply = reply_in(exchange, &talk.log);
        match reply {
            Some(Reply::NobodyThere) => talk.seen.converter_answered = true,
            Some(_) => present.push(*unit),
            None => {}
        }
        reply.is_none()
    });
    // A frame that is still arriving lies within the last few bytes.
    if talk.log.len() > 1024 {
        talk.clear_log();
    }
    open.len() < before
}

struct Interview<'a, 'b> {
    talk: &'a mut Talk<'b>,
    unit: u8,
    reply_time: Duration,
}

impl<'a, 'b> Interview<'a, 'b> {
    fn new(talk: &'a mut Talk<'b>, unit: u8) -> Self {
        Self {
            talk,
            unit,
            reply_time: Duration::ZERO,
        }
    }

    /// Asks twice if it must. An instrument may meet an address that it lacks with silence.
    fn read(&mut self, jbus: bool, words: (u16, u16)) -> anyhow::Result<Reply> {
        for _ in 0..2 {
            let exchange = exchange(self.talk, self.unit, jbus, words);
            let find = |bytes: &[u8]| reply_in(&exchange, bytes);
            let reply = self.talk.ask(exchange.request(), LONG_WAIT, find)?;
            if let Some(reply) = reply.filter(|reply| *reply != Reply::NobodyThere) {
                let began = self.talk.sent + self.talk.line.wire_time(exchange.reply_len());
                let waited = self.talk.now().saturating_duration_since(began);
                self.reply_time = self.reply_time.max(waited);
                return Ok(reply);
            }
        }
        Ok(Reply::NobodyThere)
    }

    fn identify(mut self) -> anyhow::Result<Found> {
        let mut found = Found::new(Identity::UnknownModbus, Some(self.unit), Duration::ZERO);
        let mut says_locked = false;
        for jbus in [false, true] {
            let reply = self.read(jbus, GROUP_AND_NAME)?;
            says_locked |= reply == LOCKED;
            if let Some(identity) = recorder(&reply) {
                (found.identity, found.jbus) = (identity, Some(jbus));
                found.version = text(&self.read(jbus, VERSION)?);
                let can_lock = identity == Identity::Logoscreen500;
                found.locked = can_lock && self.read(jbus, FIRST_CHANNEL)? == LOCKED;
                break;
            }
        }
        if found.identity == Identity::UnknownModbus {
            if self.has(IMAGO_SETPOINT)? && self.has(IMAGO_SETPOINTS)? {
                found.identity = Identity::Imago500;
            } else if says_locked {
                (found.identity, found.locked) = (Identity::Logoscreen500, true);
                found.jbus = self.protocol_behind_lock()?;
            }
        }
        found.reply_time = self.reply_time;
        Ok(found)
    }

    fn has(&mut self, words: (u16, u16)) -> anyhow::Result<bool> {
        Ok(matches!(self.read(false, words)?, Reply::Data(_)))
    }

    fn protocol_behind_lock(&mut self) -> anyhow::Result<Option<bool>> {
        for jbus in [false, true] {
            if self.read(jbus, LOCK_FLAG)? == Reply::Data(vec![0, 1]) {
                return Ok(Some(jbus));
            }
        }
        Ok(None)
    }
}

fn recorder(reply: &Reply) -> Option<Identity> {
    let Reply::Data(data) = reply else {
        return None;
    };
    let is_it = |(group, name, _): &(u8, &str, Identity)| {
        let has_name = data
            .get(4..)
            .is_some_and(|rest| rest.starts_with(name.as_bytes()));
        data.starts_with(&[0, *group]) && has_name
    };
    RECORDERS
        .into_iter()
        .find(is_it)
        .map(|(.., identity)| identity)
}

fn text(reply: &Reply) -> Option<String> {
    let Reply::Data(data) = reply else {
        return None;
    };
    let latin1 = data
        .iter()
        .take_while(|byte| **byte != 0)
        .map(|byte| char::from(*byte));
    Some(latin1.collect::<String>().trim_end().to_owned())
}
