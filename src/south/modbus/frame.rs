//! Modbus RTU and TCP frames. A frame ends by its length and checksum, never by silence.

use crc::{CRC_16_MODBUS, Crc};

use super::command::Command;
use crate::south::line::{Debris, Scan};

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);
const EXCEPTION_FLAG: u8 = 0x80;
/// Transaction, protocol and length, before the unit.
const TCP_HEADER: usize = 6;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Framing {
    Rtu,
    Tcp { transaction: u16 },
}

impl Framing {
    /// What comes before the data of a PDU of this length that starts with these bytes.
    fn head(self, unit: u8, pdu_start: &[u8], pdu_len: usize) -> Vec<u8> {
        let mut head = Vec::with_capacity(TCP_HEADER + 3 + pdu_start.len());
        if let Self::Tcp { transaction } = self {
            head.extend(
                [transaction, 0, pdu_len as u16 + 1]
                    .map(u16::to_be_bytes)
                    .as_flattened(),
            );
        }
        head.push(unit);
        head.extend_from_slice(pdu_start);
        head
    }

    fn checksum_len(self) -> usize {
        if self == Self::Rtu { 2 } else { 0 }
    }

    /// The length of the sound frame, anybody's, that these bytes start with.
    fn frame_at(self, bytes: &[u8]) -> Option<usize> {
        let lengths = match (self, bytes) {
            (Self::Tcp { .. }, [_, _, 0, 0, 0, length @ 3..=255, ..]) => {
                let length = TCP_HEADER + usize::from(*length);
                return (bytes.len() >= length).then_some(length);
            }
            // A reply, or the request of another master.
            (Self::Rtu, [1..=255, 1..=4, count, ..]) => [5 + usize::from(*count), 8],
            (Self::Rtu, [1..=255, 5 | 6 | 15 | 16, ..]) => [8; 2],
            (Self::Rtu, [1..=255, 0x81..=0x90, ..]) => [5; 2],
            _ => return None,
        };
        lengths
            .into_iter()
            .find(|length| bytes.get(..*length).is_some_and(has_right_checksum))
    }
}

fn has_right_checksum(frame: &[u8]) -> bool {
    CRC.checksum(frame) == 0
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Answer<'a> {
    /// A read's bytes; none for a write.
    Data(&'a [u8]),
    Exception(u8),
}

/// How one of the two possible replies starts, and how long it is.
#[derive(Debug, Clone)]
struct Pattern {
    head: Vec<u8>,
    len: usize,
}

/// One request, and the knowledge of what may answer it.
#[derive(Debug, Clone)]
pub struct Exchange {
    framing: Framing,
    request: Vec<u8>,
    reply: Pattern,
    exception: Pattern,
}

impl Exchange {
    pub fn new(framing: Framing, unit: u8, jbus: bool, command: &Command) -> Self {
        let pdu = command.pdu(jbus);
        let pattern = |start: &[u8], data_len| {
            let head = framing.head(unit, start, start.len() + data_len);
            let len = head.len() + data_len + framing.checksum_len();
            Pattern { head, len }
        };
        let reply = match command {
            Command::Read(read) => pattern(&[pdu[0], read.data_len() as u8], read.data_len()),
            // Every write is acknowledged with its function, its address and one more word.
            _ => pattern(&pdu[..5], 0),
        };
        let mut request = framing.head(unit, &pdu, pdu.len());
        if framing == Framing::Rtu {
            request.extend(CRC.checksum(&request).to_le_bytes());
        }
        Self {
            framing,
            request,
            reply,
            exception: pattern(&[pdu[0] | EXCEPTION_FLAG], 1),
        }
    }

    pub fn request(&self) -> &[u8] {
        &self.request
    }

    pub fn reply_len(&self) -> usize {
        self.reply.len
    }

    /// Looks for the reply among noise and other frames.
    pub fn scan(&self, received: &[u8]) -> Scan {
        // A frame that starts after the last byte so far needs at least this many.
        let mut missing = self.exception.len;
        let (mut damaged, mut inside_reply) = (false, false);
        let mut start = 0;
        while start < received.len() {
            let rest = &received[start..];
            for pattern in [&self.reply, &self.exception] {
                let Some(frame) = rest.get(..pattern.len) else {
                    if rest.starts_with(&pattern.head) && !inside_reply {
                        inside_reply = true;
                        missing = pattern.len - rest.len();
                    } else if !inside_reply && pattern.head.starts_with(rest) {
                        missing = missing.min(pattern.len - rest.len());
                    }
                    continue;
                };
                // What looks like an exception may be the data of a reply that is still arriving.
                if !inside_reply && frame.starts_with(&pattern.head) && self.is_sound(frame) {
                    return Scan::Reply(start..start + pattern.len);
                }
            }
            let other_frame = self.framing.frame_at(rest).filter(|_| !inside_reply);
            damaged |= other_frame.is_none() && self.is_damaged_reply(rest);
            start += other_frame.unwrap_or(1);
        }
        if damaged && !inside_reply {
            return Scan::Damaged;
        }
        Scan::Incomplete { missing }
    }

    /// `reply` is what `scan` found.
    pub fn answer<'a>(&self, reply: &'a [u8]) -> Answer<'a> {
        let end = reply.len().saturating_sub(self.framing.checksum_len());
        match reply.strip_prefix(&self.exception.head[..]) {
            Some([code, ..]) => Answer::Exception(*code),
            _ => Answer::Data(reply.get(self.reply.head.len()..end).unwrap_or_default()),
        }
    }

    fn is_sound(&self, frame: &[u8]) -> bool {
        self.framing != Framing::Rtu || has_right_checksum(frame)
    }

    /// Our reply, with the damage either after its head or only in it.
    fn is_damaged_reply(&self, bytes: &[u8]) -> bool {
        let Pattern { head, len } = &self.reply;
        let Some(frame) = bytes.get(..*len).filter(|_| self.framing == Framing::Rtu) else {
            return false;
        };
        match head
            .iter()
            .zip(frame)
            .filter(|(ours, theirs)| ours != theirs)
            .count()
        {
            0 => !has_right_checksum(frame),
            1 => has_right_checksum(&[head, &frame[head.len()..]].concat()),
            _ => false,
        }
    }
}

/// Sorts bytes that were no reply, and tells `stray` the unit of each sound frame among them.
pub fn sort_debris(
    framing: Framing,
    under_way: Option<&Exchange>,
    mut bytes: &[u8],
    mut stray: impl FnMut(u8),
) -> Debris {
    let mut debris = Debris::default();
    while !bytes.is_empty() {
        let length = if let Some(length) = framing.frame_at(bytes) {
            stray(
                bytes[if framing == Framing::Rtu {
                    0
                } else {
                    TCP_HEADER
                }],
            );
            debris.stray_frames += 1;
            length
        } else if let Some(exchange) = under_way.filter(|it| it.is_damaged_reply(bytes)) {
            debris.damaged_frames += 1;
            exchange.reply.len
        } else {
            debris.noise_bytes += 1;
            1
        };
        bytes = &bytes[length..];
    }
    debris
}
