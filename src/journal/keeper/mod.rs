//! The one thread that writes: it stores the tail in time, and gets over a disk that fails.

mod upkeep;

use std::collections::HashSet;
use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::Shared;
use super::damage::{self, Damaged, is_damage};
use super::disk::{Disk, Marks, Newer};
use super::sequence::Sequence;
use super::snapshot::{self, Piece, SEQ_LIMIT};
use super::spans::Spans;
use super::tail::{Numbered, Tail};
use crate::config::Storage;
use crate::tag::Timestamp;
use upkeep::{Limits, Upkeep};

const RETRY: Duration = Duration::from_secs(5);
/// Between two looks at the tail, whatever `flush` is.
const SHORTEST_REST: Duration = Duration::from_millis(5);
const LONGEST_REST: Duration = Duration::from_secs(1);

pub struct Keeper {
    shared: Arc<Shared>,
    sequence: Sequence,
    open: Option<Open>,
    first_seq: u64,
    retry_at: Option<Instant>,
    /// How many samples had overflowed when that was last logged.
    overflow_logged: u64,
}

struct Open {
    disk: Disk,
    saved: Marks,
    /// The file's age at an instant.
    aged: (u64, Instant),
    /// The plant's, when its devices were last enrolled.
    revision: u64,
    upkeep: Upkeep,
}

impl Open {
    fn age(&self, now: Instant) -> u64 {
        self.aged.0 + now.saturating_duration_since(self.aged.1).as_millis() as u64
    }
}

impl Keeper {
    pub fn open(
        state_dir: &Path,
        storage: Storage,
        brokers: &[&str],
        time: Timestamp,
    ) -> Result<Self> {
        let dir = state_dir.join("journal");
        let sequence = Sequence::open(&dir)?;
        let first_seq = sequence.first_free(time);
        let mut keeper = Self {
            shared: Shared::new(
                dir.join("samples.db"),
                Tail::new(first_seq, storage, brokers),
            ),
            sequence,
            open: None,
            first_seq,
            retry_at: None,
            overflow_logged: 0,
        };
        let now = Instant::now();
        match keeper.attach(now, None, true) {
            Err(error) if error.is::<Newer>() => {
                let file = keeper.shared.file.display();
                return Err(error).with_context(|| format!("cannot use {file}"));
            }
            attached => {
                let reserved = keeper.sequence.stay_ahead_of(keeper.first_seq);
                keeper.report(attached.and(reserved), now);
            }
        }
        Ok(keeper)
    }

    pub fn shared(&self) -> &Arc<Shared> {
        &self.shared
    }

    #[cfg(test)]
    pub fn db(&self) -> &rusqlite::Connection {
        &self.open.as_ref().unwrap().disk.db
    }

    pub fn run(mut self) {
        loop {
            let rest_until = self.step(Instant::now());
            let mut tail = self.shared.tail.lock();
            if !tail.closing && (self.retry_at.is_some() || !tail.is_crowded()) {
                self.shared.keeper_needed.wait_until(&mut tail, rest_until);
            }
            if tail.closing {
                break;
            }
        }
        self.close(Instant::now());
    }

    /// Does what is due, and says when to come again.
    pub fn step(&mut self, now: Instant) -> Instant {
        let mut has_more = false;
        if self.retry_at.is_none_or(|at| now >= at) {
            let worked = self.work(now, false);
            has_more = matches!(worked, Ok(true));
            self.report(worked.map(drop), now);
        }
        let mut tail = self.shared.tail.lock();
        tail.release(now);
        match self.retry_at {
            None if has_more => now,
            None => due_at(&tail, now).clamp(now + SHORTEST_REST, now + LONGEST_REST),
            Some(_) => now + LONGEST_REST,
        }
    }

    pub fn close(mut self, now: Instant) {
        // The second try follows the replacement of a damaged file.
        for _ in 0..2 {
            let worked = self.work(now, true);
            self.report(worked.map(drop), now);
        }
        let tail = self.shared.tail.lock();
        let lost = tail.head.saturating_sub(tail.needed_from());
        drop(tail);
        if lost > 0 {
            tracing::error!("journal: {lost} samples could not be stored before the stop");
        }
        if let Some(open) = self.open {
            open.disk.close();
        }
    }

    /// Says whether there is more to do at once.
    fn work(&mut self, now: Instant, closing: bool) -> Result<bool> {
        let head = self.shared.tail.lock().head;
        let reserved = self.sequence.stay_ahead_of(head);
        if self.open.is_none() {
            self.attach(now, None, false)?;
        }
        let has_more = match self.write(now, closing) {
            Err(error) if is_damage(&error) => self.attach(now, Some(error), false).map(|()| true),
            written => written,
        }?;
        // The folder may have been missing until just now.
        reserved.or_else(|_| self.sequence.stay_ahead_of(head))?;
        Ok(has_more)
    }

    fn write(&mut self, now: Instant, closing: bool) -> Result<bool> {
        let Some(open) = &mut self.open else {
            return Ok(false);
        };
        loop {
            let flushed = open.flush(&self.shared, now, closing || self.retry_at.is_some());
            // Also after a failure, since it may make the room that was missing.
            let age = open.age(now);
            let has_more = open.upkeep.run(&mut open.disk, &self.shared, age, now);
            let (is_cut_short, has_more) = (flushed?, has_more?);
            if !(closing && is_cut_short) {
                return Ok(has_more || is_cut_short);
            }
        }
    }

    /// Opens the file, or a new one if it is damaged, and takes over what it holds.
    fn attach(
        &mut self,
        now: Instant,
        damage: Option<anyhow::Error>,
        starting: bool,
    ) -> Result<()> {
        let was_open = self.open.take().is_some();
        let file = &self.shared.file;
        if let Some(dir) = file.parent() {
            fs::create_dir_all(dir)?;
        }
        let opened = damage.map_or_else(|| Disk::open(file).and_then(survey), Err);
        let (disk, saved, stored) = match opened {
            Err(cause) if is_damage(&cause) => {
                let (disk, message) = damage::replace(file, &cause)?;
                tracing::error!("{message}");
                self.shared.tail.lock().problems.damage = message;
                survey(disk)?
            }
            opened => opened?,
        };
        let mut tail = self.shared.tail.lock();
        let used = saved.next_seq.max(stored.end());
        if starting {
            self.first_seq = self.first_seq.max(used);
            let (storage, problems) = (tail.storage, std::mem::take(&mut tail.problems));
            let brokers: Vec<_> = tail.cursors.keys().map(String::as_str).collect();
            *tail = Tail::new(self.first_seq, storage, &brokers);
            tail.problems = problems;
        }
        anyhow::ensure!(
            stored.end() <= tail.settled,
            "it holds higher sample numbers than those in use; restart the gateway"
        );
        let mut rewound = false;
        for (broker, cursor) in &mut tail.cursors {
            let resumed = saved.cursors.get(broker).filter(|_| !was_open);
            if let Some(&resumed) = resumed.filter(|seq| stored.count(**seq..*cursor) > 0) {
                *cursor = resumed;
                rewound = true;
            }
        }
        if was_open {
            let wanted = tail.acknowledged()..SEQ_LIMIT;
            let held = tail.stored.count(wanted.clone());
            tail.dropped += held.saturating_sub(stored.count(wanted));
        }
        // Readers hold the numbers of the old file's tags.
        tail.epoch += u64::from(rewound || was_open);
        tail.stored = stored;
        tail.readers.notify_waiters();
        self.open = Some(Open {
            disk,
            aged: (saved.age, now),
            saved,
            revision: 0,
            upkeep: Upkeep::default(),
        });
        Ok(())
    }

    /// Logs a fault when it starts and when it ends.
    fn report(&mut self, result: Result<()>, now: Instant) {
        let file = self.shared.file.display();
        let problem = result.err().map_or_else(String::new, |error| {
            format!("cannot write {file}: {error}; new samples are held in memory only")
        });
        self.retry_at = (!problem.is_empty()).then(|| now + RETRY);
        let mut tail = self.shared.tail.lock();
        let before = std::mem::replace(&mut tail.problems.disk, problem.clone());
        let overflowed = tail.overflowed - self.overflow_logged;
        drop(tail);
        match (before.is_empty(), problem.is_empty()) {
            (true, false) => tracing::error!("journal: {problem}"),
            (false, true) => tracing::info!("journal: the disk takes samples again"),
            _ => {}
        }
        if overflowed > 0 && problem.is_empty() {
            self.overflow_logged += overflowed;
            tracing::error!("journal: {overflowed} samples were lost while the disk took none");
        }
    }
}

fn survey(disk: Disk) -> Result<(Disk, Marks, Spans)> {
    let mut stored = Spans::default();
    let (mut is_in_order, mut last_number) = (true, 0);
    let mut add = |piece: Piece| {
        is_in_order &= piece.seqs.start >= stored.end();
        if let Some(segment) = piece.segment {
            is_in_order &= std::mem::replace(&mut last_number, segment.number) < segment.number;
        }
        stored.add(piece.seqs);
        true
    };
    snapshot::segments(&disk.db, 0, &mut add)?;
    snapshot::blocks(&disk.db, 0, &mut add)?;
    let marks = snapshot::marks(&disk.db)?;
    let is_in_order = is_in_order && stored.end() <= marks.next_seq;
    anyhow::ensure!(is_in_order, Damaged("its samples are out of order"));
    Ok((disk, marks, stored))
}

/// When the oldest sample that needs the disk must be written. The rest of `flush` is the write's.
fn due_at(tail: &Tail, now: Instant) -> Instant {
    const DAY: Duration = Duration::from_secs(86_400);
    let oldest = tail.since(tail.needed_from()).next();
    oldest.map_or(now, |entry| entry.arrived) + tail.storage.flush.min(DAY) * 17 / 20
}

impl Open {
    /// Writes if that is due, and says whether some was left for the next transaction.
    fn flush(&mut self, shared: &Shared, now: Instant, at_once: bool) -> Result<bool> {
        let mut tail = shared.tail.lock();
        tail.settled = tail.needed_from();
        let is_due = at_once || tail.is_crowded() || due_at(&tail, now) <= now;
        let most = Limits::of(&tail.storage).segment_samples;
        let first = tail.settled.max(tail.start());
        let seqs = first..tail.head.min(first + if is_due { most } else { 0 });
        let entries = tail.since(first).take_while(|_| !seqs.is_empty());
        let entries = entries.take_while(|entry| entry.seqs.start < seqs.end);
        let batches: Vec<_> = entries.map(|e| e.batch.part(seqs.clone())).collect();

        // A cursor's move matters only where it passes stored samples, and can wait for the
        // next samples if they are on their way.
        let passed_stored = |(broker, cursor): (&String, &u64)| {
            let saved = self.saved.cursors.get(broker);
            saved.is_some_and(|saved| tail.stored.count(*saved..*cursor) > 0)
        };
        let is_idle = at_once || tail.settled >= tail.head;
        let must_save = !tail.cursors.keys().eq(self.saved.cursors.keys())
            || (is_idle && tail.cursors.iter().any(passed_stored));
        if batches.is_empty() && !must_save && !at_once {
            return Ok(false);
        }
        if self.revision != tail.revision {
            let seen = std::mem::replace(&mut self.revision, tail.revision);
            let ids = tail.plant.devices().iter().map(|device| device.id);
            let same: HashSet<_> = ids
                .filter(|id| tail.described.get(id) <= Some(&seen))
                .collect();
            self.disk.forget_devices(|id| same.contains(&id));
        }
        let marks = Marks {
            age: self.age(now),
            next_seq: tail.head,
            cursors: tail.cursors.clone(),
        };
        drop(tail);

        self.disk.append(&batches, &marks)?;
        let mut tail = shared.tail.lock();
        batches.iter().for_each(|each| tail.stored.add(each.seqs()));
        tail.settled = tail.settled.max(seqs.end);
        let is_cut_short = is_due && seqs.end < marks.next_seq;
        self.saved = marks;
        self.upkeep.note_written();
        Ok(is_cut_short)
    }
}
