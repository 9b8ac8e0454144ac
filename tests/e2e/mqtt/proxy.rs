//! Stands between the gateway and its broker. It notes what the gateway sends, and can fail.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use rumqttc::{Packet, QoS};

use crate::support::wait_for;

#[derive(Debug, Clone)]
pub struct Sent {
    pub topic: String,
    pub payload: Bytes,
    pub retained: bool,
    pub qos: QoS,
}

impl Sent {
    pub fn is(&self, below_prefix: &str) -> bool {
        self.topic.strip_prefix("jumo/plant1/") == Some(below_prefix)
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.payload).unwrap()
    }
}

struct State {
    broker: SocketAddr,
    is_cut: bool,
    /// Connections up to this number stay open and pass nothing.
    silenced: usize,
    /// After each piece from the broker.
    pause: Duration,
    connections: Vec<[TcpStream; 2]>,
    sent: Vec<Sent>,
}

pub struct Proxy {
    address: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl Proxy {
    pub fn to(broker: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let state = Arc::new(Mutex::new(State {
            broker,
            is_cut: false,
            silenced: 0,
            pause: Duration::ZERO,
            connections: Vec::new(),
            sent: Vec::new(),
        }));
        let shared = state.clone();
        thread::spawn(move || {
            listener
                .incoming()
                .flatten()
                .for_each(|client| join(&shared, client))
        });
        Self { address, state }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Closes the connections, and every new one until `mend`.
    pub fn cut(&self) {
        let mut state = self.state.lock();
        (state.is_cut, state.silenced) = (true, state.connections.len());
        for stream in state.connections.iter().flatten() {
            stream.shutdown(Shutdown::Both).ok();
        }
    }

    pub fn mend(&self) {
        self.state.lock().is_cut = false;
    }

    /// The open connections swallow everything, and neither end sees the other close.
    pub fn blackhole(&self) {
        let mut state = self.state.lock();
        state.silenced = state.connections.len();
    }

    /// The broker's bytes come at 160 kB a second, or less.
    pub fn slow_down(&self) {
        self.state.lock().pause = Duration::from_millis(100);
    }

    pub fn lead_to(&self, broker: SocketAddr) {
        self.cut();
        self.state.lock().broker = broker;
        self.mend();
    }

    pub fn connections(&self) -> usize {
        self.state.lock().connections.len()
    }

    /// The gateway's messages that were passed on.
    pub fn sent(&self) -> Vec<Sent> {
        self.state.lock().sent.clone()
    }

    pub fn count(&self) -> usize {
        self.state.lock().sent.len()
    }

    /// The first wanted message from a place on, and its place.
    #[track_caller]
    pub fn wait(&self, from: usize, what: &str, wanted: impl Fn(&Sent) -> bool) -> (usize, Sent) {
        wait_for(what, || {
            let state = self.state.lock();
            let found = state
                .sent
                .iter()
                .enumerate()
                .skip(from)
                .find(|(_, sent)| wanted(sent));
            found.map(|(place, sent)| (place, sent.clone()))
        })
    }
}

fn join(shared: &Arc<Mutex<State>>, client: TcpStream) {
    let mut state = shared.lock();
    if state.is_cut {
        return;
    }
    let Ok(broker) = TcpStream::connect(state.broker) else {
        return;
    };
    let number = state.connections.len();
    for (from, to, is_outward) in [(&client, &broker, true), (&broker, &client, false)] {
        to.set_nodelay(true).unwrap();
        let (from, to, shared) = (
            from.try_clone().unwrap(),
            to.try_clone().unwrap(),
            shared.clone(),
        );
        thread::spawn(move || pass(&shared, number, from, to, is_outward));
    }
    state.connections.push([client, broker]);
}

fn pass(
    shared: &Mutex<State>,
    number: usize,
    mut from: TcpStream,
    mut to: TcpStream,
    is_outward: bool,
) {
    let (mut bytes, mut unparsed) = ([0; 16_384], BytesMut::new());
    while let Ok(count @ 1..) = from.read(&mut bytes) {
        let mut state = shared.lock();
        if number < state.silenced {
            continue;
        }
        if is_outward {
            unparsed.extend_from_slice(&bytes[..count]);
        }
        while let Ok(packet) = Packet::read(&mut unparsed, usize::MAX) {
            if let Packet::Publish(publish) = packet {
                state.sent.push(Sent {
                    topic: publish.topic,
                    payload: publish.payload,
                    retained: publish.retain,
                    qos: publish.qos,
                });
            }
        }
        let pause = state.pause;
        drop(state);
        to.write_all(&bytes[..count]).ok();
        if !is_outward {
            thread::sleep(pause);
        }
    }
    if number >= shared.lock().silenced {
        to.shutdown(Shutdown::Write).ok();
    }
}
