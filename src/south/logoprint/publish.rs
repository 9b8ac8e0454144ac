//! Puts a recorder's readings into the tag model, with the labels, units and ranges among them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::query::{CHANNELS, Query};
use super::table::{self, PROGRAMMING};
use super::{Variant, range, schedule};
use crate::south::DeviceSettings;
use crate::south::line::Moment;
use crate::tag::{
    Description, Device, Range, Reading, Reason, Store, TagIndex, Value, diagnostics,
};

/// The tags that are in their channel's unit, beside its value.
const IN_CHANNEL_UNIT: [&str; 6] = [
    "limit1",
    "limit2",
    "scale_start",
    "scale_end",
    "speed_limit_low",
    "speed_limit_high",
];

struct Slot {
    query: Query,
    field: usize,
    tag: TagIndex,
    /// For a tag that is polled more slowly than others in the same reply: the shortest time
    /// between two of its samples.
    rest: Duration,
    rests_until: Option<Instant>,
}

pub struct Publisher {
    pub device: Arc<Device>,
    store: Arc<Store>,
    variant: Variant,
    slots: Vec<Slot>,
    programming: Option<TagIndex>,
    channels: [Description; 6],
    /// The variant that the ranges belong to, if it is not the configured one.
    pub other_variant: Option<Variant>,
}

impl Publisher {
    pub fn new(
        settings: &DeviceSettings,
        variant: Variant,
        device: Arc<Device>,
        store: Arc<Store>,
    ) -> Self {
        let mut slots = Vec::new();
        for (query, fastest) in schedule::plan(settings, variant) {
            for (field, spec) in table::fields(query, variant).iter().enumerate() {
                let Some(tag) = device.tags.index_of(&spec.path) else {
                    continue;
                };
                let periods = schedule::period(settings, query, &device.tags[tag]).zip(fastest);
                let slower = periods.filter(|(own, fastest)| own > fastest);
                slots.push(Slot {
                    query,
                    field,
                    tag,
                    rest: slower.map_or(Duration::ZERO, |(own, fastest)| own - fastest / 2),
                    rests_until: None,
                });
            }
        }
        Self {
            programming: device.tags.index_of(PROGRAMMING),
            device,
            store,
            variant,
            slots,
            channels: Default::default(),
            other_variant: None,
        }
    }

    /// The query and the field that a tag is read with.
    pub fn source(&self, tag: TagIndex) -> Option<(Query, usize)> {
        let slot = self.slots.iter().find(|slot| slot.tag == tag)?;
        Some((slot.query, slot.field))
    }

    pub fn poll_result(&mut self, now: Moment, query: Query, readings: &[Reading], text: &str) {
        if let (Query::Range(_), Some(found)) = (query, range::variant(text)) {
            self.other_variant = Some(found).filter(|found| *found != self.variant);
            if self.other_variant.is_some() {
                return self.mark(now, query, Reason::WrongModel);
            }
        }
        self.describe(query, readings);
        let mut news = Vec::new();
        for slot in &mut self.slots {
            let Some(reading) = slot.field_in(query).and_then(|field| readings.get(field)) else {
                continue;
            };
            let rests = slot.rests_until.is_some_and(|until| now.instant < until);
            if !rests || self.device.sample(slot.tag).reading.quality() != reading.quality() {
                slot.rests_until = Some(now.instant + slot.rest);
                news.push((slot.tag, reading.clone()));
            }
        }
        self.store.update(&self.device, now.time, news);
    }

    /// What a write read, before or after.
    pub fn write_result(&self, now: Moment, query: Query, readings: &[Reading]) {
        let reading = |slot: &Slot| Some((slot.tag, readings.get(slot.field_in(query)?)?.clone()));
        let news = self.slots.iter().filter_map(reading);
        self.store.update_exactly(&self.device, now.time, news);
    }

    pub fn mark(&self, now: Moment, query: Query, reason: Reason) {
        let slots = self.slots.iter();
        let tags = slots.filter(|slot| slot.field_in(query).is_some());
        let news = tags.map(|slot| (slot.tag, Reading::bad(reason)));
        self.store.update(&self.device, now.time, news);
    }

    /// Makes the chosen queries' tags `busy`, but `status/programming` true.
    pub fn mark_busy(&mut self, now: Moment, is_chosen: impl Fn(Query) -> bool) {
        let mut news = Vec::new();
        for slot in &mut self.slots {
            if is_chosen(slot.query) {
                slot.rests_until = None;
                news.push(match Some(slot.tag) == self.programming {
                    true => (slot.tag, diagnostics::bit(true)),
                    false => (slot.tag, Reading::bad(Reason::Busy)),
                });
            }
        }
        self.store.update(&self.device, now.time, news);
    }

    fn describe(&mut self, query: Query, readings: &[Reading]) {
        let value = |field: usize| readings.get(field).and_then(Reading::value);
        let text = |field| value(field).map(Value::to_string).unwrap_or_default();
        let n = match query {
            Query::Name(n) | Query::Display(n) | Query::Scale(n) if CHANNELS.contains(&n) => n,
            Query::Range(n) => {
                return self.describe_range(n, &text(0), &text(range::TEMPERATURES));
            }
            _ => return,
        };
        let channel = &mut self.channels[usize::from(n - 1)];
        let unless_blank =
            |text: &str| Some(text.trim()).filter(|it| !it.is_empty()).map(Arc::from);
        match query {
            Query::Name(_) => channel.label = unless_blank(&text(0)),
            Query::Display(_) => channel.unit = unless_blank(with_degree_sign(&text(1))),
            _ => {
                let ends = value(0)
                    .and_then(Value::number)
                    .zip(value(1).and_then(Value::number));
                channel.range = ends.filter(|(a, b)| a != b).map(|(a, b)| Range {
                    low: a.min(b),
                    high: a.max(b),
                });
            }
        }
        let channel = channel.clone();
        let alarm = |what| Description {
            label: channel
                .label
                .as_ref()
                .map(|name| format!("{name}: {what}").into()),
            ..Description::default()
        };
        // A limit gets no range: one beyond the scale is how an alarm is kept from coming.
        let in_unit = IN_CHANNEL_UNIT.map(|path| (path, in_unit(channel.unit.clone())));
        let alarms = [
            ("low_alarm", alarm("low alarm")),
            ("high_alarm", alarm("high alarm")),
        ];
        let all = [("value", channel.clone())]
            .into_iter()
            .chain(alarms)
            .chain(in_unit);
        self.describe_channel(n, all);
    }

    fn describe_range(&self, n: u8, sensor: &str, degrees: &str) {
        let unit = |name: &str| {
            let unit = match name {
                "current" => Some("mA"),
                "voltage" => Some("V"),
                "celsius" => Some("°C"),
                "fahrenheit" => Some("°F"),
                _ => None,
            };
            in_unit(unit.map(Arc::from))
        };
        let parts = [
            ("range/start", unit(sensor)),
            ("range/end", unit(sensor)),
            ("range/temperature_start", unit(degrees)),
            ("range/temperature_end", unit(degrees)),
            ("range/cold_junction_temperature", unit(degrees)),
        ];
        self.describe_channel(n, parts);
    }

    fn describe_channel<'a>(&self, n: u8, parts: impl IntoIterator<Item = (&'a str, Description)>) {
        let tags = &self.device.tags;
        let placed = |(path, it)| Some((tags.index_of(&format!("channel{n}/{path}"))?, it));
        self.store
            .describe(&self.device, parts.into_iter().filter_map(placed));
    }
}

impl Slot {
    /// Where this tag stands among the readings of a query, if it does.
    fn field_in(&self, query: Query) -> Option<usize> {
        match query {
            Query::Value(n) => {
                (self.query == Query::Values && self.field + 1 == usize::from(n)).then_some(0)
            }
            _ => (self.query == query).then_some(self.field),
        }
    }
}

fn in_unit(unit: Option<Arc<str>>) -> Description {
    Description {
        unit,
        ..Description::default()
    }
}

/// The recorder sends 7-bit stand-ins for its special characters (section 1.9.1).
fn with_degree_sign(unit: &str) -> &str {
    match unit.trim() {
        "#C" | "0C" => "°C",
        "#F" | "0F" => "°F",
        other => other,
    }
}
