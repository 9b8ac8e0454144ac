//! Each device's table of tags. Devices that are set up alike share one.

use std::collections::HashMap;
use std::sync::Arc;

use super::overrides::{self, Rule};
use super::sheets::Sheets;
use super::{pattern, writable};
use crate::source::{Item, Section};
use crate::south::Model;
use crate::tag::{Cadence, TagSpec, TagTable, diagnostics};

#[derive(Default)]
pub struct Tables {
    /// Each model's tags before the site has had its say.
    plain: Vec<(Model, Vec<TagSpec>)>,
    /// By everything that went into them.
    made: HashMap<String, Arc<TagTable>>,
}

impl Tables {
    pub fn of(
        &mut self,
        device: &Section,
        name: &str,
        model: &Model,
        sheets: &Sheets,
    ) -> Arc<TagTable> {
        let kind = self.index_of(model);
        let plain = &self.plain[kind].1;
        // Later rules win: the configuration over the sheet, and in each a path over a glob.
        let own = device
            .entries("tags")
            .into_iter()
            .map(|entry| (entry.key(), entry));
        let rules: Vec<_> = [sheets.rows(device, name, plain), own.collect()]
            .into_iter()
            .flat_map(|mut entries| {
                entries.sort_by_key(|(path, _)| !pattern::is_glob(path));
                entries
            })
            .filter_map(|(path, item)| Rule::read(path, item))
            .collect();
        let heartbeat = device.read("heartbeat", overrides::heartbeat).flatten();
        let allowed = device.list("writable");

        let settings: Vec<_> = rules
            .iter()
            .map(|rule| (rule.pattern, &rule.overrides))
            .collect();
        let patterns: Vec<_> = allowed.iter().copied().map(Item::text).collect();
        let recipe = format!("{kind} {heartbeat:?} {patterns:?} {settings:?}");
        let make = || {
            let mut specs = plain.clone();
            let mut enabled = vec![true; specs.len()];
            for spec in &mut specs {
                if spec.cadence == Cadence::Process && !spec.is_action() {
                    spec.heartbeat = heartbeat;
                }
            }
            for rule in &rules {
                rule.apply(model.name(), &mut specs, &mut enabled);
            }
            for item in allowed {
                writable::allow(item, model, &mut specs, &enabled);
            }
            let kept = specs
                .into_iter()
                .zip(enabled)
                .filter(|(_, enabled)| *enabled);
            Arc::new(TagTable::new(kept.map(|(spec, _)| spec).collect()))
        };
        self.made.entry(recipe).or_insert_with(make).clone()
    }

    fn index_of(&mut self, model: &Model) -> usize {
        let is_same = |(known, _): &(Model, _)| match (known, model) {
            (Model::Modbus(known), Model::Modbus(profile)) => Arc::ptr_eq(known, profile),
            _ => known == model,
        };
        self.plain.iter().position(is_same).unwrap_or_else(|| {
            let tags = [model.tags(), diagnostics::device_tags()].concat();
            self.plain.push((model.clone(), tags));
            self.plain.len() - 1
        })
    }
}
