//! What happened on a line.

use std::sync::Arc;
use std::time::Instant;

/// One request to a device of the line, and what came of it.
#[derive(Debug, Clone)]
pub struct Exchange {
    pub device: Arc<str>,
    /// When the master began to send it.
    pub at: Instant,
    pub fate: Fate,
    pub effect: Effect,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Answered,
    /// Carried out, but with no reply or with one that a fault destroyed.
    Unanswered,
    /// A fault kept it from the instrument.
    Lost,
    /// It came within the pause after a reply.
    TooSoon,
    /// It came while a reply was being prepared or sent.
    Overlapped,
}

/// Addresses are Modbus's, whatever Jbus made of them on the wire. A profile's input registers,
/// coils and discrete inputs start at 0x10000, 0x20000 and 0x30000.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Effect {
    None,
    Read {
        address: u32,
        words: Vec<u16>,
    },
    Wrote {
        address: u32,
        words: Vec<u16>,
    },
    Exception(u8),
    Password {
        accepted: bool,
    },
    /// A LOGOPRINT command that changed nothing, without `*NN `.
    Asked {
        command: String,
        answer: String,
    },
    /// A LOGOPRINT command that was carried out.
    Programmed {
        command: String,
    },
}

impl Effect {
    pub fn is_write(&self) -> bool {
        matches!(self, Self::Wrote { .. } | Self::Programmed { .. })
    }
}

#[derive(Debug, Default)]
pub struct Record {
    pub exchanges: Vec<Exchange>,
    /// Whose reply was whole at what time.
    pub replies: Vec<(Arc<str>, Instant)>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Counts {
    pub requests: u64,
    pub replies: u64,
    pub writes: u64,
    pub too_soon: u64,
    pub overlapped: u64,
}

impl Counts {
    pub fn note(&mut self, fate: Fate, effect: &Effect) {
        self.requests += 1;
        self.writes += u64::from(effect.is_write());
        match fate {
            Fate::Answered => self.replies += 1,
            Fate::TooSoon => self.too_soon += 1,
            Fate::Overlapped => self.overlapped += 1,
            Fate::Unanswered | Fate::Lost => {}
        }
    }
}
