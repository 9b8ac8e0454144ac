//! One connection's task. It reads no further while the client isn't taking its responses.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use nix::sys::socket::{setsockopt, sockopt};
use opcua::core::comms::tcp_types::ErrorMessage;
use opcua::core::{Message, RequestMessage, ResponseMessage};
use opcua::types::{ServiceFault, SimpleBinaryEncodable, StatusCode};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{MissedTickBehavior, timeout};

use super::channel::{Channel, MALFORMED, Opening};
use super::{Answer, Fault, Peer, Responder, Seat, codec};
use crate::north::opcua::certificate::Certificate;
use crate::north::opcua::{Shared, limits, services, trust};
use crate::tag::Timestamp;

const LINGER: Duration = Duration::from_millis(500);
const CLOSED: Fault = Fault(StatusCode::Good, "closed");
const UNTRUSTED: Fault = Fault(
    StatusCode::BadCertificateUntrusted,
    "the client's certificate is not trusted; see `jumo-gateway cert list`",
);

struct Connection {
    socket: TcpStream,
    seat: Arc<Seat>,
    shared: Arc<Shared>,
    input: BytesMut,
    turn: Arc<Semaphore>,
    /// In the middle of a chunk, where no error message can follow.
    is_sending: bool,
    started: Instant,
    last_had_session: Instant,
}

pub async fn run(socket: TcpStream, seat: Arc<Seat>, shared: Arc<Shared>) {
    tune(&socket).ok();
    let mut connection = Connection {
        socket,
        seat: seat.clone(),
        shared: shared.clone(),
        input: BytesMut::new(),
        turn: Arc::new(Semaphore::new(1)),
        is_sending: false,
        started: Instant::now(),
        last_had_session: Instant::now(),
    };
    let ended = seat.leave.run_until_cancelled(connection.converse()).await;
    connection.turn.close();
    let _vacate = seat.leave.clone().drop_guard();
    let Fault(status, why) = match ended {
        Some(Err(fault)) => fault,
        _ => Fault(StatusCode::BadSecureChannelClosed, "closed by the server"),
    };
    let is_revoked = status == UNTRUSTED.0;
    shared.state.lock().disconnect(seat.channel, is_revoked);
    if status.is_good() {
        return;
    }

    let message = format!("closed an OPC UA connection from {}: {why}", seat.address);
    let needs_a_person = [
        StatusCode::BadCertificateInvalid,
        StatusCode::BadCertificateTimeInvalid,
        StatusCode::BadRequestTooLarge,
        StatusCode::BadSecurityModeRejected,
        StatusCode::BadSecurityPolicyRejected,
    ];
    if needs_a_person.contains(&status) {
        shared.notices.warn(message);
    } else {
        tracing::debug!("{message}");
    }
    if !connection.is_sending {
        let farewell = ErrorMessage::new(status, why).encode_to_vec();
        connection.socket.try_write(&farewell).ok();
        // Closing with input unread resets the connection, and the reason could be lost.
        let (socket, nowhere) = (&mut connection.socket, &mut tokio::io::sink());
        let lingering = timeout(LINGER, tokio::io::copy(socket, nowhere));
        seat.leave.run_until_cancelled(lingering).await;
    }
}

/// A client that lost its power is noticed in two minutes, however long its session may last.
fn tune(socket: &TcpStream) -> std::io::Result<()> {
    socket.set_nodelay(true)?;
    setsockopt(socket, sockopt::TcpKeepIdle, &60)?;
    setsockopt(socket, sockopt::TcpKeepInterval, &10)?;
    setsockopt(socket, sockopt::TcpKeepCount, &6)?;
    Ok(setsockopt(socket, sockopt::KeepAlive, &true)?)
}

impl Connection {
    async fn converse(&mut self) -> Result<(), Fault> {
        let hello = timeout(limits::HANDSHAKE, self.next_chunk()).await;
        let hello = hello.map_err(|_| Fault(StatusCode::BadTimeout, "it said nothing"))??;
        if !hello.starts_with(b"HELF") {
            return Err(MALFORMED);
        }
        let (mut channel, acknowledge) = Channel::greet(self.seat.channel, &hello)?;
        self.write(&acknowledge).await?;
        let (outbox, mut answers) = mpsc::channel(limits::OPEN_REQUESTS);
        let mut checks = tokio::time::interval(Duration::from_secs(1));
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                _ = checks.tick() => self.check(&channel)?,
                Some(answer) = answers.recv() => self.respond(&mut channel, answer).await?,
                chunk = self.next_chunk() => self.take(&mut channel, &chunk?, &outbox).await?,
            }
        }
    }

    /// Safe to cancel.
    async fn next_chunk(&mut self) -> Result<BytesMut, Fault> {
        loop {
            if let Some(&[_, _, _, _, a, b, c, d]) = self.input.first_chunk() {
                let size = u32::from_le_bytes([a, b, c, d]) as usize;
                if !(12..=limits::CHUNK_BYTES).contains(&size) {
                    return Err(Fault(
                        StatusCode::BadTcpMessageTooLarge,
                        "impossible chunk size",
                    ));
                }
                if self.input.len() >= size {
                    return Ok(self.input.split_to(size));
                }
            }
            self.input.reserve(8_192);
            if !matches!(self.socket.read_buf(&mut self.input).await, Ok(1..)) {
                return Err(CLOSED);
            }
        }
    }

    async fn write(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        self.is_sending = true;
        for piece in bytes.chunks(limits::CHUNK_BYTES) {
            let written = timeout(limits::SENDING, self.socket.write_all(piece)).await;
            let written =
                written.map_err(|_| Fault(StatusCode::BadTimeout, "it stopped reading"))?;
            written.map_err(|_| CLOSED)?;
        }
        self.is_sending = false;
        Ok(())
    }

    fn check(&mut self, channel: &Channel) -> Result<(), Fault> {
        let now = Instant::now();
        if self.note_session() {
            self.last_had_session = now;
        }
        let is_late = channel.security().is_none() && now > self.started + limits::HANDSHAKE;
        if is_late || now > self.last_had_session + limits::WITHOUT_SESSION {
            return Err(Fault(StatusCode::BadTimeout, "it has no session"));
        }
        if channel.has_lapsed(now) {
            return Err(Fault(
                StatusCode::BadTimeout,
                "it did not renew its channel",
            ));
        }
        self.check_trust(channel)
    }

    fn note_session(&self) -> bool {
        let has_session = self
            .shared
            .state
            .lock()
            .sessions
            .is_active_on(self.seat.channel);
        self.seat.has_session.store(has_session, Ordering::Relaxed);
        has_session
    }

    fn check_trust(&self, channel: &Channel) -> Result<(), Fault> {
        match channel
            .security()
            .and_then(|each| each.certificate.as_ref())
        {
            Some(client) if !trust::is_trusted(&self.shared.context.state_dir, client) => {
                let (subject, address) = (&client.subject, self.seat.address);
                tracing::warn!("disconnected the OPC UA client {subject:?} at {address}: revoked");
                Err(UNTRUSTED)
            }
            _ => Ok(()),
        }
    }

    async fn take(
        &mut self,
        channel: &mut Channel,
        chunk: &[u8],
        outbox: &mpsc::Sender<Answer>,
    ) -> Result<(), Fault> {
        match chunk {
            [b'O', b'P', b'N', b'F', ..] => {
                let opening = Opening::parse(chunk)?;
                if let (None, Some(client)) = (channel.security(), &opening.security.certificate) {
                    self.admit(client.clone()).await?;
                }
                let reply = self.open(channel, chunk, opening).await?;
                self.write(&reply).await
            }
            [b'M', b'S', b'G', ..] => {
                let max_bytes = match self.seat.has_session.load(Ordering::Relaxed) {
                    true => limits::REQUEST_BYTES,
                    false => limits::REQUEST_BYTES_WITHOUT_SESSION,
                };
                match channel.receive(chunk, max_bytes)? {
                    Some((id, body)) => self.serve(channel, id, &body, outbox).await,
                    None => Ok(()),
                }
            }
            [b'C', b'L', b'O', ..] => Err(CLOSED),
            _ => Err(MALFORMED),
        }
    }

    async fn open(
        &self,
        channel: &mut Channel,
        chunk: &[u8],
        opening: Opening,
    ) -> Result<Vec<u8>, Fault> {
        if opening.security.certificate.is_none() {
            return channel.open(chunk, opening, &self.shared.identity, Instant::now());
        }
        let (mut lent, chunk, shared) =
            (std::mem::take(channel), chunk.to_vec(), self.shared.clone());
        let opened = self.shared.key_turns.run(move || {
            let reply = lent.open(&chunk, opening, &shared.identity, Instant::now());
            (lent, reply)
        });
        let reply;
        (*channel, reply) = opened.await.map_err(|_| CLOSED)?;
        reply
    }

    /// Comes before any use of our private key.
    async fn admit(&self, client: Arc<Certificate>) -> Result<(), Fault> {
        let state_dir = self.shared.context.state_dir.clone();
        if trust::is_trusted(&state_dir, &client) {
            if client.expires < Timestamp::now() {
                let why = "its certificate has expired";
                return Err(Fault(StatusCode::BadCertificateTimeInvalid, why));
            }
            return Ok(());
        }
        let who = format!(
            "the OPC UA client {:?} at {}",
            client.subject, self.seat.address
        );
        let id = client.id();
        let keep = move || trust::keep_pending(&state_dir, &client);
        let kept = self.shared.listing_turns.run(keep).await;
        self.shared.notices.warn(match kept {
            Ok(Err(error)) => format!("{who} is not trusted, and cannot be listed: {error}"),
            _ => format!("{who} waits for trust; to let it in: jumo-gateway cert trust {id}"),
        });
        Err(UNTRUSTED)
    }

    async fn serve(
        &mut self,
        channel: &mut Channel,
        request_id: u32,
        body: &[u8],
        outbox: &mpsc::Sender<Answer>,
    ) -> Result<(), Fault> {
        let max_bytes = channel.max_response_bytes;
        let (handle, status) = match (codec::decode(body), outbox.clone().try_reserve_owned()) {
            (Ok(request), Ok(place)) => {
                let responder =
                    Responder::new(request_id, request.request_handle(), max_bytes, place);
                return self.dispatch(channel, request, responder).await;
            }
            (Ok(request), Err(_)) => (request.request_handle(), StatusCode::BadTooManyOperations),
            (Err(refusal), _) => refusal,
        };
        let answer = Answer {
            request_id,
            max_bytes,
            message: ServiceFault::new(handle, status).into(),
            _turn: None,
        };
        self.respond(channel, answer).await
    }

    async fn dispatch(
        &mut self,
        channel: &Channel,
        request: RequestMessage,
        responder: Responder,
    ) -> Result<(), Fault> {
        if matches!(request, RequestMessage::Write(_) | RequestMessage::Call(_)) {
            self.check_trust(channel)?;
        }
        let security = channel.security().ok_or(MALFORMED)?;
        let peer = Peer {
            channel: self.seat.channel,
            address: self.seat.address,
            local: self.socket.local_addr().map_err(|_| CLOSED)?,
            policy: security.policy,
            certificate: security.certificate.clone(),
            turn: self.turn.clone(),
        };
        let is_login = matches!(request, RequestMessage::ActivateSession(_));
        services::handle(&self.shared, &peer, request, responder).await;
        if is_login {
            self.note_session();
        }
        // A client with many requests in its socket would keep the worker to itself.
        tokio::task::yield_now().await;
        Ok(())
    }

    async fn respond(&mut self, channel: &mut Channel, answer: Answer) -> Result<(), Fault> {
        let handle = answer.message.request_handle();
        let body = codec::encode(&answer.message, answer.max_bytes).or_else(|status| {
            let fault = ResponseMessage::from(ServiceFault::new(handle, status));
            codec::encode(&fault, limits::RESPONSE_BYTES)
        });
        drop(answer.message);
        let body = body.map_err(|status| Fault(status, "cannot encode the response"))?;
        let bytes = channel.send(answer.request_id, &body, Instant::now())?;
        drop(body);
        self.write(&bytes).await
    }
}
