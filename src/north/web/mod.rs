//! HTTP: the page, the JSON API, metrics, and the socket that the terminal commands use.

use std::net::SocketAddr;

use super::Context;
use crate::config;

pub struct Server(SocketAddr);

impl Server {
    pub async fn start(config: &config::Web, _context: Context) -> anyhow::Result<Self> {
        Ok(Self(config.listen))
    }

    pub fn address(&self) -> SocketAddr {
        self.0
    }

    pub async fn stop(self) {}
}

/// The Unix socket in the state folder.
pub struct Control;

impl Control {
    pub fn start(_context: Context) -> anyhow::Result<Self> {
        Ok(Self)
    }

    pub async fn stop(self) {}
}
