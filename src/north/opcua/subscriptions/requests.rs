//! The services that work on whole subscriptions.

use std::time::{Duration, Instant};

use opcua::core::RequestMessage;
use opcua::types::{
    CreateSubscriptionRequest, CreateSubscriptionResponse, DeleteSubscriptionsRequest,
    DeleteSubscriptionsResponse, ModifySubscriptionRequest, ModifySubscriptionResponse,
    PublishRequest, RepublishRequest, RepublishResponse, SetPublishingModeRequest,
    SetPublishingModeResponse, StatusCode, SubscriptionAcknowledgement, TransferResult,
    TransferSubscriptionsRequest, TransferSubscriptionsResponse,
};

use super::Hub;
use super::hub::{Request, SubscriptionId};
use super::subscription::{Pace, Subscription};
use crate::north::opcua::login::Visitor;
use crate::north::opcua::services::{Served, good, operations};
use crate::north::opcua::sessions::{SessionId, Who};
use crate::north::opcua::transport::Responder;
use crate::north::opcua::{Shared, State, limits};

/// One request at work.
pub struct Clerk<'a> {
    pub shared: &'a Shared,
    pub hub: &'a mut Hub,
    pub visitor: &'a Visitor,
    pub connected: Vec<SessionId>,
    pub now: Instant,
}

/// Takes any request that no other service has claimed.
pub fn handle(shared: &Shared, visitor: &Visitor, request: RequestMessage, responder: Responder) {
    use RequestMessage::*;
    let State { sessions, hub } = &mut *shared.state.lock();
    let mut clerk = Clerk {
        shared,
        hub,
        visitor,
        connected: sessions.connected(),
        now: Instant::now(),
    };
    let served = match request {
        Publish(request) => return clerk.publish(*request, responder),
        Republish(request) => clerk.republish(*request),
        CreateSubscription(request) => clerk.create(*request),
        ModifySubscription(request) => clerk.modify(*request),
        SetPublishingMode(request) => clerk.set_publishing(*request),
        TransferSubscriptions(request) => clerk.transfer(*request),
        DeleteSubscriptions(request) => clerk.delete(*request),
        CreateMonitoredItems(request) => clerk.create_items(*request),
        ModifyMonitoredItems(request) => clerk.modify_items(*request),
        SetMonitoringMode(request) => clerk.set_monitoring(*request),
        DeleteMonitoredItems(request) => clerk.delete_items(*request),
        _ => Err(StatusCode::BadServiceUnsupported),
    };
    responder.answer(served);
    // Requests may be left waiting for a subscription that is gone.
    clerk.hub.serve(visitor.session, clerk.now);
    shared.rescheduled.notify_one();
}

pub fn status_of<T>(result: Result<T, StatusCode>) -> StatusCode {
    result.err().unwrap_or(StatusCode::Good)
}

impl Clerk<'_> {
    fn own(&mut self, id: SubscriptionId) -> Result<&mut Subscription, StatusCode> {
        self.hub.subscription(self.visitor.session, id)
    }

    fn publish(&mut self, request: PublishRequest, responder: Responder) {
        let acknowledge = |each: SubscriptionAcknowledgement| match self
            .own(each.subscription_id)
            .map(|own| own.acknowledge(each.sequence_number))
        {
            Ok(false) => StatusCode::BadSequenceNumberUnknown,
            other => status_of(other),
        };
        let acknowledgements = request.subscription_acknowledgements.unwrap_or_default();
        if acknowledgements.len() > limits::OPERATIONS {
            return responder.answer(Err(StatusCode::BadTooManyOperations));
        }
        let hint = Some(request.request_header.timeout_hint).filter(|hint| *hint > 0);
        let request = Request {
            responder,
            acknowledgements: acknowledgements.into_iter().map(acknowledge).collect(),
            deadline: hint.map(|hint| self.now + Duration::from_millis(hint.into())),
        };
        self.hub.ask(self.visitor.session, request, self.now);
    }

    fn republish(&mut self, request: RepublishRequest) -> Served {
        let mut kept = self.own(request.subscription_id)?.unacknowledged();
        let message = kept.find(|each| each.sequence_number == request.retransmit_sequence_number);
        let response = RepublishResponse {
            response_header: good(&request.request_header),
            notification_message: message.ok_or(StatusCode::BadMessageNotAvailable)?.clone(),
        };
        Ok(response.into())
    }

    fn has_its_share(&self) -> bool {
        self.hub.count(self.visitor.session) >= limits::SUBSCRIPTIONS_PER_SESSION
    }

    fn create(&mut self, request: CreateSubscriptionRequest) -> Served {
        let is_full = |hub: &Hub| hub.subscriptions.len() >= limits::SUBSCRIPTIONS;
        self.hub.make_room(&self.connected, is_full);
        if is_full(self.hub) || self.has_its_share() {
            return Err(StatusCode::BadTooManySubscriptions);
        }
        let pace = Pace::revised(
            request.requested_publishing_interval,
            request.requested_max_keep_alive_count,
            request.requested_lifetime_count,
            request.max_notifications_per_publish,
            request.priority,
        );
        let (session, owner) = (self.visitor.session, self.visitor.who.clone());
        let subscription =
            Subscription::new(session, owner, pace, request.publishing_enabled, self.now);
        let response = CreateSubscriptionResponse {
            response_header: good(&request.request_header),
            subscription_id: self.hub.add(subscription),
            revised_publishing_interval: pace.interval_ms(),
            revised_lifetime_count: pace.lifetime,
            revised_max_keep_alive_count: pace.keep_alive,
        };
        Ok(response.into())
    }

    fn modify(&mut self, request: ModifySubscriptionRequest) -> Served {
        let pace = Pace::revised(
            request.requested_publishing_interval,
            request.requested_max_keep_alive_count,
            request.requested_lifetime_count,
            request.max_notifications_per_publish,
            request.priority,
        );
        let at_the_latest = self.now + pace.interval;
        let subscription = self.own(request.subscription_id)?;
        subscription.pace = pace;
        subscription.next_turn = subscription.next_turn.min(at_the_latest);
        let response = ModifySubscriptionResponse {
            response_header: good(&request.request_header),
            revised_publishing_interval: pace.interval_ms(),
            revised_lifetime_count: pace.lifetime,
            revised_max_keep_alive_count: pace.keep_alive,
        };
        Ok(response.into())
    }

    fn set_publishing(&mut self, request: SetPublishingModeRequest) -> Served {
        let ids = operations(request.subscription_ids, limits::SUBSCRIPTIONS)?;
        let set = |id| {
            status_of(
                self.own(id)
                    .map(|own| own.is_enabled = request.publishing_enabled),
            )
        };
        let response = SetPublishingModeResponse {
            response_header: good(&request.request_header),
            results: Some(ids.into_iter().map(set).collect()),
            diagnostic_infos: None,
        };
        Ok(response.into())
    }

    fn transfer(&mut self, request: TransferSubscriptionsRequest) -> Served {
        let ids = operations(request.subscription_ids, limits::SUBSCRIPTIONS_PER_SESSION)?;
        let transfer = |id| {
            let result = self.take_over(id, request.send_initial_values);
            TransferResult {
                available_sequence_numbers: Some(result.clone().unwrap_or_default()),
                status_code: status_of(result),
            }
        };
        let response = TransferSubscriptionsResponse {
            response_header: good(&request.request_header),
            results: Some(ids.into_iter().map(transfer).collect()),
            diagnostic_infos: None,
        };
        Ok(response.into())
    }

    fn take_over(&mut self, id: SubscriptionId, resends: bool) -> Result<Vec<u32>, StatusCode> {
        let found = self
            .hub
            .subscriptions
            .get(&id)
            .ok_or(StatusCode::BadSubscriptionIdInvalid)?;
        let (before, session) = (found.session, self.visitor.session);
        if before != session {
            // Without a user or a certificate, nothing shows that it is the same client.
            if found.owner != self.visitor.who || found.owner == Who::Anonymous(None) {
                return Err(StatusCode::BadUserAccessDenied);
            }
            if self.has_its_share() {
                return Err(StatusCode::BadTooManySubscriptions);
            }
            self.hub
                .bid_farewell(id, StatusCode::GoodSubscriptionTransferred);
            self.hub.subscription(before, id)?.session = session;
            self.hub.serve(before, self.now);
        }
        let subscription = self.own(id)?;
        if resends {
            subscription.resend();
        }
        Ok(subscription.available())
    }

    fn delete(&mut self, request: DeleteSubscriptionsRequest) -> Served {
        let ids = operations(request.subscription_ids, limits::SUBSCRIPTIONS)?;
        let delete = |id| {
            let status = status_of(self.own(id));
            if status.is_good() {
                self.hub.remove(id);
            }
            status
        };
        let response = DeleteSubscriptionsResponse {
            response_header: good(&request.request_header),
            results: Some(ids.into_iter().map(delete).collect()),
            diagnostic_infos: None,
        };
        Ok(response.into())
    }
}
