//! The services, driven without sockets and on a clock that the test moves.

mod access;
mod certificates;
mod events;
mod history;
mod nodes;
mod queues;
mod subscriptions;
mod writes;

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use opcua::core::{RequestMessage, ResponseMessage};
use opcua::crypto::SecurityPolicy;
use opcua::types::*;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc};

use super::identity::Identity;
use super::space::id_of;
use super::transport::{Answer, Peer, Responder};
use super::{Shared, services};
use crate::config::{self, Anonymous, Role, Secret, User};
use crate::journal::Journal;
use crate::north::Context;
use crate::north::users::{Users, hash_password};
use crate::tag::{
    self, Access, Device, Job, Kind, Reading, Signal, Store, TagSpec, Timestamp, Value, WritePort,
    Writer,
};
use crate::testing::instrument;

/// Unwraps a response as one variant.
macro_rules! response {
    ($variant:ident, $response:expr) => {
        match $response {
            opcua::core::ResponseMessage::$variant(response) => *response,
            other => panic!("unexpected: {other:?}"),
        }
    };
}
use response;

/// The server's and a client's, each with its key in PEM. Made once, since keys are slow.
static IDENTITIES: LazyLock<[(Identity, String); 2]> = LazyLock::new(|| {
    let hosts = ["gate".to_owned(), "10.0.0.5".to_owned()];
    ["plant1", "client"].map(|name| Identity::self_signed(name, &hosts).unwrap())
});

pub fn identity(number: usize) -> Identity {
    let (made, _) = &IDENTITIES[number];
    Identity::new(made.certificate.clone(), made.key.clone()).unwrap()
}

pub fn settings() -> config::Opcua {
    config::Opcua {
        listen: "127.0.0.1:0".parse().unwrap(),
        allow_insecure: true,
        anonymous: Anonymous::Write,
        hostnames: Vec::new(),
        key_pair: None,
    }
}

fn users() -> Vec<User> {
    static HASH: LazyLock<String> = LazyLock::new(|| hash_password("right one").unwrap());
    let user = |(name, role): (&str, Role)| User {
        name: name.into(),
        password_hash: Secret(HASH.clone()),
        role,
    };
    [("shift", Role::Operator), ("guest", Role::Viewer)]
        .map(user)
        .into()
}

fn oven_tags() -> Vec<TagSpec> {
    let writable = |path, kind, access| TagSpec {
        access,
        writable: true,
        ..TagSpec::new(path, kind, "Can be written")
    };
    let signal = |path, signal| TagSpec {
        signal: Some(signal),
        ..TagSpec::new(path, Kind::Bool, "A signal")
    };
    let mut setpoint = writable("loop/setpoint", Kind::Float, Access::ReadWrite);
    setpoint.fixed.unit = Some("°C".into());
    setpoint.fixed.range = Some(tag::Range {
        low: 0.0,
        high: 200.1,
    });
    vec![
        TagSpec::new("loop/value", Kind::Float, "Measured"),
        setpoint,
        TagSpec::new("mode", Kind::states([(0, "off"), (1, "on")]), "Mode"),
        TagSpec::new("speed", Kind::states([(5, "slow"), (60, "fast")]), "Speed"),
        TagSpec::new("info/serial_number", Kind::Text, "Serial number"),
        signal("status/alarm", Signal::Alarm),
        signal("status/error", Signal::Failure),
        signal("status/paper_end", Signal::Maintenance),
        writable("program/start", Kind::Int32, Access::Action),
        writable("program/next_segment", Kind::Bool, Access::Action),
    ]
}

#[derive(Default)]
struct Line(Mutex<Vec<Job>>);

impl WritePort for Line {
    fn submit(&self, job: Job) {
        self.0.lock().push(job);
    }

    fn broadcast(&self, jobs: Vec<Job>) {
        self.0.lock().extend(jobs);
    }
}

pub struct Rig {
    pub shared: Arc<Shared>,
    line: Arc<Line>,
    /// How far the subscriptions' clock is ahead.
    ahead: Mutex<Duration>,
    _state_dir: tempfile::TempDir,
}

impl Rig {
    pub fn new() -> Self {
        Self::with(settings())
    }

    fn with(settings: config::Opcua) -> Self {
        let (state_dir, store) = (tempfile::tempdir().unwrap(), Store::new(1));
        let storage = config::Storage {
            history: Duration::from_secs(3_600),
            max_size: 1 << 30,
            flush: Duration::from_secs(1),
        };
        let context = Context {
            name: "plant1".into(),
            state_dir: state_dir.path().into(),
            writer: Writer::open(store.clone(), Some(state_dir.path())).unwrap(),
            journal: Journal::open(state_dir.path(), storage, &[]).unwrap(),
            users: Users::new(&[]),
            stuck: Arc::new(|| None),
            store,
        };
        let rig = Self {
            shared: Shared::new(settings, context, Some(identity(0))).unwrap(),
            line: Arc::default(),
            ahead: Mutex::default(),
            _state_dir: state_dir,
        };
        rig.reload(vec![instrument("oven", oven_tags())]);
        rig
    }

    fn reload(&self, devices: Vec<Arc<Device>>) {
        devices
            .iter()
            .for_each(|device| device.attach(self.line.clone()));
        self.shared.context.store.set_devices(devices);
    }

    fn set_at(&self, name: &str, reading: Reading, time: i64) {
        let store = &self.shared.context.store;
        let tag = store.plant().tag(name).unwrap();
        store.update(&tag.device, Timestamp(time), [(tag.index, reading)]);
    }

    fn set(&self, name: &str, value: Value) {
        self.set_at(name, Reading::good(value), 1_000);
    }

    /// Lets a second pass for the subscriptions.
    fn tick(&self) {
        *self.ahead.lock() += Duration::from_secs(1);
        let hub = &mut self.shared.state.lock().hub;
        hub.take_samples(&self.shared);
        hub.tick(&self.shared.space(), Instant::now() + *self.ahead.lock());
    }

    fn connect(&self) -> Client<'_> {
        let (outbox, answers) = mpsc::channel(256);
        Client {
            rig: self,
            peer: Peer {
                channel: fastrand::u32(..),
                address: "10.0.0.9".parse().unwrap(),
                local: "10.0.0.5:4840".parse().unwrap(),
                policy: SecurityPolicy::None,
                certificate: None,
                turn: Arc::new(Semaphore::new(1)),
            },
            token: NodeId::null(),
            nonce: ByteString::null(),
            outbox,
            answers,
        }
    }

    async fn visit(&self) -> Client<'_> {
        let mut client = self.connect();
        assert_eq!(client.create_session().await, StatusCode::Good);
        assert_eq!(
            client.activate(ExtensionObject::null()).await,
            StatusCode::Good
        );
        client
    }

    async fn log_in(&self, name: &str) -> Client<'_> {
        self.shared.context.users.replace(&users());
        let mut client = self.connect();
        client.create_session().await;
        let token = client.password(name, "right one");
        assert_eq!(client.activate(token).await, StatusCode::Good);
        client
    }
}

struct Client<'a> {
    rig: &'a Rig,
    peer: Peer,
    token: NodeId,
    nonce: ByteString,
    outbox: mpsc::Sender<Answer>,
    answers: mpsc::Receiver<Answer>,
}

fn value_of(node_id: impl Into<NodeId>) -> ReadValueId {
    ReadValueId::new_value(node_id.into())
}

impl Client<'_> {
    fn header(&self) -> RequestHeader {
        RequestHeader {
            authentication_token: self.token.clone(),
            ..Default::default()
        }
    }

    async fn send(&self, request: impl Into<RequestMessage>) {
        let place = self.outbox.clone().try_reserve_owned().unwrap();
        let responder = Responder::new(1, 1, 1 << 20, place);
        services::handle(&self.rig.shared, &self.peer, request.into(), responder).await;
    }

    async fn receive(&mut self) -> ResponseMessage {
        self.answers.recv().await.unwrap().message
    }

    async fn ask(&mut self, request: impl Into<RequestMessage>) -> ResponseMessage {
        self.send(request).await;
        self.receive().await
    }

    async fn status_of(&mut self, request: impl Into<RequestMessage>) -> StatusCode {
        self.ask(request).await.response_header().service_result
    }

    async fn create_session(&mut self) -> StatusCode {
        let response = self.ask(CreateSessionRequest::default()).await;
        if let ResponseMessage::CreateSession(created) = &response {
            self.token = created.authentication_token.clone();
            self.nonce = created.server_nonce.clone();
        }
        response.response_header().service_result
    }

    fn password(&self, name: &str, password: &str) -> ExtensionObject {
        let policy = SecurityPolicy::Basic256Sha256;
        let length = (password.len() + self.nonce.as_ref().len()) as u32;
        let plain = [
            &length.to_le_bytes(),
            password.as_bytes(),
            self.nonce.as_ref(),
        ]
        .concat();
        let (key, mut cipher) = (&self.rig.shared.identity.certificate.key, vec![0; 256]);
        policy.asymmetric_encrypt(key, &plain, &mut cipher).unwrap();
        ExtensionObject::from_message(UserNameIdentityToken {
            policy_id: "password".into(),
            user_name: name.into(),
            password: cipher.into(),
            encryption_algorithm: policy.asymmetric_encryption_algorithm().unwrap().into(),
        })
    }

    async fn activate(&mut self, user_identity_token: ExtensionObject) -> StatusCode {
        let request = ActivateSessionRequest {
            request_header: self.header(),
            user_identity_token,
            ..Default::default()
        };
        let response = self.ask(request).await;
        if let ResponseMessage::ActivateSession(activated) = &response {
            self.nonce = activated.server_nonce.clone();
        }
        response.response_header().service_result
    }

    fn reading(&self, asked: ReadValueId) -> ReadRequest {
        ReadRequest {
            request_header: self.header(),
            timestamps_to_return: TimestampsToReturn::Both,
            nodes_to_read: Some(vec![asked]),
            ..Default::default()
        }
    }

    async fn read(&mut self, asked: ReadValueId) -> DataValue {
        let response = response!(Read, self.ask(self.reading(asked)).await);
        response.results.unwrap().remove(0)
    }

    async fn value(&mut self, name: &str) -> Variant {
        self.read(value_of(id_of(name)))
            .await
            .value
            .unwrap_or_default()
    }

    /// What any request on this session gets.
    async fn standing(&mut self) -> StatusCode {
        self.status_of(self.reading(value_of(id_of("oven/mode"))))
            .await
    }

    /// Has a turn at each tick, and lives for thirty.
    async fn subscribe(&mut self) -> u32 {
        let request = CreateSubscriptionRequest {
            request_header: self.header(),
            requested_publishing_interval: 500.0,
            requested_max_keep_alive_count: 3,
            requested_lifetime_count: 30,
            publishing_enabled: true,
            ..Default::default()
        };
        response!(CreateSubscription, self.ask(request).await).subscription_id
    }

    async fn monitor(
        &mut self,
        subscription_id: u32,
        item_to_monitor: ReadValueId,
        requested_parameters: MonitoringParameters,
    ) -> MonitoredItemCreateResult {
        let request = CreateMonitoredItemsRequest {
            request_header: self.header(),
            subscription_id,
            timestamps_to_return: TimestampsToReturn::Both,
            items_to_create: Some(vec![MonitoredItemCreateRequest {
                item_to_monitor,
                monitoring_mode: MonitoringMode::Reporting,
                requested_parameters,
            }]),
        };
        response!(CreateMonitoredItems, self.ask(request).await)
            .results
            .unwrap()
            .remove(0)
    }

    /// Asks, and lets time pass until the answer comes.
    async fn publish(&mut self) -> ResponseMessage {
        self.send(PublishRequest {
            request_header: self.header(),
            subscription_acknowledgements: None,
        })
        .await;
        for _ in 0..3 {
            if self.answers.is_empty() {
                self.rig.tick();
            }
        }
        self.answers.try_recv().unwrap().message
    }

    async fn notifications(&mut self) -> (Vec<DataValue>, Vec<Vec<Variant>>) {
        let message = response!(Publish, self.publish().await).notification_message;
        let (changes, events) = message.into_notifications().unwrap_or_default();
        let changes = changes
            .into_iter()
            .flat_map(|each| each.monitored_items.unwrap());
        let events = events.into_iter().flat_map(|each| each.events.unwrap());
        (
            changes.map(|each| each.value).collect(),
            events.map(|each| each.event_fields.unwrap()).collect(),
        )
    }
}
