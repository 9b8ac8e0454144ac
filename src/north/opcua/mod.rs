//! The OPC UA server.

pub mod trust;

use std::net::SocketAddr;

use super::Context;
use crate::config;

pub struct Server(SocketAddr);

impl Server {
    pub async fn start(config: &config::Opcua, _context: Context) -> anyhow::Result<Self> {
        Ok(Self(config.listen))
    }

    pub fn address(&self) -> SocketAddr {
        self.0
    }

    pub async fn stop(self) {}
}
