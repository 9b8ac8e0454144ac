//! An MQTT broker in the process, for `demo` and the tests. It keeps everything in memory.

use std::net::SocketAddr;
use std::num::NonZeroU16;

use anyhow::Context;
use rmqtt::context::ServerContext;
use rmqtt::net::Builder;
use rmqtt::server::MqttServer;
use tokio::runtime::{self, Runtime};

/// For each subscriber: room for every retained value of a plant at once.
const QUEUED_MESSAGES: usize = 100_000;
const IN_FLIGHT: NonZeroU16 = NonZeroU16::MIN.saturating_add(255);

pub struct Broker {
    address: SocketAddr,
    /// The library's tasks can be ended only with their runtime.
    runtime: Option<Runtime>,
}

impl Broker {
    /// Port 0 picks a free one. It runs until it is dropped.
    pub async fn start(listen: SocketAddr) -> anyhow::Result<Self> {
        let runtime = runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("broker")
            .enable_all()
            .build()?;
        let started = runtime.spawn(serve(listen));
        let mut broker = Self {
            address: listen,
            runtime: Some(runtime),
        };
        broker.address = started.await??;
        Ok(broker)
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

async fn serve(listen: SocketAddr) -> anyhow::Result<SocketAddr> {
    let listener = Builder::new()
        .laddr(listen)
        .reuseaddr(Some(true))
        .nodelay(true)
        .max_inflight(IN_FLIGHT)
        .max_mqueue_len(QUEUED_MESSAGES)
        .bind()
        .and_then(|listener| listener.tcp())
        .with_context(|| format!("the MQTT broker cannot listen on {listen}"))?;
    let address = listener.local_addr()?;
    let context = ServerContext::new()
        // It would turn clients away whenever the machine is loaded.
        .busy_check_enable(false)
        .task_exec_workers(8)
        .plugins_config_map_add("rmqtt-retainer", "retained_message_ttl = \"0s\"")
        .build()
        .await;
    rmqtt_retainer::register(&context, true, false).await?;
    let server = MqttServer::new(context).listener_by_id(listener, address.port());
    tokio::spawn(server.build().run());
    Ok(address)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_port_in_use_is_named() {
        let first = Broker::start(([127, 0, 0, 1], 0).into()).await.unwrap();
        let error = Broker::start(first.address()).await.err().unwrap();
        let message = format!("{error:#}");
        assert!(message.contains(&first.address().to_string()), "{message}");
        assert!(message.contains("in use"), "{message}");
    }
}
