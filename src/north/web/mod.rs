//! HTTP: the page, the JSON API, metrics, and the socket that the terminal commands use.

mod api;
mod connections;
mod control;
mod guard;
mod metrics;
mod page;
mod pattern;
mod repeats;
mod sessions;
pub mod status;
#[cfg(test)]
mod tests;
mod tls;
mod trend;

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Context as _;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Router, middleware};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::Context;
use crate::config;
use api::Failure;
use connections::Acceptor;
pub use control::Control;
pub use pattern::Pattern;

pub struct Server {
    address: SocketAddr,
    acceptor: Acceptor,
}

impl Server {
    pub async fn start(config: &config::Web, context: Context) -> anyhow::Result<Self> {
        let listener = TcpListener::bind(config.listen).await;
        let listener =
            listener.with_context(|| format!("the web page cannot listen on {}", config.listen))?;
        let address = listener.local_addr()?;
        let tls = config.tls.then(|| tls::acceptor(config, &context));
        let door = Door {
            open: config.open,
            loopback: address.ip().to_canonical().is_loopback(),
            tls: config.tls,
        };
        let routes = routes(App::new(context, door));
        let acceptor = Acceptor::on_network(listener, tls.transpose()?, routes);
        Ok(Self { address, acceptor })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub async fn stop(self) {
        self.acceptor.stop().await;
    }
}

/// How a server is reached, which decides who needs a login.
#[derive(Clone, Copy, Default)]
struct Door {
    open: bool,
    loopback: bool,
    tls: bool,
}

struct App {
    context: Context,
    door: Door,
    sessions: sessions::Sessions,
    repeats: repeats::Repeats,
    /// Walks over every tag. Apart from `disk`, so that a long trend holds up no live value.
    memory: Workers,
    disk: Workers,
}

type Shared = State<Arc<App>>;

impl App {
    fn new(context: Context, door: Door) -> Arc<Self> {
        Arc::new(Self {
            sessions: sessions::Sessions::new(&context.name, door.tls),
            repeats: repeats::Repeats::default(),
            context,
            door,
            memory: Workers::new(),
            disk: Workers::new(),
        })
    }
}

/// A small share of the blocking threads, which the write path needs too.
struct Workers(Arc<Semaphore>);

impl Workers {
    fn new() -> Self {
        Self(Arc::new(Semaphore::new(2)))
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Failure> {
        let stopping = || Failure::new(StatusCode::SERVICE_UNAVAILABLE, "the gateway is stopping");
        let permit = self.0.clone().acquire_owned().await;
        let permit = permit.map_err(|_| stopping())?;
        let done = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            work()
        });
        done.await.map_err(|_| stopping())
    }
}

fn routes(app: Arc<App>) -> Router {
    Router::new()
        .route("/", get(page::index).post(page::log_in))
        .route("/assets/{name}", get(page::asset))
        .route("/healthz", get(healthz))
        .route("/metrics", get(metrics::serve))
        .nest("/api/v1", api::routes())
        .fallback(async || Failure::new(StatusCode::NOT_FOUND, "there is nothing at this address"))
        .layer(middleware::from_fn_with_state(app.clone(), guard::guard))
        .with_state(app)
}

/// Needs no login, so it doesn't say what is stuck: the log and `status` do.
async fn healthz(State(app): Shared) -> (StatusCode, &'static str) {
    match (app.context.stuck)() {
        None => (StatusCode::OK, "ok\n"),
        Some(_) => (StatusCode::SERVICE_UNAVAILABLE, "stuck\n"),
    }
}
