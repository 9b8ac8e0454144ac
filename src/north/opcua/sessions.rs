//! The open sessions, and who is behind each.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use opcua::crypto::random;
use opcua::types::{ByteString, NodeId, StatusCode};
use parking_lot::Mutex;

use super::services::{Browsing, Paging};
use super::{State, limits};
use crate::north::users::Login;

pub type SessionId = u32;

#[derive(Debug, Clone, PartialEq)]
pub enum Who {
    /// With the id of the client's certificate, on a secure channel.
    Anonymous(Option<String>),
    User(Arc<str>),
}

pub struct Session {
    pub id: SessionId,
    /// `None` once its connection is gone; the client may bring it to a new one.
    pub channel: Option<u32>,
    /// The id of the certificate that made it.
    pub certificate: Option<String>,
    /// What the next activation must sign, and encrypt its password with.
    pub nonce: ByteString,
    /// `None` until it is activated.
    pub who: Option<Who>,
    /// A user's.
    pub login: Option<Login>,
    pub timeout: Duration,
    pub last_request: Instant,
    pub max_response_bytes: usize,
    pub bookmarks: Arc<Bookmarks>,
}

/// By their secret tokens.
#[derive(Default)]
pub struct Sessions {
    open: HashMap<NodeId, Session>,
    last_id: SessionId,
}

impl Sessions {
    pub fn next_id(&mut self) -> SessionId {
        self.last_id = self.last_id.wrapping_add(1);
        self.last_id
    }

    pub fn get(&mut self, token: &NodeId) -> Result<&mut Session, StatusCode> {
        self.open
            .get_mut(token)
            .ok_or(StatusCode::BadSessionIdInvalid)
    }

    pub fn is_active_on(&self, channel: u32) -> bool {
        let mut sessions = self.open.values();
        sessions.any(|session| session.channel == Some(channel) && session.who.is_some())
    }

    pub fn connected(&self) -> Vec<SessionId> {
        let connected = self.open.values().filter(|each| each.channel.is_some());
        connected.map(|session| session.id).collect()
    }
}

impl State {
    /// Gives its token. At the limit, a session that nobody logged in to makes room, or else one
    /// whose connection is gone.
    pub fn add_session(&mut self, session: Session) -> Result<NodeId, StatusCode> {
        let open = &self.sessions.open;
        if open.len() >= limits::SESSIONS {
            let is_spare = |each: &&Session| each.who.is_none() || each.channel.is_none();
            // A client that only ever creates sessions pushes out its own.
            let rank = |each: &&Session| {
                let is_callers = each.channel == session.channel;
                (!is_callers, each.who.is_some(), each.last_request)
            };
            let spare = open.values().filter(is_spare).min_by_key(rank);
            let spare = spare.ok_or(StatusCode::BadTooManySessions)?.id;
            self.close_sessions(false, |each| each.id == spare);
        }
        let token = NodeId::new(1, random::byte_string(32));
        self.sessions.open.insert(token.clone(), session);
        Ok(token)
    }

    /// Subscriptions that stay can be transferred to a new session until their lifetime ends.
    pub fn close_sessions(
        &mut self,
        with_subscriptions: bool,
        is_meant: impl Fn(&Session) -> bool,
    ) {
        for (_, session) in self.sessions.open.extract_if(|_, each| is_meant(each)) {
            self.hub.end_session(session.id, with_subscriptions);
        }
    }

    pub fn expire_sessions(&mut self, now: Instant) {
        self.close_sessions(false, |each| now > each.last_request + each.timeout);
    }

    pub fn disconnect(&mut self, channel: u32, is_revoked: bool) {
        let is_on_it = |session: &Session| session.channel == Some(channel);
        self.close_sessions(true, |each| {
            is_on_it(each) && (is_revoked || each.who.is_none())
        });
        for session in self
            .sessions
            .open
            .values_mut()
            .filter(|each| is_on_it(each))
        {
            session.channel = None;
            let status = StatusCode::BadSecureChannelClosed;
            self.hub.cancel_requests(session.id, status);
        }
    }
}

/// A session's continuation points.
#[derive(Default)]
pub struct Bookmarks {
    pub browsing: Marks<Browsing>,
    pub history: Marks<Paging>,
}

pub struct Marks<T>(Mutex<VecDeque<(u64, T)>>);

impl<T> Default for Marks<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T> Marks<T> {
    pub fn put(&self, place: T) -> ByteString {
        let (mut marks, id) = (self.0.lock(), fastrand::u64(..));
        if marks.len() >= limits::CONTINUATION_POINTS {
            marks.pop_front();
        }
        marks.push_back((id, place));
        ByteString::from(&id.to_le_bytes())
    }

    pub fn take(&self, id: &ByteString) -> Result<T, StatusCode> {
        let mut marks = self.0.lock();
        let found = marks
            .iter()
            .position(|(each, _)| each.to_le_bytes() == id.as_ref());
        let mark = found.and_then(|place| marks.remove(place));
        Ok(mark.ok_or(StatusCode::BadContinuationPointInvalid)?.1)
    }
}
