//! A Modbus model as data: the checked form of a profile file.

mod types;

use std::sync::Arc;

pub use types::*;

pub fn builtin_names() -> impl Iterator<Item = &'static str> {
    std::iter::empty()
}

/// Parsed on first use, then shared.
pub fn builtin(_name: &str) -> Option<Arc<Profile>> {
    None
}
