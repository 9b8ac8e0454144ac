//! The connection to one broker.
//!
//! The journal is the only queue: a [`session`] reads on from the broker's cursor, a [`format`]
//! turns samples into messages, and the cursor moves as the broker acknowledges them.

mod commands;
mod described;
mod echo;
mod format;
mod health;
mod json;
mod link;
mod rate;
mod scribe;
mod session;
mod sparkplug;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Handle, Runtime};
use tokio_util::sync::CancellationToken;

use super::Context;
use crate::config::{self, MqttFormat};
use crate::journal::Journal;
use commands::Commands;
use format::Format;
use health::Health;
use scribe::Scribe;
use session::{End, Session};

const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
const STOP_WITHIN: Duration = Duration::from_secs(5);

pub struct Publisher {
    health: Arc<Health>,
    journal: Arc<Journal>,
    stop: CancellationToken,
    ended: CancellationToken,
}

#[derive(Debug, Clone, Default)]
pub struct Status {
    pub connected: bool,
    pub backlog: u64,
    /// Empty when all is well.
    pub problem: String,
}

impl Publisher {
    /// Returns at once and connects by itself. Whatever goes wrong is a `problem`, and is retried.
    pub fn start(config: config::Mqtt, context: Context) -> Self {
        let health = Arc::new(Health::new(&config.name));
        let publisher = Self {
            health: health.clone(),
            journal: context.journal.clone(),
            stop: CancellationToken::new(),
            ended: CancellationToken::new(),
        };
        let (stop, ending) = (publisher.stop.clone(), publisher.ended.clone().drop_guard());
        let gateway = Handle::current();
        let started = on_own_thread(async move {
            run(config, context, gateway, health, stop).await;
            drop(ending);
        });
        if let Err(error) = started {
            let problem = format!("cannot start: {error}");
            publisher.health.report(false, &problem, Instant::now());
        }
        publisher
    }

    pub fn status(&self) -> Status {
        let backlog = self.journal.backlog(&self.health.broker);
        Status {
            backlog,
            ..self.health.status()
        }
    }

    /// Delivers what it can in a moment, and says goodbye.
    pub async fn stop(self) {
        self.stop.cancel();
        tokio::time::timeout(STOP_WITHIN, self.ended.cancelled())
            .await
            .ok();
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}

/// A sample then wakes one thread and not a pool, and never queues behind a server's work.
fn on_own_thread(work: impl Future<Output = ()> + Send + 'static) -> io::Result<()> {
    let (hand_over, handed) = std::sync::mpsc::sync_channel::<Runtime>(1);
    std::thread::Builder::new()
        .name("mqtt".into())
        .spawn(move || {
            if let Ok(runtime) = handed.recv() {
                runtime.block_on(work);
                runtime.shutdown_background();
            }
        })?;
    // Made only now, since a runtime may not be dropped in a task, as a failed spawn would do.
    hand_over
        .send(Builder::new_current_thread().enable_all().build()?)
        .ok();
    Ok(())
}

async fn run(
    config: config::Mqtt,
    context: Context,
    gateway: Handle,
    health: Arc<Health>,
    stop: CancellationToken,
) {
    let scribe = Scribe::start(&context.state_dir, &config.name);
    let loaded = async {
        let format: Box<dyn Format> = match config.format {
            MqttFormat::Sparkplug => {
                Box::new(sparkplug::Sparkplug::load(&config, &context, &scribe).await?)
            }
            _ => Box::new(json::Json::load(&config, &scribe).await?),
        };
        anyhow::Ok((
            format,
            Commands::load(&config, &context, gateway, &scribe).await?,
        ))
    };
    let (mut format, mut commands) = match loaded.await {
        Ok(loaded) => loaded,
        Err(error) => return health.report(false, &format!("{error:#}"), Instant::now()),
    };
    let mut pause = FIRST_PAUSE;
    // What is made while a connection is being set up has met no outage, and is not backlog.
    let mut live_from = context.journal.first_seq();
    loop {
        let session = Session {
            config: &config,
            journal: &context.journal,
            format: &mut *format,
            commands: &mut commands,
            health: &health,
            stop: &stop,
        };
        let end = session.run(live_from).await;
        if health.is_steady(Instant::now()) {
            pause = FIRST_PAUSE;
        }
        match end {
            End::Stopped => break,
            End::Again => health.report(false, "", Instant::now()),
            End::Failed(problem) => health.report(false, &problem, Instant::now()),
        }
        let rest = tokio::time::sleep(jittered(pause));
        if stop.run_until_cancelled(rest).await.is_none() {
            break;
        }
        pause = LONGEST_PAUSE.min(pause * 2);
        live_from = context.journal.next_seq();
    }
    scribe.settle().await;
}

/// So that a fleet of gateways does not come back to a restarted broker at one instant.
fn jittered(pause: Duration) -> Duration {
    pause.mul_f64(0.5 + fastrand::f64() / 2.0)
}
