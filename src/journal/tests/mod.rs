//! The journal on virtual time: the tests take the keeper's steps themselves.

mod backlog;
mod faults;
mod history;

use std::fs;

use tempfile::TempDir;

use super::*;
use crate::config::Storage;
use crate::tag::{Device, Kind, Reading, Store, TagSpec, Value};
use crate::testing::instrument;

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);
const NOON: Timestamp = Timestamp(1_797_768_000_000);
const CHANNELS: usize = 10;

const USUAL: Storage = Storage {
    history: Duration::from_secs(7 * 86_400),
    max_size: 1_000_000_000,
    flush: SECOND,
};
const NO_HISTORY: Storage = Storage {
    history: Duration::ZERO,
    ..USUAL
};

struct Run {
    keeper: Keeper,
    journal: Arc<Journal>,
    store: Arc<Store>,
    kiln: Arc<Device>,
    now: Instant,
    /// The wall clock.
    time: Timestamp,
    polls: u32,
    /// Every sample so far.
    made: Vec<Taken>,
}

#[derive(Debug, Clone, PartialEq)]
struct Taken {
    tag: String,
    unit: Option<Arc<str>>,
    sample: Sample,
}

fn taken(device: &Device, index: usize, sample: Sample) -> Taken {
    let (tag, unit) = (device.tag_name(index), device.description(index).unit);
    Taken { tag, unit, sample }
}

fn kiln(unit: &str) -> Arc<Device> {
    let channel = |number| {
        let mut spec = TagSpec::new(&format!("channel{number}/value"), Kind::Float, "");
        spec.fixed.unit = Some(unit.into());
        spec
    };
    instrument("kiln", (1..=CHANNELS).map(channel).collect())
}

fn file(dir: &TempDir) -> PathBuf {
    dir.path().join("journal/samples.db")
}

impl Run {
    fn start(dir: &TempDir, storage: Storage, brokers: &[&str]) -> Self {
        Self::start_at(dir, storage, brokers, NOON)
    }

    fn start_at(dir: &TempDir, storage: Storage, brokers: &[&str], time: Timestamp) -> Self {
        let keeper = Keeper::open(dir.path(), storage, brokers, time).unwrap();
        let journal = Journal::over(keeper.shared().clone());
        let (store, kiln) = (Store::new(journal.first_seq()), kiln("°C"));
        store.listen(journal.clone());
        store.set_devices(vec![kiln.clone()]);
        let mut run = Self {
            keeper,
            journal,
            store,
            kiln,
            now: Instant::now(),
            time,
            polls: 0,
            made: Vec::new(),
        };
        run.pass(Duration::ZERO);
        run
    }

    /// Every channel changes, a second after the last poll by the wall clock.
    fn poll(&mut self, times: u32) {
        for _ in 0..times {
            self.polls += 1;
            self.time.0 += 1000;
            let value = |index| Value::Float(self.polls as f32 + index as f32 / 16.0);
            let readings = (0..CHANNELS).map(|index| (index, Reading::good(value(index))));
            self.store.update(&self.kiln, self.time, readings);
            let made = (0..CHANNELS).map(|index| taken(&self.kiln, index, self.kiln.sample(index)));
            self.made.extend(made);
        }
    }

    /// Lets time pass, and the keeper do all that is then due.
    fn pass(&mut self, time: Duration) {
        self.now = self.now.max(Instant::now()) + time;
        let is_done = (0..1000).any(|_| self.keeper.step(self.now) > self.now);
        assert!(is_done, "the keeper never rests");
    }

    fn poll_and_store(&mut self, rounds: u32, polls: u32) {
        for _ in 0..rounds {
            self.poll(polls);
            self.pass(3 * SECOND);
        }
    }

    /// Takes all that the broker has yet to get, and acknowledges it.
    async fn deliver(&self, broker: &str) -> Vec<Taken> {
        let (mut reader, mut all) = (self.journal.reader(broker), Vec::new());
        loop {
            match reader.take().unwrap() {
                Delivery::Samples { batch, .. } => {
                    let samples = batch.samples.iter().cloned();
                    all.extend(samples.map(|(index, sample)| taken(&batch.device, index, sample)));
                }
                Delivery::Gap | Delivery::Plant { .. } => {}
                Delivery::Pending => reader.ready().await,
                Delivery::CaughtUp => break,
            }
        }
        reader.acknowledge(reader.position());
        all
    }

    fn history(&self, tag: &str) -> Vec<Sample> {
        self.journal.history(&everything(tag)).unwrap()
    }

    fn problem(&self) -> String {
        self.journal.shared.tail.lock().status(self.now).problem
    }

    fn stop(self) -> Vec<Taken> {
        self.keeper.close(self.now);
        self.made
    }

    fn crash(self) -> Vec<Taken> {
        self.made
    }
}

fn everything(tag: &str) -> Query<'_> {
    Query {
        tag,
        from: (Timestamp(i64::MIN), 0),
        to: (Timestamp(i64::MAX), u64::MAX),
        newest_first: false,
        limit: usize::MAX,
    }
}

fn bytes_on_disk(dir: &TempDir) -> u64 {
    let files = fs::read_dir(dir.path().join("journal")).unwrap().flatten();
    files.map(|file| file.metadata().unwrap().len()).sum()
}
