//! Hands each request to its service (OPC UA Part 4).

mod browse;
mod history;
mod write;

use std::sync::Arc;

use opcua::core::{RequestMessage, ResponseMessage};
use opcua::types::{
    CancelResponse, FindServersRequest, FindServersResponse, GetEndpointsRequest,
    GetEndpointsResponse, ReadRequest, ReadResponse, ReadValueId, RegisterNodesRequest,
    RegisterNodesResponse, RequestHeader, ResponseHeader, StatusCode, TimestampsToReturn, UAString,
    UnregisterNodesResponse, profiles,
};

use super::login::{self, Visitor};
use super::space::{Point, Target};
use super::transport::{Peer, Responder};
use super::turns::Turns;
use super::{Shared, endpoints, limits, subscriptions};
use crate::tag::Timestamp;

pub use browse::Browsing;
pub use history::Paging;

pub type Served = Result<ResponseMessage, StatusCode>;

/// Returns at once, except from a login: a connection gets one guess at a time.
pub async fn handle(
    shared: &Arc<Shared>,
    peer: &Peer,
    request: RequestMessage,
    mut responder: Responder,
) {
    use RequestMessage::*;
    let served = match request {
        GetEndpoints(request) => get_endpoints(shared, peer, *request),
        FindServers(request) => find_servers(shared, peer, *request),
        FindServersOnNetwork(_) | RegisterServer(_) | RegisterServer2(_) => {
            Err(StatusCode::BadServiceUnsupported)
        }
        CreateSession(request) => login::create(shared, peer, *request).await,
        ActivateSession(request) => login::activate(shared, peer, *request).await,
        CloseSession(request) => login::close(shared, peer, *request),
        request => match login::check(shared, peer, request.request_header()) {
            Ok(mut visitor) => {
                responder.max_bytes = responder.max_bytes.min(visitor.max_response_bytes);
                visitor.max_response_bytes = responder.max_bytes;
                return in_session(shared, peer, visitor, request, responder);
            }
            Err(status) => Err(status),
        },
    };
    responder.answer(served);
}

fn in_session(
    shared: &Arc<Shared>,
    peer: &Peer,
    visitor: Visitor,
    request: RequestMessage,
    responder: Responder,
) {
    use RequestMessage::*;
    let served = match request {
        Read(request) => read(shared, &visitor, *request),
        Browse(_) | BrowseNext(_) | TranslateBrowsePathsToNodeIds(_) | HistoryRead(_) => {
            let turns = match request {
                HistoryRead(_) => shared.history_turns.clone(),
                _ => shared.browse_turns.clone(),
            };
            let shared = shared.clone();
            let work = move || search(&shared, &visitor, request);
            return aside(peer, turns, responder, work);
        }
        RegisterNodes(request) => register(*request),
        UnregisterNodes(_) => {
            let response_header = responder.header();
            Ok(UnregisterNodesResponse { response_header }.into())
        }
        Cancel(_) => Ok(ResponseMessage::from(CancelResponse {
            response_header: responder.header(),
            cancel_count: 0,
        })),
        Write(request) => return later(responder, write::write(shared, &visitor, *request)),
        Call(request) => return later(responder, write::call(shared, &visitor, *request)),
        request => return subscriptions::handle(shared, &visitor, request, responder),
    };
    responder.answer(served);
}

/// The services that can take long, and give much for a small request.
fn search(shared: &Shared, visitor: &Visitor, request: RequestMessage) -> Served {
    use RequestMessage::*;
    match request {
        Browse(request) => browse::first(&shared.space(), visitor, *request),
        BrowseNext(request) => browse::next(&shared.space(), visitor, *request),
        TranslateBrowsePathsToNodeIds(request) => browse::translate(&shared.space(), *request),
        HistoryRead(request) => history::read(shared, visitor, *request),
        _ => Err(StatusCode::BadServiceUnsupported),
    }
}

/// One response at a time for a connection, so that they can't pile up while it isn't reading,
/// nor keep other clients waiting.
fn aside(
    peer: &Peer,
    turns: Turns,
    mut responder: Responder,
    work: impl FnOnce() -> Served + Send + 'static,
) {
    let turn = peer.turn.clone().acquire_owned();
    tokio::spawn(async move {
        if let Ok(turn) = turn.await {
            responder.turn = Some(turn);
            responder.answer(turns.run(work).await.and_then(|served| served));
        }
    });
}

fn later(
    responder: Responder,
    work: Result<impl Future<Output = Served> + Send + 'static, StatusCode>,
) {
    match work {
        Ok(work) => drop(tokio::spawn(async move { responder.answer(work.await) })),
        Err(status) => responder.answer(Err(status)),
    }
}

pub fn good(request: &RequestHeader) -> ResponseHeader {
    ResponseHeader::new_good(request)
}

pub fn operations<T>(asked: Option<Vec<T>>, limit: usize) -> Result<Vec<T>, StatusCode> {
    match asked.unwrap_or_default() {
        none if none.is_empty() => Err(StatusCode::BadNothingToDo),
        many if many.len() > limit => Err(StatusCode::BadTooManyOperations),
        operations => Ok(operations),
    }
}

pub fn timestamps(asked: TimestampsToReturn) -> Result<TimestampsToReturn, StatusCode> {
    match asked {
        TimestampsToReturn::Invalid => Err(StatusCode::BadTimestampsToReturnInvalid),
        valid => Ok(valid),
    }
}

/// An empty list asks for everything.
fn is_asked_for(list: Option<Vec<UAString>>, ours: &str) -> bool {
    let list = list.unwrap_or_default();
    list.is_empty() || list.iter().any(|each| each.as_ref() == ours)
}

fn get_endpoints(shared: &Shared, peer: &Peer, request: GetEndpointsRequest) -> Served {
    let url = endpoints::url_for(request.endpoint_url.as_ref(), peer.local);
    let fits = is_asked_for(request.profile_uris, profiles::TRANSPORT_PROFILE_URI_BINARY);
    let found = fits.then(|| endpoints::all(shared, &url));
    let response = GetEndpointsResponse {
        response_header: good(&request.request_header),
        endpoints: Some(found.unwrap_or_default()),
    };
    Ok(response.into())
}

fn find_servers(shared: &Shared, peer: &Peer, request: FindServersRequest) -> Served {
    let url = endpoints::url_for(request.endpoint_url.as_ref(), peer.local);
    let fits = is_asked_for(request.server_uris, &shared.identity.application_uri);
    let found = fits.then(|| endpoints::application(shared, &url));
    let response = FindServersResponse {
        response_header: good(&request.request_header),
        servers: Some(found.into_iter().collect()),
    };
    Ok(response.into())
}

fn read(shared: &Shared, visitor: &Visitor, request: ReadRequest) -> Served {
    let stamps = timestamps(request.timestamps_to_return)?;
    if request.max_age < 0.0 {
        return Err(StatusCode::BadMaxAgeInvalid);
    }
    let (space, now) = (shared.space(), Timestamp::now());
    let read_one = |asked: ReadValueId| {
        let point = Target::parse(asked).and_then(|target| space.read(&target, visitor.may_write));
        point.unwrap_or_else(Point::bad).stamped(stamps, now)
    };
    let asked = operations(request.nodes_to_read, limits::OPERATIONS)?;
    let response = ReadResponse {
        response_header: good(&request.request_header),
        results: Some(asked.into_iter().map(read_one).collect()),
        diagnostic_infos: None,
    };
    Ok(response.into())
}

/// Our NodeIds are as quick as an alias would be.
fn register(request: RegisterNodesRequest) -> Served {
    let response = RegisterNodesResponse {
        response_header: good(&request.request_header),
        registered_node_ids: Some(operations(request.nodes_to_register, limits::OPERATIONS)?),
    };
    Ok(response.into())
}
