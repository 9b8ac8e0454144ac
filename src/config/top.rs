//! The file as a whole, and its small sections.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::Duration;

use super::{Config, Storage, device, line, mqtt, servers};
use crate::source::{Item, Section};

pub const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const KEYS: &[&str] = &[
    "gateway", "line", "device", "opcua", "mqtt", "storage", "web", "user",
];
const DEFAULT_STATE_DIR: &str = "/var/lib/jumo-gateway";
const DEFAULT_STORAGE: Storage = Storage {
    history: DAY.saturating_mul(7),
    max_size: 1_000_000_000,
    flush: Duration::from_secs(1),
};
const MIN_JOURNAL_BYTES: u64 = 1_000_000;
const MAX_JOURNAL_BYTES: u64 = 100_000_000_000_000;

pub fn read(root: Item) -> Option<Config> {
    let top = root.section(KEYS)?;
    if top.get("gateway").is_none() {
        let help = "start the file with [gateway] and, below it, name = \"plant1\"";
        root.mistake("the [gateway] section is missing", help);
    }
    let gateway = top.read("gateway", |item| item.section(&["name", "state_dir"]));
    let name = gateway
        .as_ref()
        .and_then(|section| section.need("name", "\"plant1\"")?.name());
    let name = name.unwrap_or_default();
    let state_dir = gateway.and_then(|section| section.read("state_dir", Item::path));
    let lines = line::read_all(&top);
    let devices = device::read_all(&top, &lines);
    let users = servers::users(&top);
    let opcua = top.read("opcua", |item| servers::opcua(item, &users));
    let web = top.read("web", |item| servers::web(item, &users, opcua.as_ref()));
    Some(Config {
        name: name.to_owned(),
        state_dir: state_dir.unwrap_or(DEFAULT_STATE_DIR.into()),
        lines: lines.into_iter().filter_map(|line| line.settings).collect(),
        devices,
        opcua,
        mqtt: mqtt::read_all(&top, name),
        storage: top.read("storage", storage).unwrap_or(DEFAULT_STORAGE),
        web,
        users,
        warnings: Vec::new(),
    })
}

fn storage(item: Item) -> Option<Storage> {
    let section = item.section(&["history", "max_size", "flush"])?;
    let time = |key, range| section.read(key, |item| item.duration(range));
    let max_size = section.read("max_size", |item| match item.size()? {
        size @ MIN_JOURNAL_BYTES..=MAX_JOURNAL_BYTES => Some(size),
        _ => item.must_be("from 1MB to 100TB", ""),
    });
    Some(Storage {
        history: time("history", Duration::ZERO..=DAY * 36_500).unwrap_or(DEFAULT_STORAGE.history),
        max_size: max_size.unwrap_or(DEFAULT_STORAGE.max_size),
        flush: time("flush", Duration::from_millis(10)..=DAY / 24).unwrap_or(DEFAULT_STORAGE.flush),
    })
}

/// The sections of a kind that may repeat, up to `limit` of them.
pub fn sections<'a>(
    top: &Section<'a>,
    kind: &str,
    keys: &[&'static str],
    limit: usize,
) -> Vec<Section<'a>> {
    let items = top.list(kind);
    if let Some(extra) = items.get(limit) {
        extra.mistake(
            format!("a gateway has at most {limit} [[{kind}]] sections"),
            "",
        );
    }
    items
        .into_iter()
        .take(limit)
        .filter_map(|item| item.section(keys))
        .collect()
}

/// What no two sections may share, with the place that had it first.
pub struct Unique<'a, K>(HashMap<K, Item<'a>>);

impl<'a, K: Hash + Eq> Unique<'a, K> {
    pub fn new() -> Self {
        Self(HashMap::new())
    }

    /// `None` if it was taken. `fix` follows the first one's line number.
    pub fn claim(
        &mut self,
        key: K,
        at: Item<'a>,
        message: impl FnOnce() -> String,
        fix: &str,
    ) -> Option<()> {
        if let Some(first) = self.0.get(&key) {
            return at.refuse(
                message(),
                format!("the other is at line {}{fix}", first.line()),
            );
        }
        self.0.insert(key, at);
        Some(())
    }
}
