//! The commands of the last ten minutes that had an id, kept across reloads and restarts.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use crate::north::mqtt::scribe::{self, Scribe, VERSION};
use crate::tag::{Input, Timestamp};

const FILE: &str = "commands.jsonl";
const KEPT: Duration = Duration::from_secs(600);
const MAX_COMMANDS: usize = 20_000;
/// Answers owed to a command that comes again and again while its write is under way.
const MAX_REPEATS: u8 = 10;

/// Stands for an id, a tag and a value.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Key(u128);

impl Key {
    pub fn new(id: &serde_json::Value, tag: &str, input: &Input) -> Self {
        let value = match input {
            Input::Bool(bit) => serde_json::Value::from(*bit),
            Input::Number(number) => (*number).into(),
            Input::Text(text) | Input::Typed(text) => text.as_str().into(),
            Input::Unusable(_) => serde_json::Value::Null,
        };
        let hash = digest(&SHA256, &scribe::line(&(id, tag, value)));
        let half = hash.as_ref().first_chunk().copied().unwrap_or_default();
        Self(u128::from_be_bytes(half))
    }
}

pub enum Recalled {
    /// It will be answered once more when its write ends.
    UnderWay,
    Result(Arc<str>),
}

#[derive(Serialize, Deserialize)]
struct Record {
    version: u32,
    key: Key,
    time: Timestamp,
    /// While the write is under way, the answer to give after a crash.
    result: Arc<str>,
    #[serde(skip)]
    repeats_under_way: Option<u8>,
}

pub struct Memory {
    scribe: Scribe,
    records: HashMap<Key, Record>,
    expiries: VecDeque<(Instant, Key)>,
    lines_in_file: usize,
}

impl Memory {
    pub async fn load(scribe: Scribe) -> anyhow::Result<Self> {
        let lines: Vec<Record> = scribe.read(FILE).await?;
        let (now, time) = (Instant::now(), Timestamp::now());
        let lines_in_file = lines.len();
        let records: HashMap<_, _> = lines.into_iter().map(|line| (line.key, line)).collect();
        // Where the clock can't say how old one is, it is kept for the whole time.
        let expiry = |record: &Record| {
            let age = u64::try_from(time.0.saturating_sub(record.time.0)).ok();
            let age = age.filter(|_| record.time.is_plausible()).unwrap_or(0);
            (
                now + KEPT.saturating_sub(Duration::from_millis(age)),
                record.key,
            )
        };
        let mut expiries: Vec<_> = records.values().map(expiry).collect();
        expiries.sort_by_key(|(at, _)| *at);
        Ok(Self {
            scribe,
            records,
            expiries: expiries.into(),
            lines_in_file,
        })
    }

    pub fn recall(&mut self, key: Key, now: Instant) -> Option<Recalled> {
        self.forget_old(now);
        let record = self.records.get_mut(&key)?;
        let Some(repeats) = &mut record.repeats_under_way else {
            return Some(Recalled::Result(record.result.clone()));
        };
        *repeats = MAX_REPEATS.min(*repeats + 1);
        Some(Recalled::UnderWay)
    }

    pub fn is_full(&self, key: Option<Key>) -> bool {
        key.is_some() && self.records.len() >= MAX_COMMANDS
    }

    pub fn begin(&mut self, key: Key, result_after_crash: Arc<str>, now: Instant) {
        let record = Record {
            version: VERSION,
            key,
            time: Timestamp::now(),
            result: result_after_crash,
            repeats_under_way: Some(0),
        };
        self.records.insert(key, record);
        self.expiries.push_back((now + KEPT, key));
        self.save(key);
    }

    /// Says how often the command came again meanwhile.
    pub fn finish(&mut self, key: Key, result: Arc<str>) -> u8 {
        let repeats = self.records.get_mut(&key).and_then(|record| {
            record.result = result;
            record.repeats_under_way.take()
        });
        self.save(key);
        repeats.unwrap_or(0)
    }

    fn save(&mut self, key: Key) {
        if let Some(record) = self.records.get(&key) {
            // The empty line ends one that a power cut left unfinished.
            let line = [vec![b'\n'], scribe::line(record)].concat();
            self.scribe.append(FILE, line);
            self.lines_in_file += 1;
        }
    }

    pub fn forget_old(&mut self, now: Instant) {
        while let Some((_, key)) = self.expiries.pop_front_if(|(at, _)| *at <= now) {
            self.records.remove(&key);
        }
        if self.lines_in_file > 4 * self.records.len() {
            let lines = self.records.values().flat_map(scribe::line);
            self.scribe.replace(FILE, lines.collect());
            self.lines_in_file = self.records.len();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_command_is_known_for_ten_minutes_and_after_a_crash() {
        let dir = tempfile::tempdir().unwrap();
        let (scribe, now) = (Scribe::start(dir.path(), "cloud"), Instant::now());
        let key = |value| Key::new(&"a1".into(), "oven/setpoint", &Input::Number(value));
        let mut memory = Memory::load(scribe.clone()).await.unwrap();
        memory.begin(key(1.0), "unconfirmed".into(), now);
        memory.begin(key(2.0), "unconfirmed".into(), now);
        assert!(matches!(
            memory.recall(key(1.0), now),
            Some(Recalled::UnderWay)
        ));
        assert_eq!(memory.finish(key(1.0), "ok".into()), 1);
        scribe.settle().await;

        let mut memory = Memory::load(scribe).await.unwrap();
        let mut result = |value, seconds| match memory
            .recall(key(value), Instant::now() + Duration::from_secs(seconds))?
        {
            Recalled::Result(result) => Some(result.to_string()),
            Recalled::UnderWay => panic!("nothing is under way after a restart"),
        };
        assert_eq!(result(1.0, 500).as_deref(), Some("ok"));
        assert_eq!(result(2.0, 500).as_deref(), Some("unconfirmed"));
        assert_eq!(result(3.0, 500), None);
        assert_eq!(result(1.0, 601), None);
    }
}
