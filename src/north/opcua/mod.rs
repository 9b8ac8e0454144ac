//! The OPC UA server.
//!
//! The `opcua` crate gives the types, their encoding, the cryptography and the standard nodes.
//! Connections, sessions and subscriptions are ours, because its server can't limit or close
//! connections, hides a write's time-out and a login's origin, and panics on damaged messages.

mod certificate;
mod endpoints;
mod events;
mod identity;
mod limits;
mod login;
mod notices;
mod services;
mod sessions;
mod space;
mod subscriptions;
mod transport;
pub mod trust;
mod turns;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context as _;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::{Notify, Semaphore};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::Context;
use crate::config;
use identity::Identity;
use notices::Notices;
use sessions::Sessions;
use space::{Model, Space};
use subscriptions::{Hub, Inbox};
use turns::Turns;

pub use identity::own_certificate;
pub use space::export_nodeset;

/// How long the start waits for a new key. Clients that come sooner than the key are kept waiting.
const KEY_GRACE: Duration = Duration::from_millis(500);

pub struct Server {
    address: SocketAddr,
    stopping: CancellationToken,
    task: JoinHandle<()>,
}

/// What all connections share.
struct Shared {
    context: Context,
    config: config::Opcua,
    identity: Identity,
    model: Model,
    state: Mutex<State>,
    /// A subscription's next turn may have moved.
    rescheduled: Notify,
    /// For the private key, which takes milliseconds each time.
    key_turns: Turns,
    /// For storing a certificate that waits.
    listing_turns: Turns,
    browse_turns: Turns,
    history_turns: Turns,
    /// Places for writes under way. Those who may only read have their own, to crowd nobody out.
    write_places: Arc<Semaphore>,
    refusal_places: Arc<Semaphore>,
    notices: Notices,
}

struct State {
    sessions: Sessions,
    hub: Hub,
}

impl Server {
    pub async fn start(config: &config::Opcua, context: Context) -> anyhow::Result<Self> {
        let listener = TcpListener::bind(config.listen)
            .await
            .with_context(|| format!("OPC UA cannot listen on {}", config.listen))?;
        let address = listener.local_addr()?;
        let stored = Identity::load(config, &context.state_dir)?;
        let grace = stored.as_ref().map_or(KEY_GRACE, |_| Duration::MAX);
        let (config, stopping) = (config.clone(), CancellationToken::new());
        let (report, ready) = tokio::sync::oneshot::channel();
        let stop = stopping.clone();
        let task = tokio::spawn(async move {
            let preparing = tokio::task::spawn_blocking(|| Shared::new(config, context, stored));
            let Some(Ok(prepared)) = stop.run_until_cancelled(preparing).await else {
                return;
            };
            match prepared {
                Ok(shared) => {
                    tracing::info!("OPC UA server listening on opc.tcp://{address}");
                    report.send(Ok(())).ok();
                    let publishing = tokio::spawn(subscriptions::pump(shared.clone()));
                    transport::serve(listener, shared, stop).await;
                    publishing.abort();
                }
                Err(error) => {
                    if let Err(Err(error)) = report.send(Err(error)) {
                        tracing::error!("the OPC UA server cannot start: {error:#}");
                    }
                }
            }
        });
        if let Ok(Ok(prepared)) = tokio::time::timeout(grace, ready).await {
            prepared?;
        }
        Ok(Self {
            address,
            stopping,
            task,
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub async fn stop(self) {
        self.stopping.cancel();
        self.task.await.ok();
    }
}

impl Shared {
    /// Blocks, for seconds if it has to make a key.
    fn new(
        config: config::Opcua,
        context: Context,
        stored: Option<Identity>,
    ) -> anyhow::Result<Arc<Self>> {
        let identity = match stored {
            Some(identity) => identity,
            None => Identity::make(&config, &context.name, &context.state_dir)?,
        };
        identity.warn_of_mismatches(&config, &context.state_dir);
        let inbox = Arc::new(Inbox::default());
        context.store.listen(inbox.clone());
        Ok(Arc::new(Self {
            model: Model::load(&identity.application_uri)?,
            state: Mutex::new(State {
                sessions: Sessions::default(),
                hub: Hub::new(inbox),
            }),
            rescheduled: Notify::new(),
            key_turns: Turns::new(1),
            listing_turns: Turns::new(1),
            browse_turns: Turns::new(limits::BROWSERS),
            history_turns: Turns::new(limits::HISTORY_READERS),
            write_places: Arc::new(Semaphore::new(limits::WRITES_UNDER_WAY)),
            refusal_places: Arc::new(Semaphore::new(limits::WRITES_UNDER_WAY)),
            notices: Notices::default(),
            identity,
            context,
            config,
        }))
    }

    fn space(&self) -> Space<'_> {
        Space::new(&self.model, self.context.store.plant())
    }
}

#[cfg(test)]
mod tests;
