//! A secure channel: chunks in, messages out, and the reverse. It does no I/O.

use std::sync::Arc;
use std::time::{Duration, Instant};

use opcua::core::comms::security_header::AsymmetricSecurityHeader;
use opcua::core::comms::tcp_types::{AcknowledgeMessage, HelloMessage, MIN_CHUNK_SIZE};
use opcua::core::{RequestMessage, ResponseMessage};
use opcua::crypto::{AesDerivedKeys, SecurityPolicy, random};
use opcua::types::{
    ByteString, ChannelSecurityToken, DateTime, OpenSecureChannelResponse, ResponseHeader,
    SecurityTokenRequestType, SimpleBinaryDecodable, SimpleBinaryEncodable, StatusCode,
};

use super::{Fault, codec, seal};
use crate::north::opcua::certificate::Certificate;
use crate::north::opcua::identity::Identity;
use crate::north::opcua::{endpoints, limits};

/// Type, size and channel.
const HEADER: usize = 12;
/// Then the token's id.
const SYMMETRIC_HEADER: usize = HEADER + 4;
/// The sequence number and the request's id, which start every payload.
const SEQUENCE_HEADER: usize = 8;
/// A sequence number may start again below 1024 once it is above this.
const WRAP_AFTER: u32 = u32::MAX - 1024;
const NONCE_BYTES: usize = 32;
/// On top of a token's lifetime and a quarter, so that a short one survives a busy moment.
const RENEWAL_GRACE: Duration = Duration::from_secs(10);

pub const MALFORMED: Fault = Fault(StatusCode::BadDecodingError, "malformed message");
const FORGED: Fault = Fault(
    StatusCode::BadSecurityChecksFailed,
    "security checks failed",
);
const BROKEN: Fault = Fault(StatusCode::BadInternalError, "cannot encode the response");

#[derive(Default)]
pub struct Channel {
    id: u32,
    send_chunk_bytes: usize,
    pub max_response_bytes: usize,
    /// Fixed by the first opening.
    security: Option<Security>,
    /// The oldest is the one that we send with; a renewal adds a second.
    tokens: Vec<Token>,
    last_received: Option<u32>,
    last_sent: u32,
    unfinished: Option<(u32, Vec<u8>)>,
}

#[derive(Clone)]
pub struct Security {
    pub policy: SecurityPolicy,
    pub certificate: Option<Arc<Certificate>>,
}

struct Token {
    id: u32,
    issued: Instant,
    lifetime: Duration,
    keys: Option<Keys>,
}

struct Keys {
    receiving: AesDerivedKeys,
    sending: AesDerivedKeys,
}

/// What an OpenSecureChannel chunk claims in clear.
pub struct Opening {
    pub security: Security,
    header: usize,
    receiver: ByteString,
}

fn number(bytes: &[u8], at: usize) -> Result<u32, Fault> {
    let digits = bytes.get(at..).and_then(|rest| rest.first_chunk());
    digits
        .map(|digits| u32::from_le_bytes(*digits))
        .ok_or(MALFORMED)
}

impl Opening {
    pub fn parse(chunk: &[u8]) -> Result<Self, Fault> {
        let mut rest = chunk.get(HEADER..).ok_or(MALFORMED)?;
        let claims = AsymmetricSecurityHeader::decode(&mut rest, codec::context().options());
        let claims = claims.map_err(|_| MALFORMED)?;
        let mut offered = endpoints::POLICIES
            .into_iter()
            .chain([SecurityPolicy::None]);
        let policy = offered.find(|policy| policy.to_uri() == claims.security_policy_uri.as_ref());
        let policy = policy.ok_or(Fault(
            StatusCode::BadSecurityPolicyRejected,
            "its security policy is not offered",
        ))?;
        let certificate = (policy != SecurityPolicy::None)
            .then(|| Certificate::from_der(claims.sender_certificate.as_ref()).map(Arc::new));
        let certificate = certificate.transpose().map_err(|_| {
            let why = "its certificate is not X.509 with an RSA key of 2048 to 4096 bits";
            Fault(StatusCode::BadCertificateInvalid, why)
        })?;
        Ok(Self {
            security: Security {
                policy,
                certificate,
            },
            header: chunk.len() - rest.len(),
            receiver: claims.receiver_certificate_thumbprint,
        })
    }
}

impl Channel {
    /// Takes a Hello, and also gives its Acknowledge.
    pub fn greet(id: u32, mut hello: &[u8]) -> Result<(Self, Vec<u8>), Fault> {
        let hello = HelloMessage::decode(&mut hello, codec::context().options());
        let hello = hello.map_err(|_| MALFORMED)?;
        let [send, receive] = [hello.receive_buffer_size, hello.send_buffer_size]
            .map(|size| limits::CHUNK_BYTES.min(size as usize));
        if send.min(receive) < MIN_CHUNK_SIZE {
            let why = "its buffers are smaller than 8192 bytes";
            return Err(Fault(StatusCode::BadConnectionRejected, why));
        }
        let most = limits::REQUEST_BYTES as u32;
        let chunks = most / (receive as u32 - 128) + 1;
        let reply = AcknowledgeMessage::new(0, receive as u32, send as u32, most, chunks);
        let in_chunks = (hello.max_chunk_count as usize).saturating_mul(send - 128);
        let theirs = [hello.max_message_size as usize, in_chunks].into_iter();
        let theirs = theirs.filter(|limit| *limit > 0);
        let channel = Self {
            id,
            send_chunk_bytes: send,
            max_response_bytes: theirs.fold(limits::RESPONSE_BYTES, usize::min),
            ..Self::default()
        };
        Ok((channel, reply.encode_to_vec()))
    }

    /// `None` until it is open.
    pub fn security(&self) -> Option<&Security> {
        self.security.as_ref()
    }

    pub fn has_lapsed(&self, now: Instant) -> bool {
        let ends = |token: &Token| token.issued + token.lifetime * 5 / 4 + RENEWAL_GRACE;
        self.tokens.last().is_some_and(|token| now > ends(token))
    }

    /// Opens or renews the channel, and gives the reply. The caller has checked the trust.
    pub fn open(
        &mut self,
        chunk: &[u8],
        opening: Opening,
        identity: &Identity,
        now: Instant,
    ) -> Result<Vec<u8>, Fault> {
        let (policy, client) = (opening.security.policy, &opening.security.certificate);
        let der = |security: &Security| security.certificate.as_ref().map(|each| each.der.clone());
        let differs =
            |first: &Security| first.policy != policy || der(first) != der(&opening.security);
        if self.security.as_ref().is_some_and(differs) {
            return Err(FORGED);
        }
        if client.is_some() && opening.receiver.as_ref() != identity.certificate.thumbprint {
            let why = "it expects another server certificate";
            return Err(Fault(StatusCode::BadCertificateInvalid, why));
        }
        let rsa_keys = client.as_ref().map(|client| (&identity.key, &client.key));
        let payload = match rsa_keys {
            Some(keys) => {
                seal::open_asymmetric(policy, keys, chunk, opening.header).ok_or(FORGED)?
            }
            None => chunk[opening.header..].to_vec(),
        };
        let (request_id, body) = self.in_sequence(&payload)?;
        let Ok(RequestMessage::OpenSecureChannel(request)) = codec::decode(body) else {
            return Err(MALFORMED);
        };
        if request.security_mode != endpoints::mode(policy) {
            let why = "its security mode is not offered; use SignAndEncrypt";
            return Err(Fault(StatusCode::BadSecurityModeRejected, why));
        }
        if (request.request_type == SecurityTokenRequestType::Renew) != self.security.is_some() {
            return Err(Fault(StatusCode::BadRequestTypeInvalid, "out of turn"));
        }
        let theirs = request.client_nonce.as_ref();
        if client.is_some() && theirs.len() != NONCE_BYTES {
            return Err(Fault(StatusCode::BadNonceInvalid, "wrong length of nonce"));
        }
        let ours = random::byte_string(client.as_ref().map_or(0, |_| NONCE_BYTES));
        let (shortest, longest) = limits::TOKEN_LIFETIME_MS.into_inner();
        let lifetime = match request.requested_lifetime {
            0 => longest,
            asked => asked.clamp(shortest, longest),
        };
        let token_id = self.tokens.last().map_or(1, |last| last.id.wrapping_add(1));
        if self.tokens.len() > 1 {
            self.tokens.remove(0);
        }
        self.tokens.push(Token {
            id: token_id,
            issued: now,
            lifetime: Duration::from_millis(lifetime.into()),
            keys: client.as_ref().map(|_| Keys {
                receiving: policy.make_secure_channel_keys(ours.as_ref(), theirs),
                sending: policy.make_secure_channel_keys(theirs, ours.as_ref()),
            }),
        });
        let response = ResponseMessage::from(OpenSecureChannelResponse {
            response_header: ResponseHeader::new_good(&request.request_header),
            server_protocol_version: 0,
            security_token: ChannelSecurityToken {
                channel_id: self.id,
                token_id,
                created_at: DateTime::now(),
                revised_lifetime: lifetime,
            },
            server_nonce: ours,
        });
        let body = codec::encode(&response, limits::CHUNK_BYTES).map_err(|_| BROKEN)?;
        let mut claims = AsymmetricSecurityHeader::none();
        if let Some(client) = client {
            claims.security_policy_uri = policy.to_uri().into();
            claims.sender_certificate = ByteString::from(&identity.certificate.der);
            claims.receiver_certificate_thumbprint = ByteString::from(&client.thumbprint);
        }
        let claims = claims.encode_to_vec();
        let mut reply = self.chunk(b"OPNF", &claims, request_id, &body);
        if let Some(keys) = rsa_keys {
            reply = seal::asymmetric(policy, keys, reply, HEADER + claims.len()).ok_or(BROKEN)?;
        }
        self.security = Some(opening.security);
        Ok(reply)
    }

    /// Gives a request's id and body with its last chunk.
    pub fn receive(
        &mut self,
        chunk: &[u8],
        max_bytes: usize,
    ) -> Result<Option<(u32, Vec<u8>)>, Fault> {
        let unknown = || {
            Fault(
                StatusCode::BadTcpSecureChannelUnknown,
                "no such channel or token",
            )
        };
        let (channel, token_id) = (number(chunk, 8)?, number(chunk, HEADER)?);
        let is_meant = |token: &Token| token.id == token_id && channel == self.id;
        let place = self.tokens.iter().position(is_meant).ok_or_else(unknown)?;
        let policy = self.security.as_ref().ok_or_else(unknown)?.policy;
        let payload = match &self.tokens[place].keys {
            Some(keys) => seal::open_symmetric(policy, &keys.receiving, chunk, SYMMETRIC_HEADER),
            None => Some(chunk[SYMMETRIC_HEADER..].to_vec()),
        };
        let payload = payload.ok_or(FORGED)?;
        self.tokens.drain(..place);
        let (request_id, part) = self.in_sequence(&payload)?;
        let (id, mut body) = self.unfinished.take().unwrap_or((request_id, Vec::new()));
        if body.len() + part.len() > max_bytes {
            return Err(Fault(
                StatusCode::BadRequestTooLarge,
                "its request is too large",
            ));
        }
        body.extend_from_slice(part);
        match chunk[3] {
            b'F' if id == request_id => return Ok(Some((id, body))),
            b'C' if id == request_id => self.unfinished = Some((id, body)),
            b'A' => {}
            _ => return Err(MALFORMED),
        }
        Ok(None)
    }

    /// A response's chunks, end to end.
    pub fn send(&mut self, request_id: u32, body: &[u8], now: Instant) -> Result<Vec<u8>, Fault> {
        let policy = self.security.as_ref().ok_or(BROKEN)?.policy;
        let room =
            self.send_chunk_bytes - SYMMETRIC_HEADER - SEQUENCE_HEADER - seal::overhead(policy);
        let is_current = |token: &Token| now < token.issued + token.lifetime;
        let place = self.tokens.iter().position(is_current);
        let place = place.unwrap_or(self.tokens.len().saturating_sub(1));
        let token_id = self.tokens.get(place).ok_or(BROKEN)?.id.to_le_bytes();
        let mut bytes = Vec::new();
        let mut parts = body.chunks(room).peekable();
        while let Some(part) = parts.next() {
            let kind = parts.peek().map_or(b"MSGF", |_| b"MSGC");
            let chunk = self.chunk(kind, &token_id, request_id, part);
            bytes.extend(match &self.tokens[place].keys {
                Some(keys) => {
                    seal::symmetric(policy, &keys.sending, chunk, SYMMETRIC_HEADER).ok_or(BROKEN)?
                }
                None => chunk,
            });
        }
        Ok(bytes)
    }

    fn chunk(&mut self, kind: &[u8; 4], security: &[u8], request_id: u32, body: &[u8]) -> Vec<u8> {
        let wraps = self.last_sent > WRAP_AFTER;
        self.last_sent = if wraps { 1 } else { self.last_sent + 1 };
        let [id, sequence, request] = [self.id, self.last_sent, request_id].map(u32::to_le_bytes);
        let mut chunk = [kind, &[0; 4], &id, security, &sequence, &request, body].concat();
        let size = chunk.len();
        seal::set_size(&mut chunk, size);
        chunk
    }

    /// Refuses a chunk that was replayed, or follows one that was dropped.
    fn in_sequence<'a>(&mut self, payload: &'a [u8]) -> Result<(u32, &'a [u8]), Fault> {
        let (sequence, request_id) = (number(payload, 0)?, number(payload, 4)?);
        let follows =
            |last: u32| sequence == last.wrapping_add(1) || (last >= WRAP_AFTER && sequence < 1024);
        if !self.last_received.replace(sequence).is_none_or(follows) {
            return Err(Fault(
                StatusCode::BadSequenceNumberInvalid,
                "out of sequence",
            ));
        }
        Ok((request_id, &payload[SEQUENCE_HEADER..]))
    }
}
