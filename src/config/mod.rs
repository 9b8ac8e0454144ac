//! From the text of a configuration to its checked form.

mod types;

use std::path::Path;

pub use types::*;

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
    parse("", path)
}

/// `path` names the text in messages, and relative paths start at its folder.
pub fn parse(_text: &str, _path: &Path) -> Result<Config, Mistakes> {
    Err(Mistakes(String::new()))
}
