//! Keeps the file within its size and its time, and sorted for history.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::statvfs::statvfs;

use crate::config::Storage;
use crate::journal::Shared;
use crate::journal::damage::beside;
use crate::journal::disk::Disk;
use crate::journal::snapshot::{self, Piece, SEGMENT_SAMPLES, SEQ_LIMIT};

/// Left to the rest of the machine, and to the journal's own write-ahead log.
const DISK_RESERVE: u64 = 16_000_000;
/// What the journal tries to keep on the fullest disk.
const LEAST_ROOM: u64 = 1_000_000;
const SHRINK_STEP: u64 = 4_000_000;
/// A shortage of room is over when it has cost nothing for so long.
const CALM: Duration = Duration::from_secs(600);

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Limits {
    pub segment_samples: u64,
    /// Milliseconds after which blocks become a segment, however few they are.
    segment_age: u64,
    history: u64,
    write_ahead_bytes: u64,
    file_bytes: u64,
}

impl Limits {
    pub fn of(storage: &Storage) -> Self {
        let history = storage.history.as_millis().min(SEQ_LIMIT.into()) as u64;
        let write_ahead_bytes = (storage.max_size / 16).min(2_000_000);
        Self {
            segment_samples: (storage.max_size / 1024).clamp(64, SEGMENT_SAMPLES),
            segment_age: match history {
                0 => 3_600_000,
                history => (history / 8).min(3_600_000),
            },
            history,
            write_ahead_bytes,
            // The rest is for the write-ahead log, its index, and one transaction in each file.
            file_bytes: storage.max_size - 4 * write_ahead_bytes,
        }
    }
}

#[derive(Default)]
pub struct Upkeep {
    limits: Option<Limits>,
    /// Nothing is to do before this age, unless something is written or acknowledged.
    idle_until: u64,
    last_loss: Option<Instant>,
    lost: u64,
}

impl Upkeep {
    pub fn note_written(&mut self) {
        self.idle_until = 0;
    }

    /// A few steps at most, since samples are waiting. Says whether there is more to do.
    pub fn run(
        &mut self,
        disk: &mut Disk,
        shared: &Shared,
        age: u64,
        now: Instant,
    ) -> Result<bool> {
        let limits = Limits::of(&shared.tail.lock().storage);
        if self.limits != Some(limits) {
            disk.limit_write_ahead_log(limits.write_ahead_bytes)?;
            (self.limits, self.idle_until) = (Some(limits), 0);
        }
        if age < self.idle_until {
            return Ok(false);
        }
        let mut has_more = true;
        for _ in 0..4 {
            has_more = has_more
                && (self.expire(disk, shared, limits, age)?
                    || self.make_room(disk, shared, limits, now)?
                    || self.compact(disk, shared, limits, age)?);
        }
        if !has_more {
            self.idle_until = age + limits.segment_age.min(10_000);
        }
        let size = |ending| fs::metadata(beside(&shared.file, ending)).map_or(0, |file| file.len());
        let size_bytes = ["", "-wal", "-shm"].map(size).iter().sum();
        shared.tail.lock().size_bytes = size_bytes;
        if self.last_loss.take_if(|at| now >= *at + CALM).is_some() {
            shared.tail.lock().problems.room.clear();
            let lost = std::mem::take(&mut self.lost);
            tracing::warn!("journal: there is room again; {lost} undelivered samples were dropped");
        }
        Ok(has_more)
    }

    /// Removes what is older than `history` and has reached every broker.
    fn expire(&self, disk: &mut Disk, shared: &Shared, limits: Limits, age: u64) -> Result<bool> {
        let acknowledged = shared.tail.lock().acknowledged();
        let (mut last, mut samples, mut goes_on) = (None, 0, true);
        let mut visit = |piece: Piece| {
            goes_on = goes_on
                && piece.seqs.end <= acknowledged
                && piece.age + limits.history <= age
                && samples < 8 * SEGMENT_SAMPLES;
            if goes_on {
                samples += piece.seqs.end - piece.seqs.start;
                last = Some(piece);
            }
            goes_on
        };
        snapshot::segments(&disk.db, 0, &mut visit)?;
        snapshot::blocks(&disk.db, 0, &mut visit)?;
        let Some(last) = last else {
            return Ok(false);
        };
        remove_through(disk, shared, &last)?;
        Ok(true)
    }

    fn make_room(
        &mut self,
        disk: &mut Disk,
        shared: &Shared,
        limits: Limits,
        now: Instant,
    ) -> Result<bool> {
        let (size, used) = disk.bytes()?;
        // On a disk that is nearly full the file stops growing, and turns over within itself.
        let may_grow = free_bytes(&shared.file).saturating_sub(DISK_RESERVE);
        let on_disk = (size - size / 16).saturating_add(may_grow).max(LEAST_ROOM);
        let room = limits.file_bytes.min(on_disk);
        if used > room
            && let Some(oldest) = snapshot::first_piece(&disk.db, 0, limits.segment_samples / 4)?
        {
            let lost = remove_through(disk, shared, &oldest)?;
            if room < limits.file_bytes {
                self.note_loss(shared, lost, "the disk is nearly full", now);
            } else if lost > 0 {
                self.note_loss(shared, lost, "the backlog has reached max_size", now);
            }
            return Ok(true);
        }
        let allowed = limits.file_bytes + limits.write_ahead_bytes;
        let surplus = size.saturating_sub(allowed.min(2 * used + SHRINK_STEP).max(used));
        if surplus > 0 {
            disk.shrink(surplus.min(SHRINK_STEP))?;
            return Ok(disk.bytes()?.0 < size);
        }
        Ok(false)
    }

    fn note_loss(&mut self, shared: &Shared, lost: u64, cause: &str, now: Instant) {
        let problem = format!("{cause}, so the oldest samples are being dropped");
        if self.last_loss.replace(now).is_none() {
            tracing::warn!("journal: {problem} ({lost} undelivered ones so far)");
        }
        self.lost += lost;
        shared.tail.lock().problems.room = problem;
    }

    fn compact(&self, disk: &mut Disk, shared: &Shared, limits: Limits, age: u64) -> Result<bool> {
        let mut oldest = None;
        snapshot::blocks(&disk.db, 0, |block| {
            oldest = Some((block.age, block.seqs.start));
            false
        })?;
        let Some((written, first)) = oldest else {
            return Ok(false);
        };
        let logged = shared.tail.lock().stored.count(first..SEQ_LIMIT);
        if logged < limits.segment_samples && age < written + limits.segment_age {
            return Ok(false);
        }
        if let Some(blocks) = snapshot::unbroken_blocks(&disk.db, 0, limits.segment_samples)? {
            disk.compact(blocks.seqs, blocks.age)?;
        }
        Ok(true)
    }
}

/// Gives the number of samples that a broker had yet to get.
fn remove_through(disk: &mut Disk, shared: &Shared, piece: &Piece) -> Result<u64> {
    disk.remove_through(piece)?;
    let mut tail = shared.tail.lock();
    let lost = tail.stored.count(tail.acknowledged()..piece.seqs.end);
    tail.stored.remove_below(piece.seqs.end);
    tail.dropped += lost;
    Ok(lost)
}

fn free_bytes(file: &Path) -> u64 {
    statvfs(file).map_or(u64::MAX, |disk| {
        (disk.blocks_available() as u128 * disk.fragment_size() as u128).min(u64::MAX.into()) as u64
    })
}
