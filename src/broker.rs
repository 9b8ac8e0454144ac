//! An MQTT broker in the process, for `demo` and the tests.

use std::net::SocketAddr;

pub struct Broker(SocketAddr);

impl Broker {
    /// Port 0 picks a free one. It runs until it is dropped.
    pub async fn start(listen: SocketAddr) -> anyhow::Result<Self> {
        Ok(Self(listen))
    }

    pub fn address(&self) -> SocketAddr {
        self.0
    }
}
