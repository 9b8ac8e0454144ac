//! The connection to one broker.

use super::Context;
use crate::config;

pub struct Publisher;

#[derive(Debug, Clone, Default)]
pub struct Status {
    pub connected: bool,
    pub backlog: u64,
    /// Empty when all is well.
    pub problem: String,
}

impl Publisher {
    /// Returns at once and connects by itself. Whatever goes wrong is a `problem`, and is retried.
    pub fn start(_config: config::Mqtt, _context: Context) -> Self {
        Self
    }

    pub fn status(&self) -> Status {
        Status::default()
    }

    /// Delivers what it can in a moment, and says goodbye.
    pub async fn stop(self) {}
}
