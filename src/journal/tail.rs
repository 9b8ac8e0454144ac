//! What the journal holds in memory: the newest samples, and where each broker stands.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use super::Status;
use super::spans::Spans;
use crate::config::Storage;
use crate::tag::{Batch, Device, Origin, Plant};

/// Samples held for a disk that takes none, beside two for each tag of the plant.
pub const SPARE_SAMPLES: u64 = 65_536;
/// So many are written without waiting for `flush`.
const CROWD: u64 = 8_192;
/// A broker that is further behind has a backlog, and reads it from the disk once it is there.
const LINGER: Duration = Duration::from_secs(2);
const DISK_PATIENCE: Duration = Duration::from_secs(30);

pub struct Entry {
    pub arrived: Instant,
    pub seqs: Range<u64>,
    pub batch: Arc<Batch>,
}

#[derive(Default)]
pub struct Problems {
    /// Why the disk takes nothing now.
    pub disk: String,
    /// Why samples are being given up now.
    pub room: String,
    /// What damage has cost. It stays until the next start.
    pub damage: String,
}

pub struct Tail {
    entries: VecDeque<Entry>,
    limit: u64,
    /// The next sample's `seq`.
    pub head: u64,
    /// Samples below this are on disk, needed by nobody, or lost.
    pub settled: u64,
    /// The end of the last samples that were not the gateway's own. Backlogs are counted up to
    /// here, or each count would be a sample that changes the next.
    counted: u64,
    pub stored: Spans,
    /// For each broker, the first `seq` that it has yet to acknowledge.
    pub cursors: BTreeMap<String, u64>,
    /// Rises when cursors are moved back, which makes every reader void.
    pub epoch: u64,
    pub readers: Arc<Notify>,
    pub plant: Arc<Plant>,
    /// Rises with each change to the plant or to a description.
    pub revision: u64,
    /// By device id, the revision of its last new description.
    pub described: HashMap<u64, u64>,
    pub storage: Storage,
    pub closing: bool,
    pub size_bytes: u64,
    pub dropped: u64,
    /// Samples that left memory before the disk took them.
    pub overflowed: u64,
    pub problems: Problems,
}

impl Tail {
    pub fn new(first_seq: u64, storage: Storage, brokers: &[&str]) -> Self {
        let mut tail = Self {
            entries: VecDeque::new(),
            limit: SPARE_SAMPLES,
            head: first_seq,
            settled: first_seq,
            counted: first_seq,
            stored: Spans::default(),
            cursors: BTreeMap::new(),
            epoch: 0,
            readers: Arc::default(),
            plant: Arc::default(),
            revision: 0,
            described: HashMap::new(),
            storage,
            closing: false,
            size_bytes: 0,
            dropped: 0,
            overflowed: 0,
            problems: Problems::default(),
        };
        tail.configure(storage, brokers);
        tail
    }

    pub fn configure(&mut self, storage: Storage, brokers: &[&str]) {
        self.storage = storage;
        self.cursors.retain(|name, _| brokers.contains(&&**name));
        for name in brokers {
            self.cursors.entry((*name).into()).or_insert(self.head);
        }
    }

    pub fn set_plant(&mut self, plant: Arc<Plant>) {
        let devices = plant.devices();
        let tags: usize = devices.iter().map(|device| device.tags.len()).sum();
        self.limit = SPARE_SAMPLES + 2 * tags as u64;
        let described = |device: &Arc<Device>| Some((device.id, *self.described.get(&device.id)?));
        self.described = devices.iter().filter_map(described).collect();
        self.plant = plant;
        self.revision += 1;
    }

    pub fn note_described(&mut self, device: &Device) {
        self.revision += 1;
        self.described.insert(device.id, self.revision);
    }

    pub fn push(&mut self, batch: Arc<Batch>, now: Instant) {
        let seqs = batch.seqs();
        self.head = seqs.end;
        if batch.device.origin != Origin::Gateway {
            self.counted = seqs.end;
        }
        self.entries.push_back(Entry {
            arrived: now,
            seqs,
            batch,
        });
        while self.head.saturating_sub(self.start()) > self.limit {
            self.give_up_oldest();
        }
    }

    fn give_up_oldest(&mut self) {
        let Some(Entry { seqs, .. }) = self.entries.pop_front() else {
            return;
        };
        let above = |seq: u64| seqs.end.saturating_sub(seq.max(seqs.start));
        self.dropped += above(self.settled.max(self.acknowledged()));
        self.overflowed += above(self.needed_from());
        self.settled = self.settled.max(seqs.end);
    }

    /// The first `seq` in memory.
    pub fn start(&self) -> u64 {
        let oldest = self.entries.front();
        oldest.map_or(self.head, |entry| entry.seqs.start)
    }

    /// Every broker has the samples below this.
    pub fn acknowledged(&self) -> u64 {
        self.cursors.values().copied().min().unwrap_or(self.head)
    }

    /// The first `seq` that has yet to go to the disk.
    pub fn needed_from(&self) -> u64 {
        if self.storage.history.is_zero() {
            return self.settled.max(self.acknowledged());
        }
        self.settled
    }

    pub fn is_crowded(&self) -> bool {
        self.head.saturating_sub(self.settled) >= CROWD
    }

    /// The entry that holds `seq`, and those after it.
    pub fn since(&self, seq: u64) -> impl Iterator<Item = &Entry> {
        let first = self.entries.partition_point(|entry| entry.seqs.end <= seq);
        self.entries.range(first..)
    }

    /// Whether this sample has waited too long to count as live, on the disk or not.
    pub fn is_late(&self, seq: u64, now: Instant) -> bool {
        let has_waited = |entry: &Entry| now >= entry.arrived + LINGER;
        seq < self.start() || self.since(seq).next().is_some_and(has_waited)
    }

    /// Lets go of what is safe, and of no more use in memory.
    pub fn release(&mut self, now: Instant) {
        self.settled = self.needed_from();
        let acknowledged = self.acknowledged();
        let is_spent = |entry: &&Entry| {
            entry.seqs.end <= self.settled
                && (entry.seqs.end <= acknowledged || now >= entry.arrived + LINGER)
        };
        let spent = self.entries.iter().take_while(is_spent).count();
        self.entries.drain(..spent);
        self.entries.shrink_to(1024.max(2 * self.entries.len()));
    }

    pub fn backlog(&self, broker: &str) -> u64 {
        let Some(&cursor) = self.cursors.get(broker) else {
            return 0;
        };
        let on_disk = self.stored.count(cursor..self.start().min(self.counted));
        on_disk + self.counted.saturating_sub(self.start().max(cursor))
    }

    pub fn status(&self, now: Instant) -> Status {
        let Problems { disk, room, damage } = &self.problems;
        let waited = |entry: &Entry| now.saturating_duration_since(entry.arrived);
        let waited = self.since(self.needed_from()).next().map(waited);
        let is_stuck = waited > Some(self.storage.flush.saturating_add(DISK_PATIENCE));
        let disk = match &**disk {
            "" if is_stuck => "the disk does not answer; new samples are held in memory only",
            disk => disk,
        };
        let mut problems = vec![disk, room, damage];
        problems.retain(|problem| !problem.is_empty());
        Status {
            size_bytes: self.size_bytes,
            dropped: self.dropped,
            problem: problems.join("; "),
        }
    }
}

/// A batch's samples have consecutive numbers.
pub trait Numbered {
    fn seqs(&self) -> Range<u64>;
    /// The part of the batch within `seqs`, which must hold some of it.
    fn part(self: &Arc<Self>, seqs: Range<u64>) -> Arc<Self>;
}

impl Numbered for Batch {
    fn seqs(&self) -> Range<u64> {
        let first = self.samples.first().map_or(0, |(_, sample)| sample.seq);
        first..first + self.samples.len() as u64
    }

    fn part(self: &Arc<Self>, seqs: Range<u64>) -> Arc<Self> {
        let own = self.seqs();
        if seqs.start <= own.start && own.end <= seqs.end {
            return self.clone();
        }
        let within = self.samples.iter().filter(|(_, s)| seqs.contains(&s.seq));
        Arc::new(Self {
            device: self.device.clone(),
            samples: within.cloned().collect(),
        })
    }
}
