//! How one device is addressed on its line, and what a request to it costs.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use super::command::{Command, Read};
use super::frame::{Exchange, Framing};
use super::plan::Costs;
use super::profile::Profile;
use crate::south::line::{LineSettings, Port};

/// The limit of standard Modbus, which a converter in between may keep to.
const MAX_TCP_WORDS: u16 = 125;

#[derive(Clone)]
pub struct Link {
    /// On Modbus TCP: the line's last transaction number.
    transactions: Option<Arc<AtomicU16>>,
}

impl Link {
    pub fn new(line: &LineSettings) -> Self {
        let is_tcp = matches!(line.port, Port::ModbusTcp(_));
        Self {
            transactions: is_tcp.then(Arc::default),
        }
    }

    pub fn is_tcp(&self) -> bool {
        self.transactions.is_some()
    }

    /// For sorting bytes that belong to no request.
    pub fn framing(&self) -> Framing {
        match self.transactions {
            Some(_) => Framing::Tcp { transaction: 0 },
            None => Framing::Rtu,
        }
    }

    pub fn exchange(&self, unit: u8, jbus: bool, command: &Command) -> Exchange {
        let next = |last: &Arc<AtomicU16>| Framing::Tcp {
            transaction: last.fetch_add(1, Ordering::Relaxed).wrapping_add(1),
        };
        let framing = self.transactions.as_ref().map_or(Framing::Rtu, next);
        Exchange::new(framing, unit, jbus, command)
    }

    pub fn max_words(&self, profile: &Profile) -> u16 {
        match self.is_tcp() {
            true => profile.max_words.min(MAX_TCP_WORDS),
            false => profile.max_words,
        }
    }
}

pub fn pause(line: &LineSettings, profile: &Profile) -> Duration {
    profile.pause.on(line.wiring).max(line.frame_gap())
}

/// In RTU's bytes on any transport, since a converter has the same wire behind it.
pub fn costs(line: &LineSettings, profile: &Profile) -> Costs {
    let empty = Exchange::new(Framing::Rtu, 1, false, &Command::Read(Read::holding(0, 0)));
    let framing = line.wire_time(empty.request().len() + empty.reply_len());
    Costs {
        each_read: framing + profile.reply_time + pause(line, profile),
        each_byte: line.wire_time(1),
    }
}
