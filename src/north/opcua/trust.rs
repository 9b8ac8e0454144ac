//! The certificates of OPC UA clients: those that are trusted, and those that wait.
//!
//! Each is a file `<id>.der` in `opcua/trusted` or `opcua/pending`. The server keeps no copy, so
//! a change by another process takes effect at once.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use serde::Serialize;

use super::certificate::Certificate;
use super::limits;
use crate::files;
use crate::tag::Timestamp;

#[derive(Debug, Clone, Serialize)]
pub struct Client {
    /// The certificate's SHA-1 thumbprint, in hexadecimal.
    pub id: String,
    pub trusted: bool,
    pub subject: String,
    pub application_uri: Option<String>,
    pub expires: Timestamp,
}

impl Client {
    pub(super) fn of(certificate: &Certificate, trusted: bool) -> Self {
        Self {
            id: certificate.id(),
            trusted,
            subject: certificate.subject.clone(),
            application_uri: certificate.application_uri.clone(),
            expires: certificate.expires,
        }
    }
}

pub(super) fn folder(state_dir: &Path) -> PathBuf {
    state_dir.join("opcua")
}

fn shelf(state_dir: &Path, trusted: bool) -> PathBuf {
    folder(state_dir).join(if trusted { "trusted" } else { "pending" })
}

fn file(state_dir: &Path, trusted: bool, id: &str) -> PathBuf {
    shelf(state_dir, trusted).join(format!("{id}.der"))
}

/// Those that wait come first.
pub fn list(state_dir: &Path) -> anyhow::Result<Vec<Client>> {
    let mut clients = Vec::new();
    for trusted in [false, true] {
        let shelf = shelf(state_dir, trusted);
        for path in files_in(&shelf).with_context(|| format!("cannot read {shelf:?}"))? {
            let Ok(Ok(certificate)) = fs::read(&path).map(|der| Certificate::from_der(&der)) else {
                continue;
            };
            let is_in_place = path == file(state_dir, trusted, &certificate.id());
            if is_in_place && trusted == is_trusted(state_dir, &certificate) {
                clients.push(Client::of(&certificate, trusted));
            }
        }
    }
    clients.sort_by(|a, b| (a.trusted, &a.subject, &a.id).cmp(&(b.trusted, &b.subject, &b.id)));
    Ok(clients)
}

/// `id` may be any start of an id that fits only one.
pub fn trust(state_dir: &Path, id: &str) -> anyhow::Result<Client> {
    shift(state_dir, id, true)
}

/// The certificate waits again, and its connections close within a second.
pub fn revoke(state_dir: &Path, id: &str) -> anyhow::Result<Client> {
    shift(state_dir, id, false)
}

/// Trusts a certificate in PEM or DER, whose client need never have connected.
pub fn import(state_dir: &Path, bytes: &[u8]) -> anyhow::Result<Client> {
    let certificate = Certificate::from_file(bytes)?;
    let path = file(state_dir, true, &certificate.id());
    put(state_dir, true, &certificate).with_context(|| format!("cannot write {path:?}"))?;
    fs::remove_file(file(state_dir, false, &certificate.id())).ok();
    Ok(Client::of(&certificate, true))
}

pub(super) fn is_trusted(state_dir: &Path, certificate: &Certificate) -> bool {
    fs::read(file(state_dir, true, &certificate.id())).is_ok_and(|der| der == certificate.der)
}

/// Lets an unknown certificate wait. Past the limit the oldest go, and return if they try again.
pub(super) fn keep_pending(state_dir: &Path, certificate: &Certificate) -> io::Result<()> {
    let path = file(state_dir, false, &certificate.id());
    if fs::read(path).is_ok_and(|der| der == certificate.der) {
        return Ok(());
    }
    let mut waiting = files_in(&shelf(state_dir, false))?;
    waiting.sort_by_cached_key(|path| fs::metadata(path).and_then(|file| file.modified()).ok());
    for old in waiting.iter().rev().skip(limits::PENDING_CERTIFICATES - 1) {
        fs::remove_file(old).ok();
    }
    put(state_dir, false, certificate)
}

fn shift(state_dir: &Path, id: &str, trusted: bool) -> anyhow::Result<Client> {
    // Clients show thumbprints in capitals, some with colons or spaces.
    let start = id.replace([':', ' '], "").to_ascii_lowercase();
    let mut found = list(state_dir)?;
    found.retain(|client| !start.is_empty() && client.id.starts_with(&start));
    let client = match found.as_slice() {
        [client] => client.clone(),
        [] => bail!("no certificate's id starts with {id:?}; `cert list` shows them"),
        many => bail!("{} ids start with {id:?}; give more of it", many.len()),
    };
    if client.trusted != trusted {
        let [from, to] = [!trusted, trusted].map(|side| file(state_dir, side, &client.id));
        make_shelf(state_dir, trusted)
            .and_then(|()| fs::rename(&from, &to))
            .and_then(|()| File::open(shelf(state_dir, true))?.sync_all())
            .with_context(|| format!("cannot move {from:?} to {to:?}"))?;
    }
    Ok(Client { trusted, ..client })
}

fn files_in(shelf: &Path) -> io::Result<Vec<PathBuf>> {
    match fs::read_dir(shelf) {
        Err(error) if files::is_absent(&error) => Ok(Vec::new()),
        entries => entries?.map(|entry| Ok(entry?.path())).collect(),
    }
}

fn make_shelf(state_dir: &Path, trusted: bool) -> io::Result<()> {
    for path in [folder(state_dir), shelf(state_dir, trusted)] {
        if !path.exists() {
            fs::create_dir_all(&path)?;
            files::inherit_owner(&path);
        }
    }
    Ok(())
}

fn put(state_dir: &Path, trusted: bool, certificate: &Certificate) -> io::Result<()> {
    make_shelf(state_dir, trusted)?;
    files::replace(
        &file(state_dir, trusted, &certificate.id()),
        &certificate.der,
    )
}
