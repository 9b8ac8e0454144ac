//! A checked configuration: defaults filled in, paths absolute, names unique.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use crate::south::DeviceSettings;
use crate::south::line::LineSettings;

#[derive(Debug, Clone, PartialEq)]
pub struct Config {
    pub name: String,
    pub state_dir: PathBuf,
    pub lines: Vec<LineSettings>,
    pub devices: Vec<DeviceSettings>,
    pub opcua: Option<Opcua>,
    pub mqtt: Vec<Mqtt>,
    pub storage: Storage,
    pub web: Option<Web>,
    pub users: Vec<User>,
    /// Allowed, but probably not meant. Ready to print.
    pub warnings: Vec<String>,
}

impl Config {
    pub fn devices_on<'a>(&'a self, line: &'a str) -> impl Iterator<Item = &'a DeviceSettings> {
        self.devices.iter().filter(move |each| each.line == line)
    }
}

/// A text that can't be printed by accident.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// `cert_file` and `key_file`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct KeyPair {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Anonymous {
    None,
    Read,
    Write,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Opcua {
    pub listen: SocketAddr,
    pub allow_insecure: bool,
    pub anonymous: Anonymous,
    /// The names and addresses by which clients reach the server. Empty: the machine's own.
    pub hostnames: Vec<String>,
    /// The site's own certificate.
    pub key_pair: Option<KeyPair>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MqttFormat {
    Json,
    JsonBatch,
    Sparkplug,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Mqtt {
    /// Names its cursor in the journal and its diagnostics.
    pub name: String,
    pub host: String,
    pub port: u16,
    pub tls: bool,
    pub client_id: String,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub ca_file: Option<PathBuf>,
    pub key_pair: Option<KeyPair>,
    pub keep_alive: Duration,
    /// Messages a second.
    pub max_rate: Option<u32>,
    pub format: MqttFormat,
    /// Without a slash at the end.
    pub prefix: String,
    /// False for a broker that has no retained messages.
    pub retain: bool,
    pub group: String,
    pub primary_host: Option<String>,
    pub accept_writes: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Storage {
    pub history: Duration,
    /// In bytes.
    pub max_size: u64,
    pub flush: Duration,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Web {
    pub listen: SocketAddr,
    pub tls: bool,
    /// With `tls` and none of the site's own, the gateway makes one.
    pub key_pair: Option<KeyPair>,
    /// Reads and writes need no login. Only `demo` sets it.
    pub open: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Viewer,
    Operator,
}

#[derive(Debug, Clone, PartialEq)]
pub struct User {
    pub name: String,
    pub password_hash: Secret,
    pub role: Role,
}
