//! Keeps a device's replies apart from late ones, by asking what no earlier request could answer.

use std::time::{Duration, Instant};

use super::command::{Command, Read, Shape};
use super::frame::Answer;
use super::profile::Table;
use crate::south::line::Unanswered;

const MAX_PROBES: usize = 4;
/// The last resort, for a device that answers no request that could be told apart.
const REST: Duration = Duration::from_secs(10);
/// Late replies come in a burst, and a stray frame among them could pass for the probe's reply.
/// The rest of the burst then falls into this wait, and not on a request that carries data.
const SETTLING: Duration = Duration::from_millis(100);

pub enum Next {
    /// The request that is wanted can't be mistaken.
    Go,
    /// Read this first, and drop the data.
    Probe(Read),
    Rest,
}

#[derive(Default)]
pub struct InStep {
    unanswered: Unanswered<Shape>,
    /// Short reads that the device is known to answer, each of another length.
    probes: Vec<Read>,
    silences: usize,
    /// An exception came that an earlier request could have got.
    unclear_exception: bool,
    is_resting: bool,
    quiet_until: Option<Instant>,
}

impl InStep {
    pub fn learn_probes(&mut self, reads: impl IntoIterator<Item = Read>) {
        for read in reads {
            let is_new = self.probes.iter().all(|known| shape(*known) != shape(read));
            if is_new && self.probes.len() < MAX_PROBES {
                self.probes.push(read);
            }
        }
    }

    /// No request may go to the device before this.
    pub fn quiet_until(&self) -> Option<Instant> {
        self.quiet_until
    }

    /// After a silence, the next request is a short one that shows whether the device is there.
    pub fn doubt(&mut self) {
        self.silences += 1;
    }

    /// `guesses` gives short reads that may be answered, other ones for each number.
    pub fn before(
        &mut self,
        wanted: &Command,
        now: Instant,
        guesses: impl Fn(usize) -> Vec<Read>,
    ) -> Next {
        if std::mem::take(&mut self.is_resting) {
            self.unanswered.clear();
            self.unclear_exception = false;
        }
        let is_clear = |shape: Shape| match self.unclear_exception {
            true => {
                self.unanswered
                    .count(|open| open.function == shape.function)
                    == 0
            }
            false => self.unanswered.count(|open| *open == shape) == 0,
        };
        if self.silences == 0 && is_clear(wanted.shape()) {
            return Next::Go;
        }
        let mut probes = self.probes.clone();
        if probes.is_empty() {
            probes = guesses(self.silences.saturating_sub(1));
        }
        let Some(&plainest) = probes.first() else {
            return Next::Go;
        };
        let clear = probes.into_iter().find(|probe| is_clear(shape(*probe)));
        let odd = odd_reads(plainest)
            .into_iter()
            .find(|probe| is_clear(shape(*probe)));
        match (self.silences, clear.or(odd)) {
            (0, Some(probe)) => Next::Probe(probe),
            (0, None) => {
                (self.is_resting, self.quiet_until) = (true, Some(now + REST));
                Next::Rest
            }
            (1, _) => Next::Probe(clear.unwrap_or(plainest)),
            // Always the same one, so that the others stay unmistakable for its return.
            _ => Next::Probe(plainest),
        }
    }

    pub fn sent(&mut self, command: &Command) {
        self.unanswered.sent(command.shape());
    }

    /// Says whether the answer is surely this command's.
    pub fn answered(&mut self, command: &Command, answer: Answer, now: Instant) -> bool {
        let ours = command.shape();
        let is_exception = matches!(answer, Answer::Exception(_));
        let fits = |open: &Shape| open.function == ours.function && (is_exception || *open == ours);
        let is_sure = self.unanswered.count(fits) == 1;
        if self.unanswered.count(|_| true) > 1 {
            self.quiet_until = Some(now + SETTLING);
        }
        self.unanswered.answered(fits);
        self.silences = 0;
        self.unclear_exception = is_exception && !is_sure;
        is_sure
    }
}

fn shape(read: Read) -> Shape {
    Command::Read(read).shape()
}

/// Reads that a device may refuse, though a refusal gets us in step just as well.
fn odd_reads(plain: Read) -> [Read; 2] {
    let table = match plain.table {
        Table::Coil => Table::Discrete,
        Table::Discrete => Table::Coil,
        Table::Holding => Table::Input,
        Table::Input => Table::Holding,
    };
    [Read { table, ..plain }, Read { count: 1, ..plain }]
}
