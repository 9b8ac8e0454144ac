//! The certificates of OPC UA clients: those that are trusted, and those that wait.

use std::path::Path;

use serde::Serialize;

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

pub fn list(_state_dir: &Path) -> anyhow::Result<Vec<Client>> {
    Ok(Vec::new())
}

/// `id` may be any start of an id that fits only one.
pub fn trust(_state_dir: &Path, id: &str) -> anyhow::Result<Client> {
    anyhow::bail!("no certificate {id}")
}

pub fn revoke(_state_dir: &Path, id: &str) -> anyhow::Result<Client> {
    anyhow::bail!("no certificate {id}")
}
