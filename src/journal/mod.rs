//! One log of samples. Each broker is a cursor in it, and history is a query of it.

use std::path::Path;
use std::sync::Arc;

use crate::config;
use crate::tag::{Event, Sample, Sink, Timestamp};

pub struct Journal;

#[derive(Debug, Clone, Default)]
pub struct Status {
    pub size_bytes: u64,
    pub dropped: u64,
    /// Empty when all is well.
    pub problem: String,
}

/// A sample's place in one tag's history: by time, then by `seq`.
pub type Position = (Timestamp, u64);

#[derive(Debug, Clone)]
pub struct Query<'a> {
    pub tag: &'a str,
    /// Both ends are included.
    pub from: Position,
    pub to: Position,
    pub newest_first: bool,
    pub limit: usize,
}

impl Journal {
    /// Fails only on a store from a newer release: a damaged or unwritable one is a `problem`.
    pub fn open(
        _state_dir: &Path,
        _storage: config::Storage,
        _brokers: &[config::Mqtt],
    ) -> anyhow::Result<Arc<Self>> {
        Ok(Arc::new(Self))
    }

    /// Above every `seq` that an earlier run may have used.
    pub fn first_seq(&self) -> u64 {
        1
    }

    pub fn reconfigure(&self, _storage: config::Storage, _brokers: &[config::Mqtt]) {}

    /// Includes what is not yet on disk. Blocks on the disk.
    pub fn history(&self, _query: &Query) -> anyhow::Result<Vec<Sample>> {
        Ok(Vec::new())
    }

    pub fn status(&self) -> Status {
        Status::default()
    }

    /// Stores what is left. Blocks on the disk.
    pub fn close(&self) {}
}

impl Sink for Journal {
    fn accept(&self, _event: &Event) {}
}
