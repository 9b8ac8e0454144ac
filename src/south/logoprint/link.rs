//! Decides which replies of one recorder can be believed, and gets back in step after a doubt.
//!
//! A reply that `n` other open commands could have got is believed when it has come `n + 1` times.

use std::mem::{Discriminant, discriminant};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::bus::{Bus, KNOCK};
use super::command::{self, Answer, Command, NOT_ACTIVE, SYNTAX};
use super::query::Query;
use super::text::{self, Line};
use crate::south::line::Scan;

/// How long an unanswered command casts doubt. The recorder gives a reply up after 20 s (3.1.2).
pub const SHORTEST_MEMORY: Duration = Duration::from_secs(30);

/// Queries whose replies no other has. Unlike the knock, they work while the bracket is open.
const PROBES: [Query; 4] = [
    Query::TimeWindow,
    Query::Acknowledgement,
    Query::ContactReports,
    Query::Time,
];
/// For a recorder that refuses the knock and the probes.
const LAST_PROBE: Command = Command::Read(Query::Status);

#[derive(Debug, Clone, PartialEq)]
pub enum Heard {
    /// Nothing is settled yet: ask again.
    Nothing,
    /// A probe was answered, so no earlier reply of this recorder can still come.
    InStep,
    /// A probe got `?Error 80`.
    NotActive,
    Answer(Answer),
    /// The wanted command has no answer to rely on; at most one that may not be its own.
    Failed(Option<Answer>),
}

struct Pending {
    id: u64,
    command: Command,
    is_probe: bool,
    may_be_tail: bool,
}

/// Equal replies to one repeated read.
struct Run {
    command: Command,
    text: String,
    requests: Vec<u64>,
    rivals: Vec<u64>,
}

pub struct Link {
    bus: Arc<Mutex<Bus>>,
    address: Option<u8>,
    memory: Duration,
    in_step: bool,
    /// The last request got a reply that fitted it.
    answering: bool,
    /// That reply was `?Error 80`.
    not_active: bool,
    names_itself: bool,
    respelled: Vec<Discriminant<Query>>,
    /// The probes that got an error when they were last sent.
    refused: Vec<Command>,
    pending: Option<Pending>,
    run: Option<Run>,
}

impl Link {
    pub fn new(bus: Arc<Mutex<Bus>>, address: Option<u8>, timeout: Duration) -> Self {
        Self {
            bus,
            address,
            memory: SHORTEST_MEMORY.max(timeout * 5),
            in_step: false,
            answering: false,
            not_active: false,
            names_itself: false,
            respelled: Vec::new(),
            refused: Vec::new(),
            pending: None,
            run: None,
        }
    }

    pub fn is_in_step(&self) -> bool {
        self.in_step
    }

    pub fn is_answering(&self) -> bool {
        self.answering
    }

    /// A doubt that the next request can clear. Until then it spreads to the other recorders.
    pub fn has_doubt(&self) -> bool {
        self.answering && !self.not_active && (!self.in_step || self.run.is_some())
    }

    pub fn lose_step(&mut self) {
        (self.in_step, self.run) = (false, None);
    }

    pub fn drop_run(&mut self) {
        self.run = None;
    }

    /// Stops chasing a doubt, and starts over with a knock.
    pub fn give_up(&mut self) {
        self.lose_step();
        (self.answering, self.not_active) = (false, false);
        // A refusal may have been noise, and the few probes that are left can all be crowded.
        self.refused.clear();
    }

    /// How many open commands of other recorders could spoil this one's reply.
    pub fn rivals(&self, command: &Command) -> usize {
        let bus = self.bus.lock();
        let others = bus.lookalikes(command);
        let others = others.filter(|open| open.address != self.address && !self.names_itself);
        others.count()
    }

    pub fn forget_old(&self, now: Instant) {
        self.bus.lock().forget_old(now);
    }

    /// Whether the command would be sent now, and not a probe in its place.
    pub fn is_ready_for(&self, command: &Command) -> bool {
        let ends_bracket = matches!(command, Command::Close | Command::Read(Query::Code));
        let goes_on = self.run.as_ref().is_some_and(|run| run.command == *command);
        self.in_step || ends_bracket || goes_on
    }

    /// The bytes and the usual reply length of the wanted command, or of a probe.
    pub fn request(
        &mut self,
        now: Instant,
        wanted: Option<Command>,
        in_bracket: bool,
    ) -> (Vec<u8>, usize) {
        let wanted = wanted.filter(|command| self.is_ready_for(command));
        let is_probe = wanted.is_none();
        let command = wanted.unwrap_or_else(|| self.probe(in_bracket));
        self.run.take_if(|run| run.command != command);
        let query = command.query();
        let respelled = query.filter(|query| self.respelled.contains(&discriminant(query)));
        let text = match respelled.and_then(Query::other_spelling) {
            Some(keyword) => format!("?{keyword}"),
            None => command.text(),
        };
        let reply_len = command.usual_reply_len();
        let mut bus = self.bus.lock();
        // No reply ends in what a probe or the status gets, the status word aside.
        let may_be_tail = bus.expects_tail() && !is_probe && query != Some(Query::Status);
        self.pending = Some(Pending {
            id: bus.sent(self.address, command.clone(), now + self.memory),
            command,
            is_probe,
            may_be_tail,
        });
        (command::frame(self.address, &text), reply_len)
    }

    fn probe(&self, in_bracket: bool) -> Command {
        let bus = self.bus.lock();
        let crowd = |command: &Command| {
            let open = bus.lookalikes(command);
            open.filter(|open| open.address == self.address || !self.names_itself)
                .count()
        };
        let may_stay_open = !self.answering || self.not_active;
        let is_refused = |probe: &Command| self.refused.contains(probe);
        if !in_bracket && (may_stay_open || (crowd(&KNOCK) == 0 && !is_refused(&KNOCK))) {
            return KNOCK;
        }
        let probes = PROBES.map(Command::Read);
        if !in_bracket && probes.iter().all(is_refused) {
            return LAST_PROBE;
        }
        let running = self.run.as_ref().map(|run| &run.command);
        let best = probes.into_iter().min_by_key(|probe| {
            let crowd = crowd(probe);
            (is_refused(probe), crowd > 0, running != Some(probe), crowd)
        });
        best.unwrap_or(KNOCK)
    }

    pub fn scan(&self, received: &[u8]) -> Scan {
        let mut verdict = Scan::Incomplete { missing: 1 };
        let Some(pending) = &self.pending else {
            return verdict;
        };
        for range in text::lines(received) {
            match Line::parse(&received[range.clone()]) {
                Some(line) if line.sender.is_some() && line.sender != self.address => {}
                Some(line) if pending.command.answer(line.text).is_some() => {
                    return Scan::Reply(range);
                }
                Some(line) if command::is_reply(line.text) => {}
                _ => verdict = Scan::Damaged,
            }
        }
        verdict
    }

    pub fn silence(&mut self) -> Heard {
        self.give_up();
        match self.pending.take() {
            Some(pending) if !pending.is_probe => Heard::Failed(None),
            _ => Heard::Nothing,
        }
    }

    /// Takes bytes that were no reply. Returns whether they held a late one of this recorder.
    pub fn overhear(&mut self, bytes: &[u8]) -> bool {
        let mut bus = self.bus.lock();
        bus.overhear(bytes);
        let mut is_ours = false;
        for line in text::lines(bytes).filter_map(|range| Line::parse(&bytes[range])) {
            let could_be_ours = line.sender.is_none() || line.sender == self.address;
            // What was just taken for our reply may have been a stray, and this the real one.
            if could_be_ours && self.pending.is_none() && bus.was_asked_last(self.address) {
                self.in_step = false;
            }
            let is_error = command::error_code(line.text).is_some();
            is_ours |= !self.answering
                && (line.sender.is_some() || !is_error)
                && bus.candidates(line).any(|it| it.address == self.address);
        }
        is_ours
    }

    pub fn hear(&mut self, reply: &[u8]) -> Heard {
        let line = Line::parse(reply);
        let command = self.pending.as_ref().map(|pending| &pending.command);
        let answer = line.and_then(|line| command?.answer(line.text));
        let (Some(line), Some(answer)) = (line, answer) else {
            return self.silence();
        };
        let Some(pending) = self.pending.take() else {
            return Heard::Nothing;
        };
        self.bus.lock().overhear(reply);
        let was_not_active = self.not_active;
        self.answering = true;
        self.not_active = answer == Answer::Error(NOT_ACTIVE);
        match answer {
            Answer::Error(NOT_ACTIVE) => self.hear_not_active(&pending, line, was_not_active),
            Answer::Error(_) if pending.is_probe => {
                if !self.refused.contains(&pending.command) {
                    self.refused.push(pending.command);
                }
                Heard::Nothing
            }
            Answer::Error(SYNTAX) => self.hear_syntax_error(&pending),
            _ if pending.may_be_tail && line.sender.is_none() => {
                self.lose_step();
                Heard::Failed(None)
            }
            _ => self.weigh(pending, line, answer),
        }
    }

    /// The other open commands that could have got the line. If all are this recorder's own, the
    /// oldest is taken to be answered, which assumes the least.
    fn account_for(&self, pending: &Pending, line: Line<'_>) -> Vec<u64> {
        let mut bus = self.bus.lock();
        let candidates = bus.candidates(line).filter(|open| open.id != pending.id);
        let (rivals, senders): (Vec<_>, Vec<_>) = candidates.map(|it| (it.id, it.address)).unzip();
        if senders.iter().all(|sender| *sender == self.address) {
            bus.settle(self.address, rivals.first().copied().unwrap_or(pending.id));
        }
        rivals
    }

    /// It fits every command, a dead neighbour's knocks too, so a doubted one counts when it
    /// comes twice in a row. At worst that makes good values `busy` for a moment.
    fn hear_not_active(&mut self, pending: &Pending, line: Line<'_>, again: bool) -> Heard {
        self.lose_step();
        let answer = Answer::Error(NOT_ACTIVE);
        let is_sure = self.account_for(pending, line).is_empty();
        match (pending.command.query(), is_sure || again) {
            (None, _) if !is_sure => Heard::Failed(Some(answer)),
            (_, false) => Heard::Nothing,
            (_, true) if pending.is_probe => Heard::NotActive,
            (_, true) => Heard::Answer(answer),
        }
    }

    /// Noise or left-over characters can draw one from any recorder, so it settles nothing.
    fn hear_syntax_error(&mut self, pending: &Pending) -> Heard {
        self.lose_step();
        let query = pending.command.query();
        if let Some(query) = query.filter(|query| query.other_spelling().is_some()) {
            let kind = discriminant(&query);
            match self.respelled.iter().position(|each| *each == kind) {
                Some(place) => drop(self.respelled.remove(place)),
                None => self.respelled.push(kind),
            }
        }
        Heard::Failed(Some(Answer::Error(SYNTAX)))
    }

    /// A reply that was cut short and the next line can join into one of the right shape. That
    /// takes a late reply, or shows as a quote inside a text.
    fn needs_repeat(&self, pending: &Pending, line: Line<'_>) -> bool {
        let is_setting = |query: Query| !query.is_process() && !pending.is_probe;
        let may_be_joined = || {
            line.text.matches(['\'', '"']).count() > 2
                || self.bus.lock().awaits_other_than(self.address)
        };
        match pending.command {
            Command::ReadTwice(_) => true,
            Command::Read(query) => is_setting(query) && may_be_joined(),
            _ => false,
        }
    }

    fn weigh(&mut self, pending: Pending, line: Line<'_>, answer: Answer) -> Heard {
        let rivals = self.account_for(&pending, line);
        self.in_step &= rivals.is_empty();
        if pending.command.query().is_none() && !rivals.is_empty() {
            return Heard::Failed(Some(answer));
        }
        let mut run = self.run.take().unwrap_or_else(|| Run {
            command: pending.command.clone(),
            text: line.text.to_owned(),
            requests: Vec::new(),
            rivals: Vec::new(),
        });
        // A probe's reply counts for having come, whatever it says.
        if run.text != line.text && !pending.is_probe {
            self.in_step = false;
            return Heard::Failed(None);
        }
        run.requests.push(pending.id);
        for rival in rivals {
            if !run.requests.contains(&rival) && !run.rivals.contains(&rival) {
                run.rivals.push(rival);
            }
        }
        let repeats = usize::from(self.needs_repeat(&pending, line));
        if run.requests.len() <= run.rivals.len() + repeats {
            self.run = Some(run);
            return Heard::Nothing;
        }
        self.bus.lock().settle(self.address, run.requests[0]);
        self.names_itself = line.sender.is_some();
        if pending.is_probe {
            self.refused.retain(|probe| *probe != pending.command);
            self.in_step = true;
            return Heard::InStep;
        }
        Heard::Answer(answer)
    }
}
