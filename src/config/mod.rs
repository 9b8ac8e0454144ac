//! From the text of a configuration to its checked form.

mod device;
mod endpoint;
mod files;
mod line;
mod models;
mod mqtt;
mod overrides;
mod pattern;
mod servers;
mod sharing;
mod sheets;
mod tables;
mod top;
mod types;
mod writable;

use std::path::Path;

pub use models::find as find_model;
pub use sheets::COLUMNS as SHEET_COLUMNS;
pub use types::*;

use crate::source::{self, Source};

pub const MAX_FILE_BYTES: u64 = 32_000_000;

/// Mistakes in a user's file, ready to print, each at its line and column.
#[derive(Debug)]
pub struct Mistakes(pub String);

impl std::fmt::Display for Mistakes {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Mistakes {}

pub fn load(path: &Path) -> Result<Config, Mistakes> {
    let text = source::read(path, MAX_FILE_BYTES).map_err(|cause| {
        let help = match path.try_exists() {
            Ok(false) => "\nhelp: name the file with --config; `jumo-gateway scan PORT` prints one",
            _ => "",
        };
        Mistakes(format!("error: {cause}{help}"))
    })?;
    parse(&text, path)
}

/// `path` names the text in messages, and relative paths start at its folder.
pub fn parse(text: &str, path: &Path) -> Result<Config, Mistakes> {
    let source = Source::new(path, text);
    let config = source.toml().and_then(|root| top::read(source.item(&root)));
    let warnings = source.verdict().map_err(Mistakes)?;
    let config = config.map(|config| Config { warnings, ..config });
    config.ok_or_else(|| Mistakes(format!("error: {} is not a configuration", path.display())))
}

#[cfg(test)]
mod tests;
