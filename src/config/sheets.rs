//! `tags_csv`. Each file is read once, since one may hold the rows of a whole plant.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;

use super::{overrides, pattern};
use crate::source::sheet::Columns;
use crate::source::{self, Item, Node, Section, Source};
use crate::tag::TagSpec;

const MAX_FILE_BYTES: u64 = 100_000_000;

pub const COLUMNS: Columns = Columns {
    name: "tag",
    keys: overrides::KEYS,
    ignored: &["type", "access", "summary", "node_id", "topic", "comment"],
};

pub struct Sheets<'a>(HashMap<PathBuf, Option<Sheet<'a>>>);

struct Sheet<'a> {
    /// The first key that names the file.
    named_at: Item<'a>,
    source: Source,
    /// Rows that start with a device's name, by that name in lower case.
    named: HashMap<String, Vec<Node>>,
    /// Rows for every device that uses the file.
    common: Vec<Node>,
}

impl<'a> Sheets<'a> {
    /// `names` are those of all devices, in lower case.
    pub fn read(devices: &[Section<'a>], names: &HashSet<String>) -> Self {
        let mut sheets = HashMap::new();
        for item in devices.iter().filter_map(|device| device.get("tags_csv")) {
            if let Some(path) = item.path() {
                sheets
                    .entry(path)
                    .or_insert_with_key(|path| Sheet::read(item, path, names));
            }
        }
        Self(sheets)
    }

    /// A device's rows, each with its path or glob.
    pub fn rows(&self, device: &Section, name: &str, specs: &[TagSpec]) -> Vec<(&str, Item<'_>)> {
        let path = device.read("tags_csv", Item::path);
        let Some(sheet) = path.and_then(|path| self.0.get(&path)?.as_ref()) else {
            return Vec::new();
        };
        let is_tag = |path: &str| specs.iter().any(|spec| pattern::matches(path, &spec.path));
        let mut rows: Vec<_> = sheet
            .items(&sheet.common)
            .map(|row| (row.key(), row))
            .collect();
        // A device may be named like a folder of tags, such as `controller1`.
        let folders: HashSet<_> = specs
            .iter()
            .filter_map(|spec| spec.path.split_once('/'))
            .map(|(top, _)| top)
            .collect();
        let mut folders: Vec<_> = folders.into_iter().collect();
        folders.sort_unstable();
        for nodes in folders
            .into_iter()
            .filter_map(|folder| sheet.named.get(&folder.to_ascii_lowercase()))
        {
            rows.extend(
                sheet
                    .items(nodes)
                    .map(|row| (row.key(), row))
                    .filter(|(path, _)| is_tag(path)),
            );
        }
        for row in sheet
            .named
            .get(&name.to_ascii_lowercase())
            .into_iter()
            .flat_map(|nodes| sheet.items(nodes))
        {
            if let Some((_, path)) = row.key().split_once('/')
                && (is_tag(path) || !is_tag(row.key()))
            {
                rows.push((path, row));
            }
        }
        if rows.is_empty() {
            let at = device.place("tags_csv");
            at.warn(format!("this file has no row for `{name}`"));
        }
        rows
    }

    /// Passes each file's mistakes on to the configuration's.
    pub fn report(&self) {
        for sheet in self.0.values().flatten() {
            if let Err(mistakes) = sheet.source.verdict() {
                sheet.named_at.adopt(mistakes);
            }
        }
    }
}

impl<'a> Sheet<'a> {
    fn read(named_at: Item<'a>, path: &std::path::Path, names: &HashSet<String>) -> Option<Self> {
        let source = match source::read(path, MAX_FILE_BYTES) {
            Ok(text) => Source::new(path, &text),
            Err(cause) => {
                return named_at
                    .refuse(cause, "`jumo-gateway tags --csv` prints one to start from");
            }
        };
        let (mut named, mut common) = (HashMap::<_, Vec<_>>::new(), Vec::new());
        let mut seen = super::top::Unique::new();
        let rows = source.sheet(&COLUMNS);
        for row in rows
            .iter()
            .map(|node| source.item(node))
            .take_while(|_| !source.is_full())
        {
            let message = || format!("two rows are for `{}`", row.key());
            seen.claim(row.key().to_ascii_lowercase(), row, message, "");
        }
        for node in rows {
            let top = source
                .item(&node)
                .key()
                .split_once('/')
                .map(|(top, _)| top.to_ascii_lowercase());
            match top {
                // The tags of the lines and the gateway are listed too, but can't be set up.
                Some(top) if top == "_line" || top == "_gateway" => {}
                Some(top) if names.contains(&top) => named.entry(top).or_default().push(node),
                _ => common.push(node),
            }
        }
        Some(Self {
            named_at,
            source,
            named,
            common,
        })
    }

    fn items<'b>(&'b self, nodes: &'b [Node]) -> impl Iterator<Item = Item<'b>> {
        let wanted = nodes.iter().take_while(|_| !self.source.is_full());
        wanted.map(|node| self.source.item(node))
    }
}
