//! The services that work on monitored items.

use std::collections::VecDeque;

use opcua::types::{
    AttributeId, CreateMonitoredItemsRequest, CreateMonitoredItemsResponse, DataChangeFilter,
    DataChangeTrigger, DeleteMonitoredItemsRequest, DeleteMonitoredItemsResponse, EventFilter,
    ExtensionObject, ModifyMonitoredItemsRequest, ModifyMonitoredItemsResponse,
    MonitoredItemCreateRequest, MonitoredItemCreateResult, MonitoredItemModifyRequest,
    MonitoredItemModifyResult, MonitoringMode, MonitoringParameters, SetMonitoringModeRequest,
    SetMonitoringModeResponse, StatusCode, TimestampsToReturn, Variant,
};

use super::Hub;
use super::hub::{SubscriptionId, own, unused_id};
use super::item::{Content, Deadband, Events, Item, Source, Values};
use super::requests::Clerk;
use super::subscription::POLLING;
use super::watchers::{sampled_tag, span};
use crate::north::opcua::events::{Filter, Troubles};
use crate::north::opcua::limits;
use crate::north::opcua::services::{Served, good, operations, timestamps};
use crate::north::opcua::space::{Space, Target};

/// With what is wrong in an event filter.
struct Refusal(StatusCode, ExtensionObject);

impl From<StatusCode> for Refusal {
    fn from(status: StatusCode) -> Self {
        Self(status, ExtensionObject::null())
    }
}

fn found(exists: bool) -> StatusCode {
    if exists {
        StatusCode::Good
    } else {
        StatusCode::BadMonitoredItemIdInvalid
    }
}

impl<'a> Clerk<'a> {
    /// Lets older samples through first, and misses no later one.
    fn catch_up(&mut self) -> Space<'a> {
        self.hub.inbox.set_open(true);
        self.hub.take_samples(self.shared);
        self.shared.space()
    }

    pub(super) fn create_items(&mut self, request: CreateMonitoredItemsRequest) -> Served {
        let stamps = timestamps(request.timestamps_to_return)?;
        let asked = operations(request.items_to_create, limits::OPERATIONS)?;
        let id = request.subscription_id;
        self.hub.subscription(self.visitor.session, id)?;
        let is_full = |hub: &Hub| hub.watchers.items + asked.len() > limits::MONITORED_ITEMS;
        self.hub.make_room(&self.connected, is_full);
        let space = self.catch_up();
        let create = |asked| {
            self.create_item(&space, id, stamps, asked)
                .unwrap_or_else(|refusal| MonitoredItemCreateResult {
                    status_code: refusal.0,
                    filter_result: refusal.1,
                    ..Default::default()
                })
        };
        let response = CreateMonitoredItemsResponse {
            response_header: good(&request.request_header),
            results: Some(asked.into_iter().map(create).collect()),
            diagnostic_infos: None,
        };
        Ok(response.into())
    }

    fn create_item(
        &mut self,
        space: &Space,
        id: SubscriptionId,
        stamps: TimestampsToReturn,
        asked: MonitoredItemCreateRequest,
    ) -> Result<MonitoredItemCreateResult, Refusal> {
        let Hub {
            subscriptions,
            watchers,
            troubles,
            last_item,
            ..
        } = &mut *self.hub;
        let (target, parameters) = (
            Target::parse(asked.item_to_monitor)?,
            asked.requested_parameters,
        );
        let content = content(space, &target, &parameters, self.visitor.may_write)?;
        let is_for_events = matches!(content, Content::Events(_));
        if watchers.items >= limits::MONITORED_ITEMS
            || (is_for_events && watchers.events.len() >= limits::EVENT_ITEMS)
        {
            return Err(StatusCode::BadTooManyMonitoredItems.into());
        }
        if is_for_events && watchers.events.is_empty() {
            // What stands already is no news.
            *troubles = Troubles::default();
            troubles.catch_up(&space.plant);
        }
        let subscription = own(subscriptions, self.visitor.session, id)?;
        let item = Item {
            handle: parameters.client_handle,
            mode: asked.monitoring_mode,
            capacity: capacity(&content, &parameters, watchers.places),
            discards_oldest: parameters.discard_oldest,
            is_listed: false,
            target,
            stamps,
            content,
        };
        let result = MonitoredItemCreateResult {
            monitored_item_id: unused_id(last_item, |id| subscription.items.contains_key(&id)),
            revised_sampling_interval: sampling_interval(
                space,
                &item,
                subscription.pace.interval_ms(),
            ),
            revised_queue_size: item.capacity as u32,
            ..Default::default()
        };
        watchers.add((id, result.monitored_item_id), subscription, item, space);
        Ok(result)
    }

    pub(super) fn modify_items(&mut self, request: ModifyMonitoredItemsRequest) -> Served {
        let stamps = timestamps(request.timestamps_to_return)?;
        let asked = operations(request.items_to_modify, limits::OPERATIONS)?;
        let (space, may_write) = (self.catch_up(), self.visitor.may_write);
        let Hub {
            subscriptions,
            watchers,
            ..
        } = &mut *self.hub;
        let subscription = own(subscriptions, self.visitor.session, request.subscription_id)?;
        let mut modify = |asked: MonitoredItemModifyRequest| {
            let (id, parameters) = (asked.monitored_item_id, asked.requested_parameters);
            let item = subscription.items.get_mut(&id).ok_or(found(false))?;
            match (
                &mut item.content,
                content(&space, &item.target, &parameters, may_write)?,
            ) {
                (Content::Values(old), Content::Values(new)) => {
                    (old.trigger, old.deadband) = (new.trigger, new.deadband);
                }
                (Content::Events(old), Content::Events(new)) => old.filter = new.filter,
                _ => return Err(StatusCode::BadFilterNotAllowed.into()),
            }
            watchers.places -= item.capacity - 1;
            item.capacity = capacity(&item.content, &parameters, watchers.places);
            watchers.places += item.capacity - 1;
            item.handle = parameters.client_handle;
            item.discards_oldest = parameters.discard_oldest;
            item.stamps = stamps;
            item.fit();
            let result = MonitoredItemModifyResult {
                revised_sampling_interval: sampling_interval(
                    &space,
                    item,
                    subscription.pace.interval_ms(),
                ),
                revised_queue_size: item.capacity as u32,
                ..Default::default()
            };
            // A narrower deadband may let the current value through.
            watchers.bind((request.subscription_id, id), subscription, &space);
            Ok(result)
        };
        let refused = |refusal: Refusal| MonitoredItemModifyResult {
            status_code: refusal.0,
            filter_result: refusal.1,
            ..Default::default()
        };
        let results = asked
            .into_iter()
            .map(|asked| modify(asked).unwrap_or_else(refused));
        let response = ModifyMonitoredItemsResponse {
            response_header: good(&request.request_header),
            results: Some(results.collect()),
            diagnostic_infos: None,
        };
        Ok(response.into())
    }

    pub(super) fn set_monitoring(&mut self, request: SetMonitoringModeRequest) -> Served {
        let ids = operations(request.monitored_item_ids, limits::OPERATIONS)?;
        let space = self.catch_up();
        let Hub {
            subscriptions,
            watchers,
            ..
        } = &mut *self.hub;
        let subscription = own(subscriptions, self.visitor.session, request.subscription_id)?;
        let set = |id| {
            let exists = subscription.with_item(id, |item| {
                item.mode = request.monitoring_mode;
                if item.mode == MonitoringMode::Disabled {
                    item.forget();
                }
            });
            watchers.bind((request.subscription_id, id), subscription, &space);
            found(exists.is_some())
        };
        let response = SetMonitoringModeResponse {
            response_header: good(&request.request_header),
            results: Some(ids.into_iter().map(set).collect()),
            diagnostic_infos: None,
        };
        Ok(response.into())
    }

    pub(super) fn delete_items(&mut self, request: DeleteMonitoredItemsRequest) -> Served {
        let ids = operations(request.monitored_item_ids, limits::OPERATIONS)?;
        let Hub {
            subscriptions,
            watchers,
            ..
        } = &mut *self.hub;
        let subscription = own(subscriptions, self.visitor.session, request.subscription_id)?;
        let delete = |id| found(watchers.remove((request.subscription_id, id), subscription));
        let response = DeleteMonitoredItemsResponse {
            response_header: good(&request.request_header),
            results: Some(ids.into_iter().map(delete).collect()),
            diagnostic_infos: None,
        };
        subscription.tidy();
        Ok(response.into())
    }
}

fn content(
    space: &Space,
    target: &Target,
    asked: &MonitoringParameters,
    may_write: bool,
) -> Result<Content, Refusal> {
    let current = space.read(target, may_write)?;
    if target.attribute == AttributeId::EventNotifier {
        if current.value != Variant::Byte(1) {
            return Err(StatusCode::BadNotReadable.into());
        }
        let filter = asked
            .filter
            .inner_as::<EventFilter>()
            .ok_or(StatusCode::BadMonitoredItemFilterInvalid)?;
        let filter = Filter::parse(filter).map_err(|why| {
            Refusal(
                StatusCode::BadEventFilterInvalid,
                ExtensionObject::from_message(why),
            )
        })?;
        let queue = VecDeque::new();
        return Ok(Content::Events(Box::new(Events { filter, queue })));
    }
    let (trigger, deadband) = match asked.filter.inner_as::<DataChangeFilter>() {
        _ if asked.filter.is_null() => (DataChangeTrigger::StatusValue, Deadband::None),
        Some(filter) if target.attribute == AttributeId::Value => {
            (filter.trigger, deadband(space, target, filter)?)
        }
        None if !asked.filter.inner_is::<EventFilter>() => {
            return Err(StatusCode::BadMonitoredItemFilterUnsupported.into());
        }
        _ => return Err(StatusCode::BadFilterNotAllowed.into()),
    };
    Ok(Content::Values(Values {
        source: Source::Polled { may_write },
        trigger,
        deadband,
        last: None,
        queue: VecDeque::new(),
    }))
}

/// SCADA systems set one deadband for all of a group's tags, so a tag that is no number passes it.
fn deadband(
    space: &Space,
    target: &Target,
    filter: &DataChangeFilter,
) -> Result<Deadband, StatusCode> {
    let number = space
        .tag(&target.node)
        .filter(|tag| tag.spec().kind.is_number());
    match (filter.deadband_type, filter.deadband_value, number) {
        (0, ..) | (1 | 2, 0.0, _) | (1 | 2, 0.0.., None) => Ok(Deadband::None),
        (1, band @ 0.0.., _) => Ok(Deadband::Absolute(band)),
        (2, percent @ 0.0..=100.0, Some(tag)) => {
            let span = span(&tag).ok_or(StatusCode::BadDeadbandFilterInvalid)?;
            Ok(Deadband::Percent { percent, span })
        }
        _ => Err(StatusCode::BadDeadbandFilterInvalid),
    }
}

fn capacity(content: &Content, asked: &MonitoringParameters, places_taken: usize) -> usize {
    let wanted = match (content, asked.queue_size as usize) {
        // For events, these two ask for the server's default and its minimum.
        (Content::Events(_), 0 | 1) => limits::QUEUE_SIZE,
        (_, size) => size.clamp(1, limits::QUEUE_SIZE),
    };
    wanted.min(1 + limits::QUEUE_PLACES.saturating_sub(places_taken))
}

/// 0 says that every change is seen as it comes.
fn sampling_interval(space: &Space, item: &Item, publishing_ms: f64) -> f64 {
    match item.source().is_some() && sampled_tag(space, &item.target).is_none() {
        true => publishing_ms.max(POLLING.as_millis() as f64),
        false => 0.0,
    }
}
