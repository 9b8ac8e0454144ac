//! Puts the parts together.

use std::net::SocketAddr;

use crate::config::Config;
use crate::north::Context;

pub struct Gateway(Context);

impl Gateway {
    pub async fn start(_config: Config) -> anyhow::Result<Self> {
        anyhow::bail!("not built")
    }

    /// For a terminal command while no service runs: the lines and the write path, no servers.
    /// Samples are kept nowhere; writes are audited and budgeted as usual.
    pub async fn start_lines_only(_config: Config) -> anyhow::Result<Self> {
        anyhow::bail!("not built")
    }

    pub fn context(&self) -> &Context {
        &self.0
    }

    pub fn opcua_address(&self) -> Option<SocketAddr> {
        None
    }

    pub fn web_address(&self) -> Option<SocketAddr> {
        None
    }

    pub async fn stop(self) {}
}
