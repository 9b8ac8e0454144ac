//! Sparkplug B 3.0: the gateway is the edge node, and each instrument a device.

mod early;
mod host;
mod metrics;
mod node;

use std::sync::Arc;
use std::time::{Duration, Instant};

use rumqttc::{LastWill, QoS};
use serde::{Deserialize, Serialize};
use srad_types::payload::{Message as _, Payload, metric};

use super::commands::{Arrival, Command, Commands};
use super::format::{Format, Purpose, Reconnect, Subscription, Turn};
use super::link::{Message, Mode};
use super::scribe::{self, Scribe, VERSION};
use crate::config::Mqtt;
use crate::north::Context;
use crate::tag::{Batch, Device, Plant};
use host::Host;
use metrics::REBIRTH;
use node::{Address, Node};

const FILE: &str = "sparkplug.jsonl";
/// Requests that come closer together are served by one rebirth.
const REBIRTH_PAUSE: Duration = Duration::from_secs(1);

/// Kept across restarts, or the late will of a crashed run could be taken for this one's.
#[derive(Serialize, Deserialize)]
struct Record {
    version: u32,
    bd_seq: u8,
}

pub struct Sparkplug {
    context: Context,
    scribe: Scribe,
    address: Address,
    host: Option<Host>,
    /// Of the last CONNECT.
    bd_seq: u8,
    live_from: u64,
    /// From the first birth of a connection on.
    node: Option<Node>,
    wants_rebirth: bool,
    next_rebirth: Option<Instant>,
}

impl Sparkplug {
    pub async fn load(config: &Mqtt, context: &Context, scribe: &Scribe) -> anyhow::Result<Self> {
        let saved = scribe.read::<Record>(FILE).await?.pop();
        Ok(Self {
            context: context.clone(),
            scribe: scribe.clone(),
            address: Address {
                group: config.group.clone(),
                node: context.name.clone(),
            },
            host: config.primary_host.as_deref().map(Host::new),
            bd_seq: saved.map_or(u8::MAX, |saved| saved.bd_seq),
            live_from: 0,
            node: None,
            wants_rebirth: false,
            next_rebirth: None,
        })
    }

    fn death(&self) -> (String, Vec<u8>) {
        let payload = metrics::payload(None, vec![metrics::bd_seq(self.bd_seq)]);
        (self.address.topic("NDEATH", None), payload)
    }

    fn obey(&self, device: &str, message: &Message, commands: &mut Commands, now: Instant) {
        let arrival = Arrival {
            retained: message.retained,
            may_repeat: message.id.is_some(),
            now,
        };
        let payload = match message.payload.clone().map(Payload::decode) {
            Some(Ok(payload)) => payload,
            None => return commands.submit(device, Command::oversized(), arrival),
            Some(Err(_)) => {
                let flawed = Command::flawed("a DCMD", "it is not a Sparkplug B payload".into());
                return commands.submit(device, flawed, arrival);
            }
        };
        let plant = self.context.store.plant();
        for metric in &payload.metrics {
            let name = format!("{device}/{}", metric.name());
            let kind = plant.tag(&name).map(|tag| tag.spec().kind.clone());
            let mut command = Command::plain(metrics::input(metric, kind.as_ref()));
            // The same message delivered twice has the same timestamp.
            command.id = payload
                .timestamp
                .filter(|_| arrival.may_repeat)
                .map(Into::into);
            commands.submit(&name, command, arrival);
        }
    }
}

fn asks_for_rebirth(message: &Message) -> bool {
    let payload = message.payload.clone().filter(|_| !message.retained);
    let metrics = payload.into_iter().flat_map(Payload::decode);
    metrics.flat_map(|payload| payload.metrics).any(|metric| {
        metric.name() == REBIRTH && metric.value == Some(metric::Value::BooleanValue(true))
    })
}

impl Format for Sparkplug {
    fn will(&mut self) -> LastWill {
        self.bd_seq = self.bd_seq.wrapping_add(1);
        let (topic, payload) = self.death();
        LastWill::new(topic, payload, QoS::AtLeastOnce, false)
    }

    fn subscriptions(&self) -> Vec<Subscription> {
        let own = [
            (self.address.topic("NCMD", None), Purpose::Needed),
            (self.address.topic("DCMD", Some("+")), Purpose::Needed),
            (self.address.topic("NBIRTH", None), Purpose::Echo),
        ];
        let host = self
            .host
            .iter()
            .map(|host| (host.topic.clone(), Purpose::Needed));
        let subscription = |(filter, purpose)| Subscription { filter, purpose };
        own.into_iter().chain(host).map(subscription).collect()
    }

    fn begin(&mut self, live_from: u64, _: &mut Turn) {
        let (version, bd_seq) = (VERSION, self.bd_seq);
        let record = scribe::line(&Record { version, bd_seq });
        self.scribe.replace(FILE, record);
        (self.live_from, self.node, self.wants_rebirth) = (live_from, None, false);
        if let Some(host) = &mut self.host {
            host.begin();
        }
    }

    fn receive(
        &mut self,
        message: &Message,
        commands: &mut Commands,
        turn: &mut Turn,
    ) -> Result<(), Reconnect> {
        let topic = &message.topic;
        if let Some(host) = self.host.as_mut().filter(|host| host.topic == *topic) {
            host.hear(message.payload.as_deref().unwrap_or_default());
            if host.obstacle().is_some() && self.node.is_some() {
                return Err(Reconnect);
            }
            if !message.retained && self.node.is_none() {
                self.live_from = self.context.journal.next_seq();
            }
        } else if *topic == self.address.topic("NCMD", None) {
            self.wants_rebirth |= self.node.is_some() && asks_for_rebirth(message);
        } else if let Some(device) = topic.strip_prefix(&self.address.topic("DCMD", Some(""))) {
            self.obey(device, message, commands, turn.now);
        }
        Ok(())
    }

    fn obstacle(&self) -> Option<&str> {
        self.host.as_ref()?.obstacle()
    }

    fn prepare(&mut self, turn: &mut Turn) -> bool {
        let Some(node) = &mut self.node else {
            return false;
        };
        if self.wants_rebirth && self.next_rebirth.is_none_or(|at| turn.now >= at) {
            (self.wants_rebirth, self.next_rebirth) = (false, Some(turn.now + REBIRTH_PAUSE));
            node.birth(turn);
            return true;
        }
        node.prepare(turn)
    }

    fn plant(&mut self, plant: Arc<Plant>, turn: &mut Turn) {
        if let Some(node) = &mut self.node {
            return node.change(plant, turn);
        }
        let (address, journal) = (self.address.clone(), self.context.journal.clone());
        let node = Node::new(
            address,
            journal,
            plant,
            self.bd_seq,
            self.live_from,
            turn.now,
        );
        self.node.insert(node).birth(turn);
    }

    fn described(&mut self, device: Arc<Device>, turn: &mut Turn) {
        if let Some(node) = &mut self.node {
            node.described(&device, turn);
        }
    }

    fn samples(&mut self, batch: &Arc<Batch>, _: bool, turn: &mut Turn) {
        if let Some(node) = &mut self.node {
            node.samples(batch, turn);
        }
    }

    fn gap(&mut self, turn: &mut Turn) {
        if let Some(node) = &mut self.node {
            node.plan_refresh(turn.now);
        }
    }

    fn caught_up(&mut self, turn: &mut Turn) -> bool {
        self.node.as_mut().is_some_and(|node| node.caught_up(turn))
    }

    fn held(&self) -> Option<(u64, Instant)> {
        self.node.as_ref()?.held()
    }

    /// Sparkplug has no answer to a command but the new value.
    fn answer(&mut self, _: &str, _: &str, _: &mut Turn) {}

    fn is_live(&self) -> bool {
        false
    }

    fn goodbye(&mut self, turn: &mut Turn) {
        let (topic, payload) = self.death();
        turn.out.publish(&topic, &payload, Mode::Acknowledged);
    }
}
