//! The `json` and `json-batch` formats.
//!
//! `status` promises that the retained values are current. So a connection first sends the
//! backlog, then the current values that the backlog did not bring, then clears the topics that
//! have no current value, and only then says `online`.

mod gather;
mod ledger;
mod topics;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rumqttc::LastWill;

use super::commands::{Arrival, Command, Commands};
use super::format::{FAR_BEHIND, Format, Purpose, Reconnect, Subscription, Turn, is_in};
use super::link::{Message, Outbox};
use super::scribe::Scribe;
use crate::config::{Mqtt, MqttFormat};
use crate::tag::{Batch, Device, Plant, TagIndex};
use gather::Gatherer;
use ledger::Ledger;
use topics::{OFFLINE, ONLINE, Topics};

/// After a start, how long `online` waits for first readings to replace the retained values.
const FIRST_READINGS: Duration = Duration::from_secs(5);

pub struct Json {
    topics: Topics,
    accept_writes: bool,
    /// In `json-batch`.
    gatherer: Option<Gatherer>,
    retains_tags: bool,
    ledger: Ledger,
    plant: Arc<Plant>,
    first_readings_until: Instant,
    has_been_online: bool,
    link: Link,
}

/// What holds for one connection.
#[derive(Default)]
struct Link {
    live_from: u64,
    /// A current value below this `seq` may be missing at the broker.
    intact_from: u64,
    is_online: bool,
    /// Our `online` has come back, so a later `offline` is not ours.
    heard_online: bool,
    caught_up_at: Option<Instant>,
    has_plant: bool,
    to_describe: VecDeque<Arc<Device>>,
    to_refresh: VecDeque<Arc<Device>>,
    to_clear: VecDeque<Arc<str>>,
    /// The number of messages up to the last one that clears a topic.
    cleared_by: Option<u64>,
    /// Samples below this replace retained values of an earlier time.
    must_reach: u64,
}

impl Json {
    pub async fn load(config: &Mqtt, scribe: &Scribe) -> anyhow::Result<Self> {
        let is_batched = config.format == MqttFormat::JsonBatch;
        Ok(Self {
            topics: Topics::new(config),
            accept_writes: config.accept_writes,
            gatherer: is_batched.then(Gatherer::default),
            retains_tags: config.retain && !is_batched,
            ledger: Ledger::load(config, scribe.clone()).await?,
            plant: Arc::default(),
            first_readings_until: Instant::now() + FIRST_READINGS,
            has_been_online: false,
            link: Link::default(),
        })
    }

    fn say_offline(&mut self, out: &mut Outbox) {
        self.topics.status(OFFLINE, out);
        (self.link.is_online, self.link.heard_online) = (false, false);
    }

    fn hear_status(&mut self, message: &Message, turn: &mut Turn) {
        let is_online = message.payload.as_deref() == Some(ONLINE.as_bytes());
        if !message.retained {
            // The will of an earlier connection can come late.
            self.link.is_online &= is_online || !self.link.heard_online;
            self.link.heard_online = is_online;
            return;
        }
        // A broker that restarted keeps our `online` and never sends the will.
        if is_online && !self.link.is_online {
            self.say_offline(turn.out);
        }
        if self.ledger.assume_earlier_run() {
            self.plan_clearing();
        }
    }

    fn plan_clearing(&mut self) {
        self.link.to_clear = self.ledger.former_devices().collect();
        self.link.cleared_by = None;
    }

    /// Sends the current values that this connection has not carried and won't.
    fn refresh(&mut self, device: &Arc<Device>, turn: &mut Turn) {
        let mut samples: Vec<_> = device.samples().into_iter().enumerate().collect();
        let newest = samples.iter().map(|(_, sample)| sample.seq + 1).max();
        self.link.must_reach = self.link.must_reach.max(newest.unwrap_or(0));
        samples.retain(|(_, sample)| (1..self.link.intact_from).contains(&sample.seq));
        samples.sort_by_key(|(_, sample)| sample.seq);
        let device = device.clone();
        let batch = Batch { device, samples };
        match &mut self.gatherer {
            Some(_) => gather::send(&batch, &mut self.topics, turn.out),
            None => self.topics.samples(&batch, 0, |_, _| true, turn.out),
        }
    }

    /// Clears what a former device has left behind. False if it is better to wait for readings.
    fn clear(&mut self, name: &str, turn: &mut Turn) -> bool {
        let device = self.plant.device(name).filter(|_| self.retains_tags);
        let may_wait = !self.link.is_online && turn.now < self.first_readings_until;
        let mut stale = Vec::new();
        for path in self.ledger.former_paths(name) {
            let index = device.and_then(|device| device.tags.index_of(path));
            match device
                .zip(index)
                .map(|(device, index)| device.sample(index))
            {
                Some(sample) if !sample.reading.is_waiting() => {
                    self.link.must_reach = self.link.must_reach.max(sample.seq + 1);
                }
                Some(_) if may_wait => return false,
                _ => stale.push(path),
            }
        }
        for path in stale {
            self.topics.clear(&["tags", name, path], turn.out);
        }
        if self.plant.device(name).is_none() {
            self.topics.clear(&["meta", name], turn.out);
        }
        true
    }
}

impl Format for Json {
    fn will(&mut self) -> LastWill {
        self.topics.will()
    }

    fn subscriptions(&self) -> Vec<Subscription> {
        let commands = match self.accept_writes {
            true => Purpose::Needed,
            false => Purpose::Optional,
        };
        let mut wanted = vec![("set/#", commands), ("status", Purpose::Echo)];
        if self.gatherer.is_none() {
            wanted.push(("tags/_gateway/version", Purpose::Echo));
        }
        let subscription = |(topic, purpose)| Subscription {
            filter: self.topics.full(topic),
            purpose,
        };
        wanted.into_iter().map(subscription).collect()
    }

    fn begin(&mut self, live_from: u64, turn: &mut Turn) {
        // Where nothing is retained, the broker has nothing to lose.
        let may_lack_values = self.retains_tags || !self.has_been_online;
        self.link = Link {
            live_from,
            intact_from: if may_lack_values { turn.position } else { 0 },
            ..Link::default()
        };
        if let Some(gatherer) = &mut self.gatherer {
            *gatherer = Gatherer::default();
        }
    }

    fn receive(
        &mut self,
        message: &Message,
        commands: &mut Commands,
        turn: &mut Turn,
    ) -> Result<(), Reconnect> {
        let topic = self.topics.below_prefix(&message.topic).unwrap_or("");
        if topic == "status" {
            self.hear_status(message, turn);
        } else if let Some(tag) = topics::commanded_tag(topic) {
            let command = match message.payload.as_deref() {
                // Somebody is clearing a retained command.
                Some([]) => return Ok(()),
                Some(payload) => Command::parse(payload),
                None => Command::oversized(),
            };
            let arrival = Arrival {
                retained: message.retained,
                may_repeat: true,
                now: turn.now,
            };
            commands.submit(tag, command, arrival);
        }
        Ok(())
    }

    fn prepare(&mut self, turn: &mut Turn) -> bool {
        let gatherer = self.gatherer.as_mut();
        let is_behind = self
            .link
            .caught_up_at
            .is_some_and(|at| turn.now >= at + FAR_BEHIND);
        if gatherer.is_some_and(|gatherer| gatherer.send_due(turn.now, &mut self.topics, turn.out))
        {
            return true;
        }
        if is_behind && self.link.is_online {
            self.say_offline(turn.out);
        }
        false
    }

    fn plant(&mut self, plant: Arc<Plant>, _: &mut Turn) {
        let link = &mut self.link;
        let is_first = !std::mem::replace(&mut link.has_plant, true);
        if is_first || !Arc::ptr_eq(&plant, &self.plant) {
            let devices = plant.devices().iter();
            let new = devices.filter(|device| is_first || !is_in(&self.plant, device));
            for queue in [&mut link.to_describe, &mut link.to_refresh] {
                queue.retain(|device| is_in(&plant, device));
                queue.extend(new.clone().cloned());
            }
            self.ledger.adopt(plant.clone());
            self.plant = plant;
            self.plan_clearing();
        }
    }

    fn described(&mut self, device: Arc<Device>, _: &mut Turn) {
        let is_queued = self
            .link
            .to_describe
            .iter()
            .any(|each| each.id == device.id);
        if !is_queued && is_in(&self.plant, &device) {
            self.link.to_describe.push_back(device);
        }
    }

    fn samples(&mut self, batch: &Arc<Batch>, is_late: bool, turn: &mut Turn) {
        let live_from = if is_late {
            u64::MAX
        } else {
            self.link.live_from
        };
        if let Some(gatherer) = &mut self.gatherer {
            return gatherer.add(batch, live_from, &mut self.topics, turn);
        }
        let current = self.plant.device(&batch.device.name);
        // Of a backlog, only a sample that is still its tag's current one stays on the broker.
        let may_retain = |index: TagIndex, seq: u64| {
            current.is_some_and(|current| {
                (current.id == batch.device.id && seq >= live_from) || {
                    let index = current.tags.index_of(&batch.device.tags[index].path);
                    index.is_some_and(|index| current.sample(index).seq == seq)
                }
            })
        };
        self.topics.samples(batch, live_from, may_retain, turn.out);
    }

    fn gap(&mut self, turn: &mut Turn) {
        if self.link.is_online {
            self.say_offline(turn.out);
        }
        self.link.intact_from = turn.position;
        self.link.to_refresh = self.plant.devices().iter().cloned().collect();
    }

    fn caught_up(&mut self, turn: &mut Turn) -> bool {
        self.link.caught_up_at = Some(turn.now);
        if let Some(device) = self.link.to_describe.pop_front() {
            self.topics.meta(&device, turn.out);
            return true;
        }
        if let Some(device) = self.link.to_refresh.pop_front() {
            if let Some(gatherer) = self.gatherer.as_mut().filter(|_| !self.link.is_online) {
                gatherer.send_all(&mut self.topics, turn.out);
            }
            self.refresh(&device, turn);
            return true;
        }
        if let Some(name) = self.link.to_clear.front().cloned() {
            let is_cleared = self.clear(&name, turn);
            self.link.to_clear.pop_front_if(|_| is_cleared);
            return is_cleared;
        }
        if turn.position < self.link.must_reach {
            return false;
        }
        if turn.out.confirmed() >= *self.link.cleared_by.get_or_insert(turn.out.count()) {
            self.ledger.forget_former();
        }
        if !self.link.is_online {
            self.topics.status(ONLINE, turn.out);
            (self.link.is_online, self.has_been_online) = (true, true);
        }
        false
    }

    fn held(&self) -> Option<(u64, Instant)> {
        self.gatherer.as_ref()?.held()
    }

    fn answer(&mut self, tag: &str, result: &str, turn: &mut Turn) {
        self.topics.result(tag, result, turn.out);
    }

    fn is_live(&self) -> bool {
        self.link.is_online
    }

    fn goodbye(&mut self, turn: &mut Turn) {
        if let Some(gatherer) = &mut self.gatherer {
            gatherer.send_all(&mut self.topics, turn.out);
        }
        self.say_offline(turn.out);
    }
}

#[cfg(test)]
mod tests;
