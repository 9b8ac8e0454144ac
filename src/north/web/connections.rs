//! Accepts connections, and bounds how many there are and how long each may last.

use std::collections::HashMap;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::{CancellationToken, DropGuard};

const MAX_CONNECTIONS: usize = 256;
pub(super) const MAX_PER_ADDRESS: usize = 64;
const MAX_HEAD_BYTES: usize = 64 * 1024;
/// For a request's head, and between two requests.
const MAX_SILENCE: Duration = Duration::from_secs(20);
/// A connection takes requests for this long, and has as long again to finish its last reply.
const LIFETIME: Duration = Duration::from_secs(600);
const TIME_TO_FINISH: Duration = Duration::from_secs(2);

/// Who is at the other end of a connection.
#[derive(Clone)]
pub(super) enum Peer {
    Network(IpAddr),
    /// With the login name.
    Terminal(Arc<str>),
}

/// Stops accepting when dropped.
pub(super) struct Acceptor {
    task: JoinHandle<()>,
    stop: DropGuard,
}

impl Acceptor {
    /// `accept` waits for a client, and gives what serves it, or nothing to turn it away.
    pub fn start<Accept, Serve>(
        accept: impl Fn(CancellationToken) -> Accept + Send + 'static,
    ) -> Self
    where
        Accept: Future<Output = std::io::Result<Option<Serve>>> + Send,
        Serve: Future<Output = ()> + Send + 'static,
    {
        let stop = CancellationToken::new();
        let stopping = stop.clone();
        let task = tokio::spawn(async move {
            let mut open = JoinSet::new();
            while let Some(client) = stopping.run_until_cancelled(accept(stopping.clone())).await {
                while open.try_join_next().is_some() {}
                match client {
                    Ok(Some(serve)) if open.len() < MAX_CONNECTIONS => drop(open.spawn(serve)),
                    Ok(_) => {}
                    // Out of descriptors, most likely; trying again at once would spin.
                    Err(_) => sleep(Duration::from_millis(100)).await,
                }
            }
            timeout(TIME_TO_FINISH, open.join_all()).await.ok();
        });
        let stop = stop.drop_guard();
        Self { task, stop }
    }

    pub fn on_network(listener: TcpListener, tls: Option<TlsAcceptor>, routes: Router) -> Self {
        let (listener, seats) = (Arc::new(listener), Seats::default());
        Self::start(move |stop| {
            let (listener, seats) = (listener.clone(), seats.clone());
            let (tls, routes) = (tls.clone(), routes.clone());
            async move {
                let (stream, from) = listener.accept().await?;
                let seat = seats.take(from.ip().to_canonical());
                Ok(seat.map(|seat| serve_network(stream, seat, tls, routes, stop)))
            }
        })
    }

    pub async fn stop(self) {
        drop(self.stop);
        self.task.await.ok();
    }
}

async fn serve_network(
    stream: TcpStream,
    seat: Seat,
    tls: Option<TlsAcceptor>,
    routes: Router,
    stop: CancellationToken,
) {
    stream.set_nodelay(true).ok();
    let peer = Peer::Network(seat.address);
    let Some(tls) = tls else {
        return serve(stream, peer, routes, stop).await;
    };
    if let Ok(Some(stream)) = timeout(MAX_SILENCE, shake_hands(stream, tls)).await {
        serve(stream, peer, routes, stop).await;
    }
}

async fn shake_hands(
    mut stream: TcpStream,
    tls: TlsAcceptor,
) -> Option<tokio_rustls::server::TlsStream<TcpStream>> {
    const HANDSHAKE: u8 = 0x16;
    const USE_HTTPS: &str = "HTTP/1.0 400 Bad Request\r\nContent-Type: text/plain\r\n\r\n\
        This port speaks TLS: start the address with https://\n";
    let mut first = [0];
    stream.peek(&mut first).await.ok()?;
    if first == [HANDSHAKE] {
        return tls.accept(stream).await.ok();
    }
    stream.write_all(USE_HTTPS.as_bytes()).await.ok()?;
    stream.shutdown().await.ok()?;
    // Closing with the request unread would reset the connection and lose the reply.
    let mut request = stream.take(MAX_HEAD_BYTES as u64);
    tokio::io::copy(&mut request, &mut tokio::io::sink())
        .await
        .ok();
    None
}

pub(super) async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: Peer,
    routes: Router,
    stop: CancellationToken,
) {
    let routes = TowerToHyperService::new(routes);
    let service = service_fn(move |mut request: hyper::Request<Incoming>| {
        request.extensions_mut().insert(peer.clone());
        routes.call(request)
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(MAX_SILENCE)
        .max_buf_size(MAX_HEAD_BYTES)
        .serve_connection(TokioIo::new(stream), service);
    let mut connection = pin!(connection);
    tokio::select! {
        _ = &mut connection => return,
        _ = timeout(LIFETIME, stop.cancelled()) => connection.as_mut().graceful_shutdown(),
    }
    timeout(LIFETIME, connection).await.ok();
}

/// Keeps one address from taking every connection.
#[derive(Clone, Default)]
struct Seats(Arc<Mutex<HashMap<IpAddr, usize>>>);

struct Seat {
    seats: Seats,
    address: IpAddr,
}

impl Seats {
    fn take(&self, address: IpAddr) -> Option<Seat> {
        let mut taken = self.0.lock();
        let count = taken.entry(address).or_default();
        (*count < MAX_PER_ADDRESS).then(|| {
            *count += 1;
            let seats = self.clone();
            Seat { seats, address }
        })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut taken = self.seats.0.lock();
        if let Some(count @ 2..) = taken.remove(&self.address) {
            taken.insert(self.address, count - 1);
        }
    }
}
