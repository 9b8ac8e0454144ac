//! All subscriptions, and the Publish requests that wait for their messages.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use opcua::types::{DateTime, NotificationMessage, ObjectId, PublishResponse, StatusCode};

use super::Inbox;
use super::item::{Content, Source};
use super::subscription::{ItemId, Subscription};
use super::watchers::{self, Key, Watchers};
use crate::north::opcua::events::{Happening, Troubles};
use crate::north::opcua::sessions::{SessionId, Who};
use crate::north::opcua::space::{self, Point, Space};
use crate::north::opcua::transport::Responder;
use crate::north::opcua::{Shared, limits};
use crate::tag::{Batch, Device, Event};

pub type SubscriptionId = u32;

/// The longest that samples stay in the inbox.
const EMPTYING: Duration = Duration::from_millis(100);

pub struct Hub {
    pub(super) inbox: Arc<Inbox>,
    pub(super) subscriptions: BTreeMap<SubscriptionId, Subscription>,
    pub(super) watchers: Watchers,
    pub(super) troubles: Troubles,
    /// One for each session that has had a subscription, until it ends.
    desks: HashMap<SessionId, Desk>,
    last_subscription: SubscriptionId,
    pub(super) last_item: ItemId,
}

#[derive(Default)]
struct Desk {
    requests: VecDeque<Request>,
    /// The last words of subscriptions that expired, or went to another session.
    farewells: VecDeque<(SubscriptionId, NotificationMessage)>,
}

pub struct Request {
    pub responder: Responder,
    pub acknowledgements: Vec<StatusCode>,
    pub deadline: Option<Instant>,
}

impl Hub {
    pub fn new(inbox: Arc<Inbox>) -> Self {
        Self {
            inbox,
            subscriptions: BTreeMap::new(),
            watchers: Watchers::default(),
            troubles: Troubles::default(),
            desks: HashMap::new(),
            // After a restart, a client's old id must not name somebody else's subscription.
            last_subscription: fastrand::u32(..1 << 30),
            last_item: 0,
        }
    }

    pub fn subscription(
        &mut self,
        session: SessionId,
        id: SubscriptionId,
    ) -> Result<&mut Subscription, StatusCode> {
        own(&mut self.subscriptions, session, id)
    }

    pub(super) fn count(&self, session: SessionId) -> usize {
        self.subscriptions
            .values()
            .filter(|each| each.session == session)
            .count()
    }

    pub(super) fn add(&mut self, subscription: Subscription) -> SubscriptionId {
        let id = unused_id(&mut self.last_subscription, |id| {
            self.subscriptions.contains_key(&id)
        });
        self.desks.entry(subscription.session).or_default();
        self.subscriptions.insert(id, subscription);
        id
    }

    pub(super) fn remove(&mut self, id: SubscriptionId) {
        if let Some(mut subscription) = self.subscriptions.remove(&id) {
            for item in subscription.ids() {
                self.watchers.remove((id, item), &mut subscription);
            }
        }
    }

    /// Ends subscriptions whose client is away, so that one that keeps crashing can come back.
    pub(super) fn make_room(&mut self, connected: &[SessionId], is_full: impl Fn(&Self) -> bool) {
        while is_full(self) {
            let away = self
                .subscriptions
                .iter()
                .filter(|(_, each)| !connected.contains(&each.session));
            let Some((&id, _)) = away.max_by_key(|(_, each)| each.pace.interval * each.unasked)
            else {
                return;
            };
            self.bid_farewell(id, StatusCode::BadTimeout);
            self.remove(id);
        }
    }

    /// Leaves word for the subscription's session, if that still exists.
    pub(super) fn bid_farewell(&mut self, id: SubscriptionId, status: StatusCode) {
        if let Some(subscription) = self.subscriptions.get(&id)
            && let Some(desk) = self.desks.get_mut(&subscription.session)
            && desk.farewells.len() < limits::SUBSCRIPTIONS_PER_SESSION
        {
            let sequence = subscription.next_sequence;
            let message = NotificationMessage::status_change(sequence, DateTime::now(), status);
            desk.farewells.push_back((id, message));
        }
    }

    /// A session's subscriptions belong to whoever is logged in to it now.
    pub fn set_owner(&mut self, session: SessionId, who: &Who) {
        let all = self.subscriptions.values_mut();
        for subscription in all.filter(|each| each.session == session) {
            subscription.owner = who.clone();
        }
    }

    pub fn end_session(&mut self, session: SessionId, with_subscriptions: bool) {
        self.cancel_requests(session, StatusCode::BadSessionClosed);
        self.desks.remove(&session);
        let own = self
            .subscriptions
            .iter()
            .filter(|(_, each)| with_subscriptions && each.session == session);
        for id in Vec::from_iter(own.map(|(id, _)| *id)) {
            self.remove(id);
        }
    }

    pub fn cancel_requests(&mut self, session: SessionId, status: StatusCode) {
        let desk = self.desks.get_mut(&session);
        for request in desk.into_iter().flat_map(|desk| desk.requests.drain(..)) {
            request.responder.answer(Err(status));
        }
    }

    pub(super) fn ask(&mut self, session: SessionId, request: Request, now: Instant) {
        let requests = &mut self.desks.entry(session).or_default().requests;
        if requests.len() >= limits::PUBLISH_REQUESTS
            && let Some(oldest) = requests.pop_front()
        {
            oldest
                .responder
                .answer(Err(StatusCode::BadTooManyPublishRequests));
        }
        requests.push_back(request);
        for subscription in self
            .subscriptions
            .values_mut()
            .filter(|each| each.session == session)
        {
            subscription.unasked = 0;
        }
        self.serve(session, now);
    }

    /// Answers a session's requests for as long as it has something due.
    pub(super) fn serve(&mut self, session: SessionId, now: Instant) {
        let Some(desk) = self.desks.get_mut(&session) else {
            return;
        };
        while let Some(request) = desk.requests.pop_front() {
            let own = self
                .subscriptions
                .iter_mut()
                .filter(|(_, each)| each.session == session);
            let turn = own.min_by_key(|(_, each)| {
                (each.due.is_none(), Reverse(each.pace.priority), each.due)
            });
            let mut response = PublishResponse::default();
            match (desk.farewells.pop_front(), turn) {
                (Some((id, message)), _) => {
                    (response.subscription_id, response.notification_message) = (id, message);
                }
                (None, Some((id, subscription))) if subscription.due.is_some() => {
                    response.subscription_id = *id;
                    response.notification_message =
                        subscription.next_message(request.responder.max_bytes, now);
                    response.available_sequence_numbers = Some(subscription.available());
                    response.more_notifications = subscription.due.is_some();
                }
                (None, Some(_)) => return desk.requests.push_front(request),
                (None, None) => {
                    request.responder.answer(Err(StatusCode::BadNoSubscription));
                    continue;
                }
            }
            response.response_header = request.responder.header();
            response.results = Some(request.acknowledgements);
            request.responder.answer(Ok(response.into()));
        }
    }

    pub fn tick(&mut self, space: &Space, now: Instant) {
        self.inbox.set_open(self.watchers.items > 0);
        for desk in self.desks.values_mut() {
            let is_late = |request: &mut Request| request.deadline.is_some_and(|end| now > end);
            while let Some(request) = desk.requests.pop_front_if(is_late) {
                request.responder.answer(Err(StatusCode::BadTimeout));
            }
        }
        let (mut expired, mut sessions) = (Vec::new(), Vec::new());
        for (id, subscription) in &mut self.subscriptions {
            let desk = self.desks.get(&subscription.session);
            let is_asked = desk.is_some_and(|desk| !desk.requests.is_empty());
            if !subscription.tick(space, is_asked, now) {
                expired.push(*id);
            } else if is_asked && subscription.due.is_some() {
                sessions.push(subscription.session);
            }
        }
        for id in expired {
            self.bid_farewell(id, StatusCode::BadTimeout);
            self.remove(id);
        }
        for session in sessions {
            self.serve(session, now);
        }
    }

    pub fn next_turn(&self, now: Instant) -> Option<Instant> {
        let turns = self.subscriptions.values().map(|each| each.next_turn);
        Some(turns.min()?.min(now + EMPTYING))
    }

    pub fn take_samples(&mut self, shared: &Shared) {
        let mail = self.inbox.take();
        // Taken after the mail, so that it is no older than any reload in there.
        let space = &shared.space();
        for event in &mail.events {
            match event {
                Event::Samples(batch) => self.deliver(batch),
                Event::Described(device) => self.refresh_ranges(device, space),
                Event::Wrote(record) => self.announce(Happening::write(record)),
                Event::PlantChanged(plant) => {
                    let staying = plant.devices().iter().map(|device| device.id);
                    self.bind_all(space, &staying.collect());
                    self.troubles.forget_removed(plant);
                    self.announce(Happening::model_change());
                }
            }
        }
        if mail.has_gap {
            let message = "OPC UA fell behind the lines; subscribers go on from the current values";
            shared.notices.warn(message.into());
            self.bind_all(space, &HashSet::new());
            for happening in self.troubles.catch_up(&space.plant) {
                self.announce(happening);
            }
        }
    }

    fn deliver(&mut self, Batch { device, samples }: &Batch) {
        if let Some(watching) = self.watchers.tags.get(&device.id) {
            for (index, sample) in samples {
                let keys = watching.range((*index, Key::default())..(index + 1, Key::default()));
                for (_, (subscription, item)) in keys {
                    let Some(subscription) = self.subscriptions.get_mut(subscription) else {
                        continue;
                    };
                    subscription.with_item(*item, |item| {
                        if let Content::Values(values) = &mut item.content
                            && let Source::Tag { seq, .. } = &mut values.source
                            && sample.seq > *seq
                        {
                            *seq = sample.seq;
                            item.offer(Point::of(&device.tags[*index].kind, sample));
                        }
                    });
                }
            }
        }
        if !self.watchers.events.is_empty() {
            for (index, sample) in samples {
                if let Some(happening) = self.troubles.note(device, *index, sample) {
                    self.announce(happening);
                }
            }
        }
    }

    fn announce(&mut self, happening: Happening) {
        let happening = Arc::new(happening);
        for (subscription, item) in &self.watchers.events {
            let Some(subscription) = self.subscriptions.get_mut(subscription) else {
                continue;
            };
            subscription.with_item(*item, |item| {
                let notifier = &item.target.node;
                if *notifier == ObjectId::Server
                    || space::name_of(notifier) == happening.device.as_deref()
                {
                    item.offer_event(&happening);
                }
            });
        }
    }

    fn refresh_ranges(&mut self, device: &Device, space: &Space) {
        for (_, (subscription, item)) in self.watchers.tags.get(&device.id).into_iter().flatten() {
            if let Some(subscription) = self.subscriptions.get_mut(subscription) {
                subscription.with_item(*item, |item| watchers::refresh_range(item, space));
            }
        }
    }

    /// The items of the devices in `except` are up to date, and would skip samples in the mail.
    fn bind_all(&mut self, space: &Space, except: &HashSet<u64>) {
        for (id, subscription) in &mut self.subscriptions {
            for item in subscription.ids() {
                let source = subscription.items.get(&item).and_then(|item| item.source());
                if !matches!(source, Some(Source::Tag { device, .. }) if except.contains(&device)) {
                    self.watchers.bind((*id, item), subscription, space);
                }
            }
        }
    }
}

pub fn own(
    subscriptions: &mut BTreeMap<SubscriptionId, Subscription>,
    session: SessionId,
    id: SubscriptionId,
) -> Result<&mut Subscription, StatusCode> {
    let found = subscriptions
        .get_mut(&id)
        .filter(|each| each.session == session);
    let subscription = found.ok_or(StatusCode::BadSubscriptionIdInvalid)?;
    subscription.unasked = 0;
    Ok(subscription)
}

/// Counts on from `last`, past 0 and any that is still in use after a wrap.
pub fn unused_id(last: &mut u32, is_used: impl Fn(u32) -> bool) -> u32 {
    loop {
        *last = last.wrapping_add(1);
        if *last != 0 && !is_used(*last) {
            return *last;
        }
    }
}
