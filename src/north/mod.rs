//! The side of SCADA, the cloud and the browser.

pub mod mqtt;
pub mod opcua;
pub mod users;
pub mod web;

use std::path::PathBuf;
use std::sync::Arc;

use crate::journal::Journal;
use crate::tag::{Store, Writer};

/// What every server is given.
#[derive(Clone)]
pub struct Context {
    /// The gateway's name.
    pub name: Arc<str>,
    pub state_dir: PathBuf,
    pub store: Arc<Store>,
    pub writer: Arc<Writer>,
    pub journal: Arc<Journal>,
    pub users: Arc<users::Users>,
    /// Says what is stuck, if anything is. A dead instrument or broker is not the gateway's fault.
    pub stuck: Arc<dyn Fn() -> Option<String> + Send + Sync>,
}
