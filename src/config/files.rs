//! Keys that name a password, a certificate or a key.

use std::path::PathBuf;

use super::KeyPair;
use crate::source::{self, Item, Section};

const MAX_PASSWORD_BYTES: u64 = 16_000;

pub enum Password<'a> {
    Inline(Item<'a>),
    /// The key, and the file's one line.
    File(Item<'a>, String),
}

/// From `password` or `password_file`.
pub fn password<'a>(section: &Section<'a>) -> Option<Password<'a>> {
    let Some(item) = section.get("password_file") else {
        return section.get("password").map(Password::Inline);
    };
    section.forbid(
        &["password"],
        "doesn't go with `password_file`",
        "keep one of them",
    );
    let text = match source::read(&item.path()?, MAX_PASSWORD_BYTES) {
        Ok(text) => text,
        Err(cause) => return item.refuse(cause, ""),
    };
    let mut lines = text.lines().filter(|line| !line.trim().is_empty());
    match (lines.next(), lines.next()) {
        (Some(line), None) => Some(Password::File(item, line.trim().to_owned())),
        _ => item.refuse("this file must hold the password alone, on one line", ""),
    }
}

/// A file that is read later, by the part that uses it.
pub fn existing(item: Item) -> Option<PathBuf> {
    let path = item.path()?;
    if matches!(path.try_exists(), Ok(false)) {
        let help = "a relative path starts at the folder of this file";
        return item.refuse(format!("there is no file {}", path.display()), help);
    }
    Some(path)
}

pub fn key_pair(section: &Section) -> Option<KeyPair> {
    section.get("cert_file").or(section.get("key_file"))?;
    let cert_file = section
        .need("cert_file", "\"gateway.crt\"")
        .and_then(existing);
    let key_file = section
        .need("key_file", "\"gateway.key\"")
        .and_then(existing);
    Some(KeyPair {
        cert_file: cert_file?,
        key_file: key_file?,
    })
}
