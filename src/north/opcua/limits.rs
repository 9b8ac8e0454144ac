//! Every limit of the server. docs/opcua.md states them.

use std::ops::RangeInclusive;
use std::time::Duration;

pub const CONNECTIONS: usize = 200;
/// For a connection to open its channel.
pub const HANDSHAKE: Duration = Duration::from_secs(10);
/// For a connection to go without an active session.
pub const WITHOUT_SESSION: Duration = Duration::from_secs(60);
/// For a client to take a chunk off its socket.
pub const SENDING: Duration = Duration::from_secs(60);
pub const TOKEN_LIFETIME_MS: RangeInclusive<u32> = 1_000..=3_600_000;

pub const CHUNK_BYTES: usize = 65_536;
pub const REQUEST_BYTES: usize = 4 << 20;
pub const REQUEST_BYTES_WITHOUT_SESSION: usize = 65_536;
pub const RESPONSE_BYTES: usize = 16 << 20;
pub const STRING_BYTES: usize = 65_535;
pub const ARRAY_LENGTH: usize = 65_535;
/// Of one connection, waiting for their answers.
pub const OPEN_REQUESTS: usize = 256;

pub const SESSIONS: usize = 100;
pub const SESSION_TIMEOUT_MS: RangeInclusive<f64> = 5_000.0..=3_600_000.0;
pub const PENDING_CERTIFICATES: usize = 100;

/// Nodes or items in one request, for the services with no limit of their own.
pub const OPERATIONS: usize = 10_000;
pub const WRITES: usize = 1_000;
/// Of all sessions, until they are on record. As many again for the refusals of viewers.
pub const WRITES_UNDER_WAY: usize = 4_000;
pub const BROWSES: usize = 1_000;
pub const BROWSERS: usize = 2;
pub const REFERENCES_PER_RESPONSE: usize = 50_000;
pub const PATH_STEPS: usize = 32;
/// Of each kind, in one session. The oldest makes room.
pub const CONTINUATION_POINTS: usize = 1_000;

pub const HISTORY_NODES: usize = 100;
pub const HISTORY_VALUES_PER_NODE: usize = 10_000;
pub const HISTORY_VALUES_PER_RESPONSE: usize = 50_000;
pub const HISTORY_READERS: usize = 2;

pub const SUBSCRIPTIONS: usize = 1_000;
pub const SUBSCRIPTIONS_PER_SESSION: usize = 100;
pub const PUBLISH_REQUESTS: usize = 100;
pub const PUBLISHING_INTERVAL_MS: RangeInclusive<f64> = 10.0..=1_200_000.0;
/// For a subscription to outlive its client.
pub const SUBSCRIPTION_LIFETIME: Duration = Duration::from_secs(3_600);
pub const NOTIFICATIONS_PER_MESSAGE: usize = 5_000;
pub const MONITORED_ITEMS: usize = 250_000;
pub const QUEUE_SIZE: usize = 1_000;
/// The places in all queues, beyond each one's first.
pub const QUEUE_PLACES: usize = 2_000_000;
pub const EVENT_ITEMS: usize = 10_000;
pub const SELECT_CLAUSES: usize = 256;
pub const WHERE_OPERANDS: usize = 512;
/// Of all the literals in a where clause.
pub const WHERE_LITERAL_BYTES: usize = 16 << 10;
