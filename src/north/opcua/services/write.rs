//! Write and Call. Both go down the one write path, in the order of the request.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all, ready};
use opcua::types::{
    AttributeId, CallMethodRequest, CallMethodResult, CallRequest, CallResponse, MethodId,
    ObjectId, RequestHeader, StatusCode, Variant, WriteRequest, WriteResponse, WriteValue,
};
use tokio::sync::OwnedSemaphorePermit;

use super::{Served, good, operations};
use crate::north::opcua::login::Visitor;
use crate::north::opcua::sessions::Who;
use crate::north::opcua::space::{self, Space};
use crate::north::opcua::{Shared, limits};
use crate::tag::{self, Caller, Input, Kind, Outcome, Side, Value, Verdict};

struct Errand<'a> {
    shared: &'a Shared,
    space: Space<'a>,
    visitor: &'a Visitor,
    patience: Option<Duration>,
}

pub fn write(
    shared: &Shared,
    visitor: &Visitor,
    request: WriteRequest,
) -> Result<impl Future<Output = Served> + use<>, StatusCode> {
    let errand = Errand::new(shared, visitor, &request.request_header);
    let values = operations(request.nodes_to_write, limits::WRITES)?;
    let places = errand.make_room(values.len())?;
    let start = |value| {
        errand
            .write(value)
            .unwrap_or_else(|status| ready(status).boxed())
    };
    let started: Vec<_> = values.into_iter().map(start).collect();
    Ok(async move {
        let results = Some(join_all(started).await);
        drop(places);
        let response = WriteResponse {
            response_header: good(&request.request_header),
            results,
            diagnostic_infos: None,
        };
        Ok(response.into())
    })
}

pub fn call(
    shared: &Shared,
    visitor: &Visitor,
    request: CallRequest,
) -> Result<impl Future<Output = Served> + use<>, StatusCode> {
    let errand = Errand::new(shared, visitor, &request.request_header);
    let calls = operations(request.methods_to_call, limits::WRITES)?;
    let places = errand.make_room(calls.len())?;
    let start = |call| {
        errand
            .call(call)
            .unwrap_or_else(|status| ready(ended(status)).boxed())
    };
    let started: Vec<_> = calls.into_iter().map(start).collect();
    Ok(async move {
        let results = Some(join_all(started).await);
        drop(places);
        let response = CallResponse {
            response_header: good(&request.request_header),
            results,
            diagnostic_infos: None,
        };
        Ok(response.into())
    })
}

type Started<T> = Result<BoxFuture<'static, T>, StatusCode>;

impl<'a> Errand<'a> {
    fn new(shared: &'a Shared, visitor: &'a Visitor, header: &RequestHeader) -> Self {
        let hint = Some(header.timeout_hint).filter(|hint| *hint > 0);
        Self {
            shared,
            space: shared.space(),
            visitor,
            patience: hint.map(|hint| Duration::from_millis(hint.into())),
        }
    }

    /// A write goes on when its connection is gone, so a connection's limits don't bound them.
    fn make_room(&self, writes: usize) -> Result<OwnedSemaphorePermit, StatusCode> {
        let places = match self.visitor.may_write {
            true => &self.shared.write_places,
            false => &self.shared.refusal_places,
        };
        places
            .clone()
            .try_acquire_many_owned(writes as u32)
            .map_err(|_| {
                let most = limits::WRITES_UNDER_WAY;
                let message = format!("refused OPC UA writes, since up to {most} are under way");
                self.shared.notices.warn(message);
                StatusCode::BadServerTooBusy
            })
    }

    fn write(&self, asked: WriteValue) -> Started<StatusCode> {
        let attribute = AttributeId::from_u32(asked.attribute_id);
        let attribute = attribute.map_err(|_| StatusCode::BadAttributeIdInvalid)?;
        let is_tag = self.space.tag(&asked.node_id).is_some();
        let exists = is_tag || self.space.node(&asked.node_id).is_some();
        if exists && !(is_tag && attribute == AttributeId::Value) {
            return Err(StatusCode::BadNotWritable);
        }
        // An unknown tag goes on, to be audited.
        let name = space::name_of(&asked.node_id).filter(|_| attribute == AttributeId::Value);
        let name = name.ok_or(StatusCode::BadNodeIdUnknown)?;
        // Timestamps are passed over: a sample's time is when the instrument showed the value.
        let unsupported = if asked.index_range.has_range() {
            "a part of a value"
        } else if !asked.value.status().is_good() {
            "a value that is marked as not good"
        } else {
            return Ok(self.start(name, input(asked.value.value.unwrap_or_default())));
        };
        let refusal = self.start(name, Input::Unusable(unsupported.into()));
        let reword = |status| match status {
            StatusCode::BadTypeMismatch => StatusCode::BadWriteNotSupported,
            status => status,
        };
        Ok(refusal.map(reword).boxed())
    }

    fn call(&self, asked: CallMethodRequest) -> Started<CallMethodResult> {
        self.space
            .node(&asked.object_id)
            .ok_or(StatusCode::BadNodeIdUnknown)?;
        let arguments = asked.input_arguments.unwrap_or_default();
        if asked.object_id == ObjectId::Server {
            let method = asked.method_id.as_method_id();
            let method = method.map_err(|_| StatusCode::BadMethodInvalid)?;
            return Ok(ready(self.call_server(method, arguments)?).boxed());
        }
        let action = self.space.action(&asked.object_id, &asked.method_id);
        let action = action.ok_or(StatusCode::BadMethodInvalid)?;
        let input = match action.spec().kind {
            Kind::Bool if arguments.is_empty() => Input::Bool(true),
            Kind::Bool => return Err(StatusCode::BadTooManyArguments),
            _ => input(only(arguments)?),
        };
        let result = |status| match status {
            StatusCode::BadTypeMismatch | StatusCode::BadOutOfRange => CallMethodResult {
                input_argument_results: Some(vec![status]),
                ..ended(StatusCode::BadInvalidArgument)
            },
            StatusCode::BadNotWritable => ended(StatusCode::BadNotExecutable),
            status => ended(status),
        };
        Ok(self.start(&action.name(), input).map(result).boxed())
    }

    fn call_server(
        &self,
        method: MethodId,
        arguments: Vec<Variant>,
    ) -> Result<CallMethodResult, StatusCode> {
        if !matches!(
            method,
            MethodId::Server_GetMonitoredItems | MethodId::Server_ResendData
        ) {
            return Err(StatusCode::BadMethodInvalid);
        }
        let Variant::UInt32(id) = only(arguments)? else {
            return Err(StatusCode::BadInvalidArgument);
        };
        let mut state = self.shared.state.lock();
        let subscription = state.hub.subscription(self.visitor.session, id)?;
        let mut result = ended(StatusCode::Good);
        if method == MethodId::Server_ResendData {
            subscription.resend();
        } else {
            let (ids, handles): (Vec<u32>, Vec<u32>) = subscription.handles().unzip();
            result.output_arguments = Some(vec![ids.into(), handles.into()]);
        }
        Ok(result)
    }

    fn start(&self, name: &str, input: Input) -> BoxFuture<'static, StatusCode> {
        let user = match &self.visitor.who {
            Who::Anonymous(_) => "anonymous".to_owned(),
            Who::User(name) => name.to_string(),
        };
        let request = tag::WriteRequest {
            tag: name.to_owned(),
            input,
            caller: Caller {
                user,
                side: Side::Opcua,
            },
            patience: self.patience,
        };
        let writer = &self.shared.context.writer;
        if self.visitor.may_write {
            return writer.write(request).map(status).boxed();
        }
        // The same answer as an operator would get, where the user is not what is wrong.
        let refusal = match self.space.plant.tag(name).map(|tag| tag.spec().writable) {
            None => Outcome::failed(Verdict::UnknownTag, "there is no such tag"),
            Some(false) => Outcome::failed(Verdict::NotWritable, "nobody may write this tag"),
            Some(true) => Outcome::failed(Verdict::Denied, "this user may only read"),
        };
        writer.refuse(request, refusal).map(status).boxed()
    }
}

fn ended(status_code: StatusCode) -> CallMethodResult {
    CallMethodResult {
        status_code,
        output_arguments: Some(Vec::new()),
        ..Default::default()
    }
}

fn only(mut arguments: Vec<Variant>) -> Result<Variant, StatusCode> {
    match (arguments.pop(), arguments.is_empty()) {
        (Some(argument), true) => Ok(argument),
        (Some(_), false) => Err(StatusCode::BadTooManyArguments),
        (None, _) => Err(StatusCode::BadArgumentsMissing),
    }
}

/// Any type of number will do for any other, if the number fits.
fn input(value: Variant) -> Input {
    match value {
        Variant::Boolean(bit) => Input::Bool(bit),
        Variant::Float(number) => Input::Number(Value::Float(number).number().unwrap_or(f64::NAN)),
        Variant::String(text) => Input::Text(text.as_ref().to_owned()),
        Variant::LocalizedText(text) => Input::Text(text.text.as_ref().to_owned()),
        Variant::Empty => Input::Unusable("no value".into()),
        Variant::Array(_) => Input::Unusable("an array".into()),
        other => match other.as_f64() {
            Some(number) => Input::Number(number),
            None => Input::Unusable("a value of another type".into()),
        },
    }
}

fn status(outcome: Outcome) -> StatusCode {
    match outcome.verdict {
        Verdict::Ok => StatusCode::Good,
        Verdict::UnknownTag => StatusCode::BadNodeIdUnknown,
        Verdict::NotWritable => StatusCode::BadNotWritable,
        Verdict::Denied => StatusCode::BadUserAccessDenied,
        Verdict::BadValue => StatusCode::BadTypeMismatch,
        Verdict::OutOfRange => StatusCode::BadOutOfRange,
        Verdict::Refused => StatusCode::BadRequestNotAllowed,
        Verdict::Busy | Verdict::WearLimit => StatusCode::BadResourceUnavailable,
        Verdict::Offline => StatusCode::BadNoCommunication,
        Verdict::Expired => StatusCode::BadRequestTimeout,
        Verdict::Unconfirmed => StatusCode::BadTimeout,
        Verdict::Mismatch => StatusCode::BadDeviceFailure,
    }
}
