//! A device's model: built in, or from a profile file that is read once.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::source::{self, Item, Section, did_you_mean, fold};
use crate::south::Model;
use crate::south::modbus::profile;

#[derive(Default)]
pub struct Models {
    /// `None` for a file with mistakes.
    files: HashMap<PathBuf, Option<Model>>,
}

/// A built-in model by its name in any spelling. The error is the likely fix.
pub fn find(name: &str) -> Result<Model, String> {
    let folded = fold(name);
    let wanted = folded.strip_prefix("jumo").unwrap_or(&folded);
    let found = Model::builtin_names().find(|each| fold(each) == wanted);
    found
        .and_then(Model::builtin)
        .ok_or_else(|| did_you_mean(name, Model::builtin_names()))
}

impl Models {
    pub fn of(&mut self, device: &Section) -> Option<Model> {
        if let Some(item) = device.get("profile") {
            device.forbid(&["model"], "doesn't go with `profile`", "keep one of them");
            let entry = self.files.entry(item.path()?);
            return entry.or_insert_with_key(|path| own(item, path)).clone();
        }
        let item = device.need("model", "\"logoscreen-500\"")?;
        let name = item.text()?;
        let help = match find(name) {
            Ok(model) => return Some(model),
            Err(_) if name.ends_with(".toml") => {
                "a file is named with `profile`, not `model`".into()
            }
            Err(help) => help,
        };
        item.refuse(format!("unknown model `{name}`"), help)
    }
}

fn own(item: Item, path: &Path) -> Option<Model> {
    let text = match source::read(path, profile::MAX_FILE_BYTES) {
        Ok(text) => text,
        Err(cause) => {
            return item.refuse(
                cause,
                "`jumo-gateway profile show MODEL` prints one to start from",
            );
        }
    };
    let read = profile::parse(&text, path).map_err(|mistakes| item.adopt(mistakes));
    Some(Model::Modbus(Arc::new(read.ok()?.profile)))
}
