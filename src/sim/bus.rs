//! One line with its instruments: bytes and the time in, bytes and the next deadline out.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::disguise;
use super::faults::{Fault, Rules};
use super::framing::{Receiver, Request, wrap};
use super::record::Record;
use super::station::Station;
use super::wire::{Delivery, Reply, Wire};
use super::{Effect, Exchange, Fate};
use crate::south::DeviceSettings;
use crate::south::line::{LineSettings, Port};

/// Wire times are rounded to nanoseconds, here and in the master.
const ROUNDING: Duration = Duration::from_micros(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Plug {
    In,
    Out,
    /// The present connection is to go silent without closing.
    Hung,
}

pub struct Bus {
    pub(super) stations: Vec<Station>,
    pub(super) wire: Wire,
    pub(super) rules: Rules,
    pub(super) plug: Plug,
    pub(super) babble: Option<Range<Instant>>,
    pub(super) record: Option<Record>,
    /// On a real clock, a broadcast may have been sent long before the simulator sees it.
    pub(super) knows_send_times: bool,
    receiver: Receiver,
    random: fastrand::Rng,
    requests: u64,
    /// When the last reply was handed over, and the pause that its sender needs.
    last_reply: Option<(Instant, Duration)>,
}

impl Bus {
    /// Of `devices`, it plays those that are on the line.
    pub fn new(line: &LineSettings, devices: &[DeviceSettings], seed: u64, now: Instant) -> Self {
        let own = devices.iter().filter(|device| device.line == line.name);
        let station = |(place, device)| Station::new(device, place, now);
        Self {
            stations: own.enumerate().map(station).collect(),
            wire: Wire::new(line),
            rules: Rules::default(),
            plug: Plug::In,
            babble: None,
            record: cfg!(test).then(Record::default),
            knows_send_times: true,
            receiver: Receiver::default(),
            random: fastrand::Rng::with_seed(seed),
            requests: 0,
            last_reply: None,
        }
    }

    /// The master began to send these bytes at `now`.
    pub fn receive(&mut self, now: Instant, bytes: &[u8]) {
        let is_drowned = self.babble.as_ref().is_some_and(|babble| now < babble.end);
        if !self.is_plugged() || is_drowned {
            return;
        }
        let requests = self.frame(now, bytes);
        if requests.is_empty() {
            self.receive_garbage(now, bytes);
        }
        for (number, request) in requests.iter().enumerate() {
            let station = self
                .stations
                .iter()
                .position(|each| each.is_addressed_by(request));
            let faults = self.rules.draw(station, request, &mut self.random);
            let (start, length) = match request {
                Request::Modbus {
                    body,
                    transaction: Some(_),
                } => (self.converter_turn(now, station), body.len() + 2),
                _ => (now, bytes.len()),
            };
            let echoed = if number == 0 {
                self.echo(now, bytes, &faults)
            } else {
                now
            };
            let time = start..(start + self.wire.line.wire_time(length)).max(echoed);
            self.requests += 1;
            match (station, request) {
                (Some(station), _) => self.transact(station, request, time, &faults),
                (None, Request::Modbus { body, .. }) if body.first() == Some(&0) => {
                    self.broadcast(request, time);
                }
                (None, _) => {}
            }
        }
    }

    /// No instrument makes sense of these bytes, but an adapter may echo them.
    pub(super) fn receive_garbage(&mut self, now: Instant, bytes: &[u8]) {
        let garbage = Request::Modbus {
            body: Vec::new(),
            transaction: None,
        };
        let faults = self.rules.draw(None, &garbage, &mut self.random);
        self.echo(now, bytes, &faults);
    }

    /// When `take_output` has something next.
    pub fn next_output(&self) -> Option<Instant> {
        let babble = self.babble.as_ref().map(|babble| babble.start);
        self.wire.next().into_iter().chain(babble).min()
    }

    /// The bytes whose time on the wire has passed. A reply's pause counts from this call.
    pub fn take_output(&mut self, now: Instant) -> Vec<u8> {
        let (mut bytes, replies) = self.wire.take(now);
        for reply in replies {
            let station = &self.stations[reply.station];
            // A master that has moved on can't know when a reply to an older request will end.
            if reply.request == self.requests && !reply.late {
                self.last_reply = Some((now, station.pause(&self.wire.line)));
            }
            if let Some(record) = &mut self.record {
                record.replies.push((station.name.clone(), now));
            }
        }
        if let Some(babble) = self.babble.take_if(|babble| babble.start <= now) {
            let length = self.wire.fifo();
            bytes.extend(std::iter::repeat_with(|| self.random.u8(..)).take(length));
            let rest = now + self.wire.line.wire_time(length)..babble.end;
            self.babble = (!rest.is_empty()).then_some(rest);
        }
        bytes
    }

    /// False between the commands `unplug` and `replug`.
    pub fn is_plugged(&self) -> bool {
        self.plug != Plug::Out
    }

    /// The master's connection has ended, and with it whatever was on the way.
    pub fn disconnect(&mut self) {
        self.wire.clear();
        self.receiver = Receiver::default();
        self.last_reply = None;
    }

    fn frame(&mut self, now: Instant, bytes: &[u8]) -> Vec<Request> {
        if matches!(self.wire.line.port, Port::ModbusTcp(_)) {
            return self.receiver.tcp(bytes);
        }
        let mut requests = Vec::new();
        if !self.stations.iter().all(Station::is_logoprint) {
            requests = self.receiver.rtu(now, bytes);
        }
        let logoprint = self.stations.iter().find(|each| each.is_logoprint());
        match logoprint {
            Some(station) if requests.is_empty() => {
                self.receiver.ascii(bytes, station.address.is_some())
            }
            _ => requests,
        }
    }

    fn echo(&mut self, now: Instant, bytes: &[u8], faults: &[Fault]) -> Instant {
        if !faults.contains(&Fault::Echo) {
            return now;
        }
        self.wire.send(now, bytes, Delivery::Uart, None)
    }

    fn pause_end(&self, station: Option<usize>) -> Option<Instant> {
        let (end, pause) = self.last_reply?;
        let own = station.map(|station| self.stations[station].pause(&self.wire.line));
        Some(end + pause.max(own.unwrap_or_default()))
    }

    /// A Modbus TCP converter is the master of the serial line, and keeps its pauses itself.
    fn converter_turn(&self, now: Instant, station: Option<usize>) -> Instant {
        let punctual = self.wire.replies().filter(|(reply, _)| !reply.late);
        let ends =
            punctual.map(|(reply, end)| end + self.stations[reply.station].pause(&self.wire.line));
        ends.chain(self.pause_end(station)).fold(now, Instant::max)
    }

    /// Why the instrument doesn't hear a request that starts now, if it doesn't.
    fn deafness(&self, station: usize, now: Instant, faults: &[Fault]) -> Option<Fate> {
        let blocks = |(reply, end): (Reply, Instant)| {
            let is_slow = self.stations[reply.station].slow.is_some();
            now < end && !reply.late && (reply.station == station || !is_slow)
        };
        if faults.contains(&Fault::Dead) || faults.contains(&Fault::LoseRequest) {
            Some(Fate::Lost)
        } else if self.wire.replies().any(blocks) {
            Some(Fate::Overlapped)
        } else {
            let pause_end = self.pause_end(Some(station))?;
            (now + ROUNDING < pause_end).then_some(Fate::TooSoon)
        }
    }

    fn transact(
        &mut self,
        station: usize,
        request: &Request,
        time: Range<Instant>,
        faults: &[Fault],
    ) {
        if let Some(fate) = self.deafness(station, time.start, faults) {
            return self.note(station, time.start, fate, Effect::None);
        }
        let (reply, effect) = self.stations[station].handle(time.end, request, faults);
        let has = |any: [Fault; 2]| any.iter().any(|fault| faults.contains(fault));
        let reply = reply.filter(|_| !has([Fault::LoseReply, Fault::LoseAck]));
        let is_sound = reply.is_some() && !has([Fault::Corrupt, Fault::Truncate]);
        if let Some(reply) = reply {
            self.reply(station, request, time.end, reply, faults);
        }
        let fate = if is_sound {
            Fate::Answered
        } else {
            Fate::Unanswered
        };
        self.note(station, time.start, fate, effect);
    }

    fn broadcast(&mut self, request: &Request, time: Range<Instant>) {
        let mut busy = Duration::ZERO;
        for station in 0..self.stations.len() {
            if !self.stations[station].takes_broadcast() {
                continue;
            }
            let faults = self.rules.draw(Some(station), request, &mut self.random);
            let (fate, effect) = match self.deafness(station, time.start, &faults) {
                Some(fate) => (fate, Effect::None),
                None => (
                    Fate::Unanswered,
                    self.stations[station].handle(time.end, request, &faults).1,
                ),
            };
            self.note(station, time.start, fate, effect);
            busy = busy.max(self.stations[station].reply_time());
        }
        self.last_reply = self.knows_send_times.then_some((time.end, busy));
    }

    fn reply(
        &mut self,
        station: usize,
        request: &Request,
        asked: Instant,
        mut bytes: Vec<u8>,
        faults: &[Fault],
    ) {
        let gap = self.wire.line.frame_gap();
        let is_tcp = matches!(
            request,
            Request::Modbus {
                transaction: Some(_),
                ..
            }
        );
        let mut start = asked + self.stations[station].reply_time();
        let mut late = false;
        // An instrument answers in order, so one late reply holds up those behind it.
        for (_, end) in self
            .wire
            .replies()
            .filter(|(reply, _)| reply.station == station)
        {
            late |= end + gap > start;
            start = start.max(end + gap);
        }
        let mut delivery = match is_tcp {
            true => Delivery::Whole {
                characters: bytes.len() - wrap(&[], Some(0)).len() + 2,
            },
            false => Delivery::Uart,
        };
        let stranger = self.stranger();
        let (mut before, mut stray) = (Vec::new(), Vec::new());
        for fault in faults {
            match *fault {
                Fault::Late(delay) => (start, late) = (start + delay, true),
                Fault::Pieces(apart) => {
                    let usual = Duration::from_millis(self.random.u64(16..=50));
                    delivery = Delivery::Torn(apart.unwrap_or(usual));
                }
                Fault::Foreign(kind) => {
                    before = disguise::foreign(request, &bytes, kind, stranger, &mut self.random)
                }
                Fault::Stray => {
                    let kind = Some(super::faults::Foreign::Address);
                    stray = disguise::foreign(request, &bytes, kind, stranger, &mut self.random);
                }
                _ => {}
            }
        }
        if faults.contains(&Fault::Corrupt) {
            disguise::corrupt(request, &mut bytes, &mut self.random);
        }
        if faults.contains(&Fault::Truncate) {
            bytes.truncate(self.random.usize(1..bytes.len().max(2)));
        }
        if !before.is_empty() {
            start = self.wire.send(start, &before, Delivery::Uart, None) + gap;
        }
        let mut after = Vec::new();
        if faults.contains(&Fault::Noise) && !is_tcp {
            bytes.splice(..0, disguise::noise(&mut self.random));
            after = disguise::noise(&mut self.random);
        }
        let reply = Reply {
            station,
            request: self.requests,
            late,
        };
        let end = self.wire.send(start, &bytes, delivery, Some(reply));
        let end = self.wire.send(end, &after, Delivery::Uart, None);
        self.wire.send(end + gap, &stray, Delivery::Uart, None);
    }

    /// An address that both protocols allow, and that nobody on the line has.
    fn stranger(&self) -> u8 {
        let is_free = |address: &u8| {
            self.stations
                .iter()
                .all(|each| each.address != Some(*address))
        };
        (1..=31).rev().chain(32..=99).find(is_free).unwrap_or(0)
    }

    fn note(&mut self, station: usize, at: Instant, fate: Fate, effect: Effect) {
        let station = &mut self.stations[station];
        station.counts.note(fate, &effect);
        if let Some(record) = &mut self.record {
            record.exchanges.push(Exchange {
                device: station.name.clone(),
                at,
                fate,
                effect,
            });
        }
    }
}
