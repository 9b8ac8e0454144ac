//! One broker's way through the journal: from the disk while it is behind, then from memory.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinHandle;

use super::Shared;
use super::catalog::Sources;
use super::damage::is_damage;
use super::snapshot::{self, Fetched, SEGMENT_SAMPLES};
use super::tail::Numbered;
use crate::tag::{Batch, Device, Plant};

/// Live values wait behind the backlog, so a disk that fails for longer is passed over.
const READ_ATTEMPTS: u32 = 30;
const READ_PAUSE: Duration = Duration::from_secs(1);

pub struct Reader {
    shared: Arc<Shared>,
    broker: String,
    epoch: u64,
    next: u64,
    /// What was read from the disk, and the `seq` that follows it.
    fetched: (VecDeque<Arc<Batch>>, u64),
    fetching: Option<JoinHandle<(Fetched, Sources)>>,
    sources: Sources,
    revision: Option<u64>,
}

pub enum Delivery {
    /// From the disk, the batch's device is a stand-in with the name, paths and units of then.
    Samples {
        batch: Arc<Batch>,
        is_late: bool,
    },
    /// Numbers were passed over: there was a restart, or samples were lost.
    Gap,
    /// Comes first, and again before any sample of a new device.
    Plant {
        plant: Arc<Plant>,
        /// Those with new labels, units or ranges.
        described: Vec<Arc<Device>>,
    },
    /// Older samples are on their way from the disk.
    Pending,
    CaughtUp,
}

/// The cursor was moved back to a backlog that could not be reached before. Take a new reader.
#[derive(Debug)]
pub struct Rewound;

impl Reader {
    pub(super) fn new(shared: Arc<Shared>, broker: &str) -> Self {
        let mut tail = shared.tail.lock();
        let (head, epoch) = (tail.head, tail.epoch);
        let next = *tail.cursors.entry(broker.into()).or_insert(head);
        drop(tail);
        Self {
            shared,
            broker: broker.into(),
            epoch,
            next,
            fetched: Default::default(),
            fetching: None,
            sources: Sources::default(),
            revision: None,
        }
    }

    /// Every sample below this has been taken or passed over.
    pub fn position(&self) -> u64 {
        self.next
    }

    /// Where live samples begin: at `seq`, unless those from there on have become a backlog too.
    pub fn live_from(&self, seq: u64, now: Instant) -> u64 {
        let tail = self.shared.tail.lock();
        match tail.is_late(seq.max(self.next), now) {
            true => tail.head,
            false => seq,
        }
    }

    /// The broker has every sample below `seq`.
    pub fn acknowledge(&self, seq: u64) {
        let mut tail = self.shared.tail.lock();
        if tail.epoch == self.epoch
            && let Some(cursor) = tail.cursors.get_mut(&self.broker)
        {
            *cursor = seq.max(*cursor);
        }
    }

    pub fn take(&mut self) -> Result<Delivery, Rewound> {
        let tail = self.shared.tail.lock();
        if tail.epoch != self.epoch {
            return Err(Rewound);
        }
        if self.revision != Some(tail.revision) {
            let seen = self.revision.replace(tail.revision).unwrap_or(u64::MAX);
            let devices = tail.plant.devices().iter();
            let described = devices.filter(|device| tail.described.get(&device.id) > Some(&seen));
            return Ok(Delivery::Plant {
                described: described.cloned().collect(),
                plant: tail.plant.clone(),
            });
        }
        let (fetched, fetched_end) = &mut self.fetched;
        let available = match fetched.front() {
            Some(batch) => batch.seqs().start,
            None if self.fetching.is_some() => return Ok(Delivery::Pending),
            None if *fetched_end > self.next => *fetched_end,
            None => match tail.stored.within(self.next..tail.start()).next() {
                Some(span) => {
                    let (shared, sources) =
                        (self.shared.clone(), std::mem::take(&mut self.sources));
                    self.fetching = Some(tokio::spawn(fetch(shared, span, sources)));
                    return Ok(Delivery::Pending);
                }
                None => tail.start(),
            },
        };
        if available > self.next {
            self.next = available;
            return Ok(Delivery::Gap);
        }
        let is_late = tail.is_late(self.next, Instant::now());
        let in_memory = || {
            Some(
                tail.since(self.next)
                    .next()?
                    .batch
                    .part(self.next..u64::MAX),
            )
        };
        let Some(batch) = fetched.pop_front().or_else(in_memory) else {
            self.sources = Sources::default();
            *fetched = VecDeque::new();
            return Ok(Delivery::CaughtUp);
        };
        self.next = batch.seqs().end;
        Ok(Delivery::Samples { batch, is_late })
    }

    /// Waits until `take` may have more than `Pending` or `CaughtUp`. Safe to cancel.
    pub async fn ready(&mut self) {
        if let Some(fetching) = &mut self.fetching {
            if let Ok((fetched, sources)) = fetching.await {
                self.fetched = (fetched.batches.into(), fetched.end);
                self.sources = sources;
            }
            self.fetching = None;
            return;
        }
        let readers = self.shared.tail.lock().readers.clone();
        let news = readers.notified();
        let is_idle = {
            let tail = self.shared.tail.lock();
            (self.next >= tail.head && self.epoch == tail.epoch)
                && self.revision == Some(tail.revision)
        };
        if is_idle {
            news.await;
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        if let Some(fetching) = &self.fetching {
            fetching.abort();
        }
    }
}

async fn fetch(shared: Arc<Shared>, span: Range<u64>, mut sources: Sources) -> (Fetched, Sources) {
    let mut attempts = 1;
    let (fetched, cause) = loop {
        let (file, wanted) = (shared.file.clone(), span.clone());
        let read = tokio::task::spawn_blocking(move || {
            let db = snapshot::open(&file);
            let fetched = db.and_then(|db| snapshot::fetch(&db, wanted, &mut sources));
            (fetched, sources)
        });
        let result;
        (result, sources) = match read.await {
            Ok(read) => read,
            Err(error) => (Err(error.into()), Sources::default()),
        };
        match result {
            Ok(fetched) => break (fetched, "it is damaged".into()),
            Err(error) if is_damage(&error) || attempts == READ_ATTEMPTS => {
                let end = span.end.min(span.start + SEGMENT_SAMPLES);
                let passed_over = Fetched {
                    batches: Vec::new(),
                    end,
                    damaged: end - span.start,
                };
                break (passed_over, format!("{error:#}"));
            }
            Err(_) => attempts += 1,
        }
        tokio::time::sleep(READ_PAUSE).await;
    };
    if fetched.damaged > 0 {
        let problem = format!("part of the backlog could not be read, and is lost: {cause}");
        let mut tail = shared.tail.lock();
        tail.dropped += fetched.damaged;
        let is_news = std::mem::replace(&mut tail.problems.damage, problem.clone()) != problem;
        drop(tail);
        if is_news {
            tracing::error!("journal: {problem} ({} samples so far)", fetched.damaged);
        }
    }
    (fetched, sources)
}
