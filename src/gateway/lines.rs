//! The running lines, and how they follow a change of configuration.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Context;
use parking_lot::Mutex;

use crate::config::Config;
use crate::south::line::{Line, LineSettings, Pulse};
use crate::south::{self, DeviceSettings, Lockouts};
use crate::tag::{Device, Origin, Store, TagTable, diagnostics};

struct Wired {
    settings: LineSettings,
    devices: Vec<(DeviceSettings, Arc<Device>)>,
    diagnostics: Arc<Device>,
    running: Option<Line>,
}

impl Wired {
    fn is_as(&self, line: &LineSettings, config: &Config) -> bool {
        let devices = self.devices.iter().map(|(settings, _)| settings);
        self.settings == *line && devices.eq(config.devices_on(&line.name))
    }
}

/// Can be asked from any thread whether a line has stopped going round.
#[derive(Clone, Default)]
pub struct Pulses(Arc<Mutex<Vec<(String, Pulse)>>>);

impl Pulses {
    pub fn stuck(&self, now: Instant) -> Option<String> {
        let pulses = self.0.lock();
        let (name, _) = pulses.iter().find(|(_, pulse)| pulse.has_stopped(now))?;
        Some(format!("line {name} is stuck"))
    }
}

pub struct Lines {
    store: Arc<Store>,
    wired: Vec<Wired>,
    lockouts: Lockouts,
    pub pulses: Pulses,
}

impl Lines {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            store,
            wired: Vec::new(),
            lockouts: Lockouts::default(),
            pulses: Pulses::default(),
        }
    }

    /// Stops the lines that changed, and gives the plant's devices. `start` then runs the rest.
    pub async fn rewire(&mut self, config: &Config) -> Vec<Arc<Device>> {
        let stays = |old: &Wired| config.lines.iter().any(|line| old.is_as(line, config));
        let (mut kept, mut changed): (Vec<_>, Vec<_>) = self.wired.drain(..).partition(stays);
        stop(
            changed
                .iter_mut()
                .filter_map(|old| old.running.take())
                .collect(),
        )
        .await;

        let line_tags = Arc::new(TagTable::new(diagnostics::line_tags()));
        for line in &config.lines {
            let same = |old: &Wired| old.settings.name == line.name;
            self.wired.push(match kept.iter().position(same) {
                Some(index) => kept.swap_remove(index),
                None => wire(
                    line,
                    config,
                    changed.iter().find(|old| same(old)),
                    &line_tags,
                ),
            });
        }

        let instruments = self.wired.iter().flat_map(|wired| &wired.devices);
        let by_name: HashMap<_, _> = instruments
            .map(|(settings, device)| (&settings.name, device))
            .collect();
        let in_order = config
            .devices
            .iter()
            .filter_map(|settings| by_name.get(&settings.name).copied());
        in_order
            .chain(self.wired.iter().map(|wired| &wired.diagnostics))
            .cloned()
            .collect()
    }

    pub fn start(&mut self) -> anyhow::Result<()> {
        for wired in self
            .wired
            .iter_mut()
            .filter(|wired| wired.running.is_none())
        {
            let drivers =
                south::drivers(&wired.settings, &wired.devices, &self.store, &self.lockouts);
            let (settings, device) = (wired.settings.clone(), wired.diagnostics.clone());
            let line = Line::start(settings, drivers, device, self.store.clone());
            wired.running =
                Some(line.with_context(|| format!("cannot start line {}", wired.settings.name))?);
        }
        let pulse =
            |wired: &Wired| Some((wired.settings.name.clone(), wired.running.as_ref()?.pulse()));
        *self.pulses.0.lock() = self.wired.iter().filter_map(pulse).collect();
        Ok(())
    }

    pub async fn stop(&mut self) {
        stop(
            self.wired
                .drain(..)
                .filter_map(|wired| wired.running)
                .collect(),
        )
        .await;
    }
}

/// A device that is as it was keeps its values while its line restarts for a neighbour's sake.
fn wire(line: &LineSettings, config: &Config, old: Option<&Wired>, tags: &Arc<TagTable>) -> Wired {
    let old = old.filter(|old| old.settings == *line);
    let device = |settings: &DeviceSettings| {
        let same = old.and_then(|old| old.devices.iter().find(|(known, _)| known == settings));
        same.cloned()
            .unwrap_or_else(|| (settings.clone(), settings.device()))
    };
    let fresh_diagnostics = || {
        let origin = Origin::Line {
            name: line.name.as_str().into(),
            port: line.port.to_string().into(),
        };
        Device::new(&format!("_line/{}", line.name), origin, tags.clone())
    };
    Wired {
        settings: line.clone(),
        devices: config.devices_on(&line.name).map(device).collect(),
        diagnostics: old.map_or_else(fresh_diagnostics, |old| old.diagnostics.clone()),
        running: None,
    }
}

async fn stop(lines: Vec<Line>) {
    lines.iter().for_each(Line::ask_to_stop);
    let stopped = tokio::task::spawn_blocking(|| lines.into_iter().for_each(Line::stop));
    stopped.await.ok();
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test]
    async fn a_line_that_has_not_gone_round_for_a_minute_is_stuck_but_a_missing_port_is_not() {
        let folder = tempfile::tempdir().unwrap();
        let text = "[gateway]\nname = \"g\"\n[[line]]\nname = \"bus\"\nport = \"missing\"";
        let config = crate::config::parse(text, &folder.path().join("gateway.toml")).unwrap();
        let mut lines = Lines::new(Store::new(1));
        lines.rewire(&config).await;
        lines.start().unwrap();
        assert_eq!(lines.pulses.stuck(Instant::now()), None);

        lines.stop().await;
        let later = Instant::now() + Duration::from_secs(61);
        assert_eq!(lines.pulses.stuck(later).unwrap(), "line bus is stuck");
    }
}
