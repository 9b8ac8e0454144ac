//! The bytes on their way to the master, each at its time. Frames never overlap.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::south::line::LineSettings;

/// A UART hands bytes over when its FIFO fills, and no adapter holds them much longer than this.
const FIFO: usize = 16;
const LONGEST_HOLD: Duration = Duration::from_millis(20);
/// Beyond this many frames in waiting, further ones are dropped.
const MOST_BURSTS: usize = 1024;

#[derive(Debug, Clone, Copy)]
pub enum Delivery {
    Uart,
    /// In one piece, after the time that so many characters take.
    Whole {
        characters: usize,
    },
    /// In three pieces this far apart.
    Torn(Duration),
}

#[derive(Debug, Clone, Copy)]
pub struct Reply {
    pub station: usize,
    /// The number of the request that it answers.
    pub request: u64,
    /// The master may have given up on it, and the instrument takes requests meanwhile.
    pub late: bool,
}

#[derive(Debug)]
struct Burst {
    start: Instant,
    end: Instant,
    pieces: VecDeque<(Instant, Vec<u8>)>,
    reply: Option<Reply>,
}

#[derive(Debug)]
pub struct Wire {
    pub line: LineSettings,
    /// In order of time.
    bursts: VecDeque<Burst>,
}

impl Wire {
    pub fn new(line: &LineSettings) -> Self {
        Self {
            line: line.clone(),
            bursts: VecDeque::new(),
        }
    }

    /// Sends at `earliest`, or in the first gap after it. Gives the time of the last byte.
    pub fn send(
        &mut self,
        earliest: Instant,
        bytes: &[u8],
        delivery: Delivery,
        reply: Option<Reply>,
    ) -> Instant {
        let pieces = self.cut(bytes, delivery);
        let Some((length, _)) = pieces.last().filter(|_| self.bursts.len() < MOST_BURSTS) else {
            return earliest;
        };
        let (mut start, mut place) = (earliest, 0);
        for other in &self.bursts {
            if start + *length <= other.start {
                break;
            }
            start = start.max(other.end);
            place += 1;
        }
        let end = start + *length;
        let timed = |(after, piece): (Duration, &[u8])| (start + after, piece.to_vec());
        let burst = Burst {
            start,
            end,
            pieces: pieces.into_iter().map(timed).collect(),
            reply,
        };
        self.bursts.insert(place, burst);
        end
    }

    fn cut<'a>(&self, bytes: &'a [u8], delivery: Delivery) -> Vec<(Duration, &'a [u8])> {
        let (size, apart) = match delivery {
            Delivery::Whole { characters } => {
                return vec![(self.line.wire_time(characters), bytes)];
            }
            Delivery::Torn(apart) => (bytes.len().div_ceil(3), apart),
            Delivery::Uart => (self.fifo(), Duration::ZERO),
        };
        let (mut sent, mut last) = (0, None);
        let timed = |piece: &'a [u8]| {
            sent += piece.len();
            let at = self.line.wire_time(sent);
            let at = last.map_or(at, |last: Duration| at.max(last + apart));
            last = Some(at);
            (at, piece)
        };
        bytes.chunks(size.max(1)).map(timed).collect()
    }

    pub fn fifo(&self) -> usize {
        let fits = |count: &usize| self.line.wire_time(*count) <= LONGEST_HOLD;
        (1..=FIFO).rev().find(fits).unwrap_or(1)
    }

    pub fn next(&self) -> Option<Instant> {
        Some(self.bursts.front()?.pieces.front()?.0)
    }

    /// The bytes that are due, and the replies that they complete.
    pub fn take(&mut self, now: Instant) -> (Vec<u8>, Vec<Reply>) {
        let (mut bytes, mut replies) = (Vec::new(), Vec::new());
        while let Some(burst) = self.bursts.front_mut() {
            while let Some((_, piece)) = burst.pieces.pop_front_if(|(at, _)| *at <= now) {
                bytes.extend(piece);
            }
            if !burst.pieces.is_empty() {
                break;
            }
            replies.extend(burst.reply);
            self.bursts.pop_front();
        }
        (bytes, replies)
    }

    /// The replies that are not whole yet, with their ends.
    pub fn replies(&self) -> impl Iterator<Item = (Reply, Instant)> {
        let bursts = self.bursts.iter();
        bursts.filter_map(|burst| Some((burst.reply?, burst.end)))
    }

    pub fn clear(&mut self) {
        self.bursts.clear();
    }
}
