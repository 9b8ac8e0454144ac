//! The tags of `_gateway`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::brokers::Brokers;
use crate::config::Config;
use crate::north::Context;
use crate::tag::diagnostics::{self, bit, counter, gauge, text};
use crate::tag::{Device, Origin, TagTable, Timestamp};

/// States and problems are looked at this often; counts at the diagnostics' own pace.
const PERIOD: Duration = Duration::from_secs(1);
const NAME: &str = "_gateway";

pub struct Vitals {
    started: Timestamp,
    pub configuration_problem: Mutex<String>,
}

/// The device that is there already, unless the brokers have changed.
pub fn device(config: &Config, context: &Context) -> Arc<Device> {
    let brokers = config.mqtt.iter().map(|broker| &*broker.name);
    let tags = Arc::new(TagTable::new(diagnostics::gateway_tags(brokers)));
    let known = context
        .store
        .plant()
        .device(NAME)
        .filter(|known| known.tags == tags)
        .cloned();
    known.unwrap_or_else(|| Device::new(NAME, Origin::Gateway, tags))
}

impl Vitals {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            started: Timestamp::now(),
            configuration_problem: Mutex::default(),
        })
    }

    pub async fn watch(self: Arc<Self>, context: Context, brokers: Arc<Brokers>) {
        let mut counted: Option<(u64, Instant)> = None;
        loop {
            if let Some(device) = context.store.plant().device(NAME) {
                let is_fresh = |(id, at): (u64, Instant)| {
                    id == device.id && at.elapsed() < diagnostics::PERIOD
                };
                let with_counts = !counted.is_some_and(is_fresh);
                if with_counts {
                    counted = Some((device.id, Instant::now()));
                }
                self.sample(device, &context, &brokers, with_counts);
            }
            tokio::time::sleep(PERIOD).await;
        }
    }

    fn sample(
        &self,
        device: &Arc<Device>,
        context: &Context,
        brokers: &Brokers,
        with_counts: bool,
    ) {
        let plant = context.store.plant();
        let offline = plant
            .devices()
            .iter()
            .filter(|each| each.is_online() == Some(false));
        let journal = context.journal.status();
        let mut readings = vec![
            ("version".to_owned(), text(env!("CARGO_PKG_VERSION"))),
            ("started".into(), text(&self.started.to_string())),
            (
                "configuration/problem".into(),
                text(&self.configuration_problem.lock()),
            ),
            ("devices_offline".into(), counter(offline.count() as u64)),
            ("journal/problem".into(), text(&journal.problem)),
        ];
        if with_counts {
            readings.push((
                "journal/size".into(),
                gauge(journal.size_bytes as f64 / 1e6),
            ));
            readings.push(("journal/dropped".into(), counter(journal.dropped)));
        }
        for (name, status) in brokers.statuses() {
            readings.push((format!("mqtt/{name}/connected"), bit(status.connected)));
            readings.push((format!("mqtt/{name}/problem"), text(&status.problem)));
            if with_counts {
                readings.push((format!("mqtt/{name}/backlog"), counter(status.backlog)));
            }
        }
        diagnostics::publish(&context.store, device, Timestamp::now(), readings);
    }
}
