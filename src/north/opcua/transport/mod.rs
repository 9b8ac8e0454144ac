//! From TCP connections to requests and back (OPC UA Part 6).

mod channel;
pub mod codec;
mod connection;
mod seal;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use opcua::core::ResponseMessage;
use opcua::crypto::SecurityPolicy;
use opcua::types::{ResponseHeader, ServiceFault, StatusCode};
use tokio::net::TcpListener;
use tokio::sync::mpsc::OwnedPermit;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::certificate::Certificate;
use super::{Shared, limits};

pub use seal::decrypt_rsa;

/// The other end of an open channel.
pub struct Peer {
    pub channel: u32,
    pub address: IpAddr,
    pub local: SocketAddr,
    pub policy: SecurityPolicy,
    /// Trusted, and proven to be the client's. Every secure channel has one.
    pub certificate: Option<Arc<Certificate>>,
    /// For making a large response. Closed when the connection ends.
    pub turn: Arc<Semaphore>,
}

/// The way back for one request. Its place in the connection's queue is reserved.
pub struct Responder {
    request_id: u32,
    handle: u32,
    /// The largest response that the client takes.
    pub max_bytes: usize,
    /// The connection's, which passes on once the response has been sent.
    pub turn: Option<OwnedSemaphorePermit>,
    place: OwnedPermit<Answer>,
}

pub struct Answer {
    request_id: u32,
    max_bytes: usize,
    pub message: ResponseMessage,
    _turn: Option<OwnedSemaphorePermit>,
}

impl Responder {
    pub fn new(request_id: u32, handle: u32, max_bytes: usize, place: OwnedPermit<Answer>) -> Self {
        Self {
            request_id,
            handle,
            max_bytes,
            turn: None,
            place,
        }
    }

    pub fn header(&self) -> ResponseHeader {
        ResponseHeader::new_good(self.handle)
    }

    pub fn answer(self, result: Result<ResponseMessage, StatusCode>) {
        let fault = |status| ServiceFault::new(self.handle, status).into();
        let answer = Answer {
            request_id: self.request_id,
            max_bytes: self.max_bytes,
            message: result.unwrap_or_else(fault),
            _turn: self.turn,
        };
        self.place.send(answer);
    }
}

/// Why a connection ends. The client is told.
#[derive(Debug)]
struct Fault(StatusCode, &'static str);

/// A connection's place among the few.
struct Seat {
    channel: u32,
    address: IpAddr,
    has_session: AtomicBool,
    leave: CancellationToken,
}

pub async fn serve(listener: TcpListener, shared: Arc<Shared>, stopping: CancellationToken) {
    let mut connections = JoinSet::new();
    let mut seats: Vec<Arc<Seat>> = Vec::new();
    let mut channel = fastrand::u32(..);
    while let Some(accepted) = stopping.run_until_cancelled(listener.accept()).await {
        while connections.try_join_next().is_some() {}
        let (socket, from) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                let message = format!("OPC UA cannot accept a connection: {error}");
                shared.notices.warn(message);
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        seats.retain(|seat| !seat.leave.is_cancelled());
        if seats.len() >= limits::CONNECTIONS {
            let message = "OPC UA has its most connections, and closes some without a session";
            shared.notices.warn(message.into());
            match least_deserving(&seats) {
                Some(seat) => seat.leave.cancel(),
                None => continue,
            }
            // Lets it close before the next one opens.
            tokio::task::yield_now().await;
        }
        channel = channel.checked_add(1).unwrap_or(1);
        let seat = Arc::new(Seat {
            channel,
            address: from.ip().to_canonical(),
            has_session: AtomicBool::new(false),
            leave: stopping.child_token(),
        });
        seats.push(seat.clone());
        connections.spawn(connection::run(socket, seat, shared.clone()));
    }
    while connections.join_next().await.is_some() {}
}

/// The oldest connection without a session, of the address that has the most of them.
fn least_deserving(seats: &[Arc<Seat>]) -> Option<&Arc<Seat>> {
    let is_idle = |seat: &&Arc<Seat>| !seat.has_session.load(Ordering::Relaxed);
    let mut counts = HashMap::<IpAddr, usize>::new();
    for seat in seats.iter().filter(is_idle) {
        *counts.entry(seat.address).or_default() += 1;
    }
    let newest_first = seats.iter().rev().filter(is_idle);
    newest_first.max_by_key(|seat| counts.get(&seat.address))
}

#[cfg(test)]
mod tests;
