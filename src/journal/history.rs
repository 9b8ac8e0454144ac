//! One tag, from then to then. Times need not rise with `seq`: the clock may have been set back.

use anyhow::{Context, Result};
use rusqlite::Connection;

use super::snapshot::{self, SEQ_LIMIT};
use super::{Position, Query, Shared, catalog};
use crate::tag::{Batch, Sample};

pub fn answer(shared: &Shared, query: &Query) -> Result<Vec<Sample>> {
    let mut found = Found {
        query,
        samples: Vec::new(),
    };
    let Some((device, path)) = split(query.tag).filter(|_| query.limit > 0) else {
        return Ok(Vec::new());
    };
    // Memory first: a sample that moves to the disk meanwhile is then seen twice, not missed.
    let (batches, has_stored) = {
        let tail = shared.tail.lock();
        let batches = tail.since(0).map(|entry| &entry.batch);
        let batches = batches.filter(|batch| &*batch.device.name == device);
        (batches.cloned().collect::<Vec<_>>(), tail.stored.end() > 0)
    };
    for batch in batches {
        let Batch { device, samples } = &*batch;
        let wanted = device.tags.index_of(path);
        let samples = samples.iter().filter(|(index, _)| Some(*index) == wanted);
        samples.for_each(|(_, sample)| found.offer(sample.clone()));
    }
    if has_stored {
        snapshot::open(&shared.file)
            .and_then(|db| search(&db, device, path, &mut found))
            .context("cannot read the journal")?;
    }
    found.trim();
    Ok(found.samples)
}

/// Into the device and the path. Only a line's device has a slash in its name.
fn split(tag: &str) -> Option<(&str, &str)> {
    let skipped = usize::from(tag.starts_with("_line/"));
    let (slash, _) = tag.match_indices('/').nth(skipped)?;
    Some((&tag[..slash], &tag[slash + 1..]))
}

fn search(db: &Connection, device: &str, path: &str, found: &mut Found) -> Result<()> {
    let numbers = catalog::numbers(db, device, path)?;
    if numbers.is_empty() {
        return Ok(());
    }
    snapshot::read_log(db, 0..SEQ_LIMIT, |tag, sample| {
        if numbers.contains(&tag) {
            found.offer(sample);
        }
    })?;

    let query = found.query;
    let mut segments = Vec::new();
    snapshot::segments(db, 0, |piece| {
        let overlaps = |s: &snapshot::Segment| s.base.1 <= query.to.0 && s.max_time >= query.from.0;
        segments.extend(piece.segment.filter(overlaps));
        true
    })?;
    // The best rank that a segment's samples can have.
    let best = |segment: &snapshot::Segment| {
        let ends = [(segment.base.1, 0), (segment.max_time, u64::MAX)];
        rank(query, ends[usize::from(query.newest_first)])
    };
    segments.sort_by_key(best);
    for segment in segments {
        if found.is_full_before(best(&segment)) {
            break;
        }
        for tag in &numbers {
            let id = snapshot::run_id(segment.number, *tag);
            snapshot::read_runs(db, &segment, (id, id), |_, sample| found.offer(sample))?;
        }
    }
    Ok(())
}

/// Lower comes first in the answer.
fn rank(query: &Query, (time, seq): Position) -> (i64, u64) {
    if query.newest_first {
        return (!time.0, !seq);
    }
    (time.0, seq)
}

struct Found<'a> {
    query: &'a Query<'a>,
    samples: Vec<Sample>,
}

impl Found<'_> {
    fn offer(&mut self, sample: Sample) {
        if (self.query.from..=self.query.to).contains(&(sample.time, sample.seq)) {
            self.samples.push(sample);
        }
    }

    fn trim(&mut self) {
        let query = self.query;
        self.samples.sort_by_key(|s| rank(query, (s.time, s.seq)));
        self.samples.dedup_by_key(|sample| sample.seq);
        self.samples.truncate(query.limit);
    }

    fn is_full_before(&mut self, next: (i64, u64)) -> bool {
        if self.samples.len() < self.query.limit {
            return false;
        }
        self.trim();
        let last = self.samples.get(self.query.limit - 1);
        last.is_some_and(|last| rank(self.query, (last.time, last.seq)) < next)
    }
}
