//! One subscription: its items, its pace, and the messages that it has sent.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::{Duration, Instant};

use opcua::types::{
    BinaryEncodable, DateTime, EventFieldList, MonitoredItemNotification, NotificationMessage,
    Variant,
};

use super::item::{Content, Item, Source};
use crate::north::opcua::limits;
use crate::north::opcua::sessions::{SessionId, Who};
use crate::north::opcua::space::{Point, Space};
use crate::north::opcua::transport::codec;
use crate::tag::Timestamp;

pub type ItemId = u32;

/// How often what is not a tag's value is read.
pub const POLLING: Duration = Duration::from_millis(250);
/// Kept for Republish, beyond twice the number of items.
const UNACKNOWLEDGED_NOTIFICATIONS: usize = 1_000;
const UNACKNOWLEDGED_MESSAGES: usize = 2 * limits::PUBLISH_REQUESTS;

#[derive(Clone, Copy)]
pub struct Pace {
    pub interval: Duration,
    /// In intervals.
    pub keep_alive: u32,
    pub lifetime: u32,
    pub max_notifications: usize,
    pub priority: u8,
}

impl Pace {
    pub fn revised(
        interval_ms: f64,
        keep_alive: u32,
        lifetime: u32,
        notifications: u32,
        priority: u8,
    ) -> Self {
        let (shortest, longest) = limits::PUBLISHING_INTERVAL_MS.into_inner();
        let interval_ms = if interval_ms > shortest {
            interval_ms.min(longest)
        } else {
            shortest
        };
        let interval = Duration::from_millis(interval_ms.ceil() as u64);
        let longest_life = limits::SUBSCRIPTION_LIFETIME.div_duration_f64(interval) as u32;
        let keep_alive = if keep_alive == 0 { 10 } else { keep_alive };
        let keep_alive = keep_alive.min(longest_life / 3).max(1);
        Self {
            interval,
            keep_alive,
            lifetime: lifetime.min(longest_life).max(3 * keep_alive),
            max_notifications: match notifications as usize {
                0 => limits::NOTIFICATIONS_PER_MESSAGE,
                asked => asked.min(limits::NOTIFICATIONS_PER_MESSAGE),
            },
            priority,
        }
    }

    pub fn interval_ms(&self) -> f64 {
        self.interval.as_millis() as f64
    }
}

pub struct Subscription {
    pub session: SessionId,
    pub owner: Who,
    pub pace: Pace,
    pub is_enabled: bool,
    pub items: HashMap<ItemId, Box<Item>>,
    pub polled: BTreeSet<ItemId>,
    /// The items with something to report, in the order in which they got it.
    listed: VecDeque<ItemId>,
    pub next_turn: Instant,
    next_poll: Instant,
    /// Since when it has a message to send.
    pub due: Option<Instant>,
    /// Intervals since its last message, and since its client last asked for one.
    quiet: u32,
    pub unasked: u32,
    pub next_sequence: u32,
    /// Each with its weight: its values, and what its events would be in values.
    sent: VecDeque<(NotificationMessage, usize)>,
}

/// Four fields of an event take about the memory of one value.
fn weight(event: &EventFieldList) -> usize {
    1 + event.event_fields.as_ref().map_or(0, Vec::len) / 4
}

impl Subscription {
    pub fn new(session: SessionId, owner: Who, pace: Pace, is_enabled: bool, now: Instant) -> Self {
        Self {
            session,
            owner,
            pace,
            is_enabled,
            items: HashMap::new(),
            polled: BTreeSet::new(),
            listed: VecDeque::new(),
            next_turn: now + pace.interval,
            next_poll: now,
            due: None,
            // Its first turn sends a message in any case.
            quiet: u32::MAX,
            unasked: 0,
            next_sequence: 1,
            sent: VecDeque::new(),
        }
    }

    /// Changes an item, and lists it if it then has something to report.
    pub fn with_item<T>(&mut self, id: ItemId, change: impl FnOnce(&mut Item) -> T) -> Option<T> {
        let item = self.items.get_mut(&id)?;
        let result = change(item);
        if !item.is_listed && item.has_news() {
            item.is_listed = true;
            self.listed.push_back(id);
        }
        Some(result)
    }

    /// After items have been removed.
    pub fn tidy(&mut self) {
        self.listed.retain(|id| self.items.contains_key(id));
    }

    pub fn ids(&self) -> Vec<ItemId> {
        self.items.keys().copied().collect()
    }

    pub fn handles(&self) -> impl Iterator<Item = (ItemId, u32)> {
        self.items.iter().map(|(id, item)| (*id, item.handle))
    }

    pub fn resend(&mut self) {
        for id in self.ids() {
            self.with_item(id, Item::repeat);
        }
    }

    /// False once its lifetime has run out.
    pub fn tick(&mut self, space: &Space, is_asked: bool, now: Instant) -> bool {
        if now < self.next_turn {
            return true;
        }
        let on_pace = self.next_turn + self.pace.interval;
        self.next_turn = if on_pace > now {
            on_pace
        } else {
            now + self.pace.interval
        };
        if now >= self.next_poll {
            self.next_poll = now + POLLING - self.pace.interval.min(POLLING) / 2;
            self.poll(space);
        }
        self.quiet = self.quiet.saturating_add(1);
        self.unasked = if is_asked {
            0
        } else {
            self.unasked.saturating_add(1)
        };
        if self.has_news() || self.quiet >= self.pace.keep_alive {
            self.due.get_or_insert(now);
        }
        self.unasked < self.pace.lifetime
    }

    fn poll(&mut self, space: &Space) {
        for id in Vec::from_iter(self.polled.iter().copied()) {
            self.with_item(id, |item| {
                if let Some(Source::Polled { may_write }) = item.source() {
                    item.offer(
                        space
                            .read(&item.target, may_write)
                            .unwrap_or_else(Point::bad),
                    );
                }
            });
        }
    }

    fn has_news(&self) -> bool {
        self.is_enabled && !self.listed.is_empty()
    }

    /// Notifications that fit, or a keep-alive. It stays due if some are left.
    pub fn next_message(&mut self, max_bytes: usize, now: Instant) -> NotificationMessage {
        let (values, events) = self.gather(max_bytes);
        self.quiet = 0;
        self.due = self.has_news().then_some(now);
        let (sequence, count) = (
            self.next_sequence,
            values.len() + events.iter().map(weight).sum::<usize>(),
        );
        if count == 0 {
            return NotificationMessage::keep_alive(sequence, DateTime::now());
        }
        self.next_sequence = sequence.checked_add(1).unwrap_or(1);
        let message = NotificationMessage::data_change(sequence, DateTime::now(), values, events);
        let budget = UNACKNOWLEDGED_NOTIFICATIONS + 2 * self.items.len();
        while self.sent.len() >= UNACKNOWLEDGED_MESSAGES
            || self.sent.iter().map(|(_, count)| count).sum::<usize>() > budget
        {
            self.sent.pop_front();
        }
        self.sent.push_back((message.clone(), count));
        message
    }

    fn gather(
        &mut self,
        max_bytes: usize,
    ) -> (Vec<MonitoredItemNotification>, Vec<EventFieldList>) {
        let (mut values, mut events) = (Vec::new(), Vec::new());
        let (context, now) = (codec::context(), Timestamp::now());
        // Half leaves room for the headers, and for the notification that crosses the line.
        let mut room = max_bytes.min(1 << 20) / 2;
        while self.is_enabled
            && values.len() + events.len() < self.pace.max_notifications
            && let Some(id) = self.listed.front()
        {
            let Some(item) = self.items.get_mut(id) else {
                self.listed.pop_front();
                continue;
            };
            let (client_handle, is_reporting) = (item.handle, item.has_news());
            match &mut item.content {
                Content::Values(own) => {
                    if let Some(point) = own.queue.pop_front_if(|_| is_reporting) {
                        // Only the newest is known to hold still.
                        let held = point.time.filter(|_| !own.queue.is_empty());
                        let value = point.stamped(item.stamps, held.unwrap_or(now));
                        room = room.saturating_sub(4 + value.byte_len(&context));
                        values.push(MonitoredItemNotification {
                            client_handle,
                            value,
                        });
                    }
                }
                Content::Events(own) => {
                    if let Some(happening) = own.queue.pop_front_if(|_| is_reporting) {
                        let fields = own.filter.fields(&happening);
                        let in_memory = size_of_val::<[Variant]>(&fields);
                        let event_fields = Some(fields);
                        room = room.saturating_sub(in_memory + event_fields.byte_len(&context));
                        events.push(EventFieldList {
                            client_handle,
                            event_fields,
                        });
                    }
                }
            }
            if !item.has_news() {
                item.is_listed = false;
                self.listed.pop_front();
            }
            if room == 0 {
                break;
            }
        }
        (values, events)
    }

    pub fn unacknowledged(&self) -> impl Iterator<Item = &NotificationMessage> {
        self.sent.iter().map(|(message, _)| message)
    }

    pub fn available(&self) -> Vec<u32> {
        self.unacknowledged()
            .map(|message| message.sequence_number)
            .collect()
    }

    pub fn acknowledge(&mut self, sequence: u32) -> bool {
        let place = self
            .unacknowledged()
            .position(|message| message.sequence_number == sequence);
        place.and_then(|place| self.sent.remove(place)).is_some()
    }
}
