//! The topics below the prefix, and their payloads.

use rumqttc::{LastWill, QoS};
use serde::Serialize;

use crate::config::Mqtt;
use crate::north::mqtt::link::{Mode, Outbox};
use crate::tag::json::{DeviceMeta, Payload};
use crate::tag::{Batch, Device, TagIndex};

pub const ONLINE: &str = "online";
pub const OFFLINE: &str = "offline";
/// Longer than any tag's name.
const MAX_TAG_BYTES: usize = 512;

pub struct Topics {
    prefix: String,
    retained: Mode,
    /// Used again for each message.
    topic: String,
    payload: Vec<u8>,
}

/// The tag of `set/<tag>`, if a result can be published under its name.
pub fn commanded_tag(topic: &str) -> Option<&str> {
    let is_unfit = |c: char| c == '+' || c == '#' || c.is_control();
    let tag = topic.strip_prefix("set/")?;
    (tag.len() <= MAX_TAG_BYTES && !tag.contains(is_unfit)).then_some(tag)
}

impl Topics {
    pub fn new(config: &Mqtt) -> Self {
        Self {
            prefix: config.prefix.clone(),
            retained: match config.retain {
                true => Mode::Retained,
                false => Mode::Acknowledged,
            },
            topic: String::new(),
            payload: Vec::new(),
        }
    }

    pub fn full(&self, topic: &str) -> String {
        format!("{}/{topic}", self.prefix)
    }

    pub fn below_prefix<'a>(&self, topic: &'a str) -> Option<&'a str> {
        topic.strip_prefix(&self.prefix)?.strip_prefix('/')
    }

    pub fn will(&self) -> LastWill {
        let retain = self.retained == Mode::Retained;
        LastWill::new(self.full("status"), OFFLINE, QoS::AtLeastOnce, retain)
    }

    fn address(&mut self, levels: &[&str]) {
        self.topic.clone_from(&self.prefix);
        self.topic
            .extend(levels.iter().flat_map(|level| ["/", level]));
    }

    fn text(&mut self, levels: &[&str], text: &str, mode: Mode, out: &mut Outbox) {
        self.address(levels);
        out.publish(&self.topic, text.as_bytes(), mode);
    }

    fn json(&mut self, levels: &[&str], json: &impl Serialize, mode: Mode, out: &mut Outbox) {
        self.address(levels);
        self.payload.clear();
        if serde_json::to_writer(&mut self.payload, json).is_ok() {
            out.publish(&self.topic, &self.payload, mode);
        }
    }

    pub fn status(&mut self, status: &str, out: &mut Outbox) {
        self.text(&["status"], status, self.retained, out);
    }

    pub fn meta(&mut self, device: &Device, out: &mut Outbox) {
        let meta = DeviceMeta::new(device);
        self.json(&["meta", &device.name], &meta, self.retained, out);
    }

    pub fn result(&mut self, tag: &str, result: &str, out: &mut Outbox) {
        self.text(&["result", tag], result, Mode::Acknowledged, out);
    }

    pub fn clear(&mut self, levels: &[&str], out: &mut Outbox) {
        self.text(levels, "", Mode::Retained, out);
    }

    /// One message for each sample. Those below `live_from` are historical.
    pub fn samples(
        &mut self,
        Batch { device, samples }: &Batch,
        live_from: u64,
        may_retain: impl Fn(TagIndex, u64) -> bool,
        out: &mut Outbox,
    ) {
        for (index, sample) in samples {
            let unit = device.description(*index).unit;
            let mut payload = Payload::new(sample, unit.as_deref());
            payload.historical = sample.seq < live_from;
            let mode = match may_retain(*index, sample.seq) {
                true => self.retained,
                false => Mode::Acknowledged,
            };
            let levels = ["tags", &device.name, &device.tags[*index].path];
            self.json(&levels, &payload, mode, out);
        }
    }

    /// `samples` is JSON objects with commas between them.
    pub fn batch(&mut self, device: &str, samples: &[u8], out: &mut Outbox) {
        self.address(&["devices", device]);
        let payload = [br#"{"samples":["#, samples, b"]}"].concat();
        out.publish(&self.topic, &payload, Mode::Acknowledged);
    }
}
