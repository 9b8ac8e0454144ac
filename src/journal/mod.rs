//! One log of samples. Each broker is a cursor in it, and history is a query of it.
//!
//! New samples wait in a [`tail`] in memory, from which brokers take them at once. The [`keeper`]
//! moves them to the [`disk`] on a thread of its own, so nothing else ever waits for a write.

mod catalog;
mod codec;
mod damage;
mod disk;
mod history;
mod keeper;
mod reader;
mod sequence;
mod snapshot;
mod spans;
mod tail;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::config;
use crate::tag::{Event, Sample, Sink, Timestamp};
use keeper::Keeper;
pub use reader::{Delivery, Reader, Rewound};
use tail::Tail;

pub struct Journal {
    shared: Arc<Shared>,
    first_seq: u64,
    keeper: Mutex<Option<JoinHandle<()>>>,
}

struct Shared {
    file: PathBuf,
    tail: Mutex<Tail>,
    keeper_needed: Condvar,
}

impl Shared {
    fn new(file: PathBuf, tail: Tail) -> Arc<Self> {
        Arc::new(Self {
            file,
            tail: Mutex::new(tail),
            keeper_needed: Condvar::new(),
        })
    }
}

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
        state_dir: &Path,
        storage: config::Storage,
        brokers: &[config::Mqtt],
    ) -> anyhow::Result<Arc<Self>> {
        let keeper = Keeper::open(state_dir, storage, &names(brokers), Timestamp::now())?;
        let journal = Self::over(keeper.shared().clone());
        let thread = thread::Builder::new().name("journal".into());
        *journal.keeper.lock() = Some(thread.spawn(|| keeper.run())?);
        Ok(journal)
    }

    /// Has no files and no thread, and keeps nothing.
    pub fn detached() -> Arc<Self> {
        let storage = config::Storage {
            history: Duration::ZERO,
            max_size: 0,
            flush: Duration::ZERO,
        };
        let mut tail = Tail::new(1, storage, &[]);
        tail.closing = true;
        Self::over(Shared::new(PathBuf::new(), tail))
    }

    fn over(shared: Arc<Shared>) -> Arc<Self> {
        let first_seq = shared.tail.lock().head;
        Arc::new(Self {
            shared,
            first_seq,
            keeper: Mutex::default(),
        })
    }

    /// Above every `seq` that an earlier run may have used.
    pub fn first_seq(&self) -> u64 {
        self.first_seq
    }

    /// The `seq` of the next sample to be made.
    pub fn next_seq(&self) -> u64 {
        self.shared.tail.lock().head
    }

    pub fn reconfigure(&self, storage: config::Storage, brokers: &[config::Mqtt]) {
        self.shared.tail.lock().configure(storage, &names(brokers));
        self.shared.keeper_needed.notify_one();
    }

    /// Reads on from the last sample that the broker has acknowledged.
    pub fn reader(&self, broker: &str) -> Reader {
        Reader::new(self.shared.clone(), broker)
    }

    /// How many samples the broker has yet to acknowledge.
    pub fn backlog(&self, broker: &str) -> u64 {
        self.shared.tail.lock().backlog(broker)
    }

    /// Includes what is not yet on disk. Blocks on the disk.
    pub fn history(&self, query: &Query) -> anyhow::Result<Vec<Sample>> {
        history::answer(&self.shared, query)
    }

    pub fn status(&self) -> Status {
        self.shared.tail.lock().status(Instant::now())
    }

    /// Stores what is left. Blocks on the disk.
    pub fn close(&self) {
        self.shared.tail.lock().closing = true;
        self.shared.keeper_needed.notify_one();
        if let Some(keeper) = self.keeper.lock().take() {
            keeper.join().ok();
        }
    }
}

fn names(brokers: &[config::Mqtt]) -> Vec<&str> {
    brokers.iter().map(|broker| &*broker.name).collect()
}

impl Drop for Journal {
    fn drop(&mut self) {
        self.close();
    }
}

impl Sink for Journal {
    fn accept(&self, event: &Event) {
        let mut tail = self.shared.tail.lock();
        match event {
            _ if tail.closing => return,
            Event::Samples(batch) => tail.push(batch.clone(), Instant::now()),
            Event::PlantChanged(plant) => tail.set_plant(plant.clone()),
            Event::Described(device) => tail.note_described(device),
            Event::Wrote(_) => return,
        }
        let (readers, crowded) = (tail.readers.clone(), tail.is_crowded());
        drop(tail);
        readers.notify_waiters();
        if crowded {
            self.shared.keeper_needed.notify_one();
        }
    }
}

#[cfg(test)]
mod tests;
