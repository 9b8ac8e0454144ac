//! The running publishers, and how they follow a change of configuration.

use futures_util::future::join_all;
use parking_lot::Mutex;

use crate::config::Mqtt;
use crate::north::Context;
use crate::north::mqtt::{Publisher, Status};

#[derive(Default)]
pub struct Brokers(Mutex<Vec<(Mqtt, Publisher)>>);

impl Brokers {
    pub async fn stop_all_but(&self, wanted: &[Mqtt]) {
        let unwanted = |(config, _): &mut (Mqtt, Publisher)| !wanted.contains(config);
        let leaving: Vec<_> = self.0.lock().extract_if(.., unwanted).collect();
        join_all(leaving.into_iter().map(|(_, publisher)| publisher.stop())).await;
    }

    pub fn start_missing(&self, wanted: &[Mqtt], context: &Context) {
        let mut running = self.0.lock();
        for config in wanted {
            if running.iter().all(|(known, _)| known != config) {
                running.push((
                    config.clone(),
                    Publisher::start(config.clone(), context.clone()),
                ));
            }
        }
    }

    pub fn statuses(&self) -> Vec<(String, Status)> {
        let running = self.0.lock();
        running
            .iter()
            .map(|(config, publisher)| (config.name.clone(), publisher.status()))
            .collect()
    }
}
