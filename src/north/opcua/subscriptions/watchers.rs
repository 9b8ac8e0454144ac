//! The way from a sample or an event to the items that want it.

use std::collections::{BTreeSet, HashMap};

use opcua::types::AttributeId;

use super::hub::SubscriptionId;
use super::item::{Content, Deadband, Item, Source};
use super::subscription::{ItemId, Subscription};
use crate::north::opcua::space::{Point, Space, Target};
use crate::tag::{Tag, TagIndex};

pub type Key = (SubscriptionId, ItemId);

#[derive(Default)]
pub struct Watchers {
    /// By device id.
    pub tags: HashMap<u64, BTreeSet<(TagIndex, Key)>>,
    pub events: BTreeSet<Key>,
    pub items: usize,
    /// In all queues, beyond each one's first.
    pub places: usize,
}

/// The tag whose samples are this target's values.
pub fn sampled_tag(space: &Space, target: &Target) -> Option<Tag> {
    let is_whole_value = target.attribute == AttributeId::Value && target.range.is_none();
    space
        .tag(&target.node)
        .filter(|tag| is_whole_value && !tag.spec().is_action())
}

pub fn span(tag: &Tag) -> Option<f64> {
    let range = tag.device.description(tag.index).range?;
    Some(range.high - range.low)
}

/// A deadband in percent follows its tag's range.
pub fn refresh_range(item: &mut Item, space: &Space) {
    if let Content::Values(values) = &mut item.content
        && let Deadband::Percent { span, .. } = &mut values.deadband
    {
        *span = space
            .tag(&item.target.node)
            .as_ref()
            .and_then(self::span)
            .unwrap_or(0.0);
    }
}

impl Watchers {
    pub fn add(&mut self, key: Key, subscription: &mut Subscription, item: Item, space: &Space) {
        self.items += 1;
        self.places += item.capacity - 1;
        if item.source().is_none() {
            self.events.insert(key);
        }
        subscription.items.insert(key.1, Box::new(item));
        self.bind(key, subscription, space);
    }

    pub fn remove(&mut self, key: Key, subscription: &mut Subscription) -> bool {
        let Some(item) = subscription.items.remove(&key.1) else {
            return false;
        };
        self.items -= 1;
        self.places -= item.capacity - 1;
        self.events.remove(&key);
        self.unbind(key, item.source());
        subscription.polled.remove(&key.1);
        true
    }

    fn unbind(&mut self, key: Key, source: Option<Source>) {
        if let Some(Source::Tag { device, index, .. }) = source
            && let Some(watching) = self.tags.get_mut(&device)
            && watching.remove(&(index, key))
            && watching.is_empty()
        {
            self.tags.remove(&device);
        }
    }

    /// Ties an item to what its NodeId means now, and offers it the current value.
    pub fn bind(&mut self, key: Key, subscription: &mut Subscription, space: &Space) {
        let is_polled = subscription.with_item(key.1, |item| {
            let before = item.source();
            self.unbind(key, before);
            let Content::Values(values) = &mut item.content else {
                return false;
            };
            let Some(tag) = sampled_tag(space, &item.target) else {
                let may_write = before == Some(Source::Polled { may_write: true });
                values.source = Source::Polled { may_write };
                item.offer(
                    space
                        .read(&item.target, may_write)
                        .unwrap_or_else(Point::bad),
                );
                return true;
            };
            let (device, index, sample) = (tag.device.id, tag.index, tag.sample());
            let seq = sample.seq;
            values.source = Source::Tag { device, index, seq };
            refresh_range(item, space);
            self.tags.entry(device).or_default().insert((index, key));
            item.offer(Point::of(&tag.spec().kind, &sample));
            false
        });
        match is_polled {
            Some(true) => subscription.polled.insert(key.1),
            _ => subscription.polled.remove(&key.1),
        };
    }
}
