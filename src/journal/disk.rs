//! The SQLite file, and all that changes it.
//!
//! Each flush appends a *block* to the log. Blocks are later rewritten as a *segment*, which has
//! one *run* for each tag. Both steps only append, so a sample costs the disk little, where an
//! index by tag would have a page rewritten for every tag at every flush.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::io::Read;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use rusqlite::Connection;
use rusqlite::config::DbConfig;

use super::codec::{Base, Encoder};
use super::damage::{Damaged, beside};
use super::snapshot::{self, Piece};
use super::{catalog, tail::Numbered};
use crate::tag::Batch;

pub const VERSION: u32 = 1;
const APPLICATION_ID: u32 = u32::from_be_bytes(*b"JGWJ");
const PAGE_BYTES: u64 = 4096;
const BLOCK_SAMPLES: usize = 1024;
/// A larger file is not read through at a start; its damage is found when it is met.
const CHECKED_BYTES: u64 = 32_000_000;

const SCHEMA: &str = "
    CREATE TABLE state (name TEXT PRIMARY KEY, value INTEGER NOT NULL) WITHOUT ROWID;
    CREATE TABLE layouts (id INTEGER PRIMARY KEY, tags TEXT NOT NULL);
    CREATE TABLE sources (first_tag INTEGER PRIMARY KEY, count INTEGER NOT NULL,
        device TEXT NOT NULL, layout INTEGER NOT NULL, checksum INTEGER NOT NULL);
    CREATE INDEX sources_by_device ON sources (device);
    CREATE TABLE log (first_seq INTEGER PRIMARY KEY, count INTEGER NOT NULL,
        age INTEGER NOT NULL, data BLOB NOT NULL);
    CREATE TABLE segments (first_seq INTEGER PRIMARY KEY, count INTEGER NOT NULL,
        age INTEGER NOT NULL, number INTEGER NOT NULL,
        min_time INTEGER NOT NULL, max_time INTEGER NOT NULL);
    CREATE TABLE runs (id INTEGER PRIMARY KEY, data BLOB NOT NULL);";

#[derive(Debug)]
pub struct Newer(pub u32);

impl std::fmt::Display for Newer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let version = self.0;
        write!(
            f,
            "it has format version {version}, from a newer release, and this one reads version \
             {VERSION}; it was left untouched. Install the newer release, or move the file away"
        )
    }
}

impl std::error::Error for Newer {}

/// What is saved beside the samples.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Marks {
    /// Milliseconds that the gateway has run with this file. Samples expire by it.
    pub age: u64,
    pub next_seq: u64,
    pub cursors: BTreeMap<String, u64>,
}

pub struct Disk {
    pub db: Connection,
    /// By device id, the number of its first tag.
    enrolled: HashMap<u64, i64>,
}

impl Disk {
    pub fn open(file: &Path) -> Result<Self> {
        if !file.try_exists()? {
            create(file)?;
        }
        refuse_by_header(file)?;
        let db = Connection::open(file)?;
        // Closing would otherwise write to a file that turns out to be newer, or damaged.
        db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        match db.pragma_query_value(None, "user_version", |row| row.get(0))? {
            VERSION => {}
            newer => return Err(Newer(newer).into()),
        }
        db.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -256;
             PRAGMA cell_size_check = ON; PRAGMA temp_store = MEMORY;",
        )?;
        if fs::metadata(file)?.len() <= CHECKED_BYTES {
            let verdict: String =
                db.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
            if verdict != "ok" {
                return Err(Damaged("its pages do not fit together").into());
            }
        }
        anyhow::ensure!(has_schema(&db)?, Damaged("its tables are not a journal's"));
        anyhow::ensure!(
            catalog::is_sound(&db)?,
            Damaged("its list of tags is not sound")
        );
        let enrolled = HashMap::new();
        Ok(Self { db, enrolled })
    }

    /// Leaves one file that holds everything.
    pub fn close(self) {
        let option = DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE;
        self.db.set_db_config(option, false).ok();
    }

    pub fn limit_write_ahead_log(&self, bytes: u64) -> Result<()> {
        let pages = (bytes / PAGE_BYTES).max(1);
        Ok(self.db.execute_batch(&format!(
            "PRAGMA wal_autocheckpoint = {pages}; PRAGMA journal_size_limit = {};",
            bytes + bytes / 4
        ))?)
    }

    /// Has these devices' units looked at again.
    pub fn forget_devices(&mut self, keep: impl Fn(u64) -> bool) {
        self.enrolled.retain(|id, _| keep(*id));
    }

    /// The batches are in order, and above all that is stored.
    pub fn append(&mut self, batches: &[Arc<Batch>], marks: &Marks) -> Result<()> {
        let appended = self.try_append(batches, marks);
        if appended.is_err() {
            self.enrolled.clear();
        }
        appended
    }

    fn try_append(&mut self, batches: &[Arc<Batch>], marks: &Marks) -> Result<()> {
        let tx = self.db.transaction()?;
        for unbroken in batches.chunk_by(|a, b| a.seqs().end == b.seqs().start) {
            let mut samples = Vec::new();
            for batch in unbroken {
                let first_tag = match self.enrolled.get(&batch.device.id) {
                    Some(first_tag) => *first_tag,
                    None => catalog::enrol(&tx, &batch.device)?,
                };
                self.enrolled.insert(batch.device.id, first_tag);
                let numbered = batch.samples.iter();
                samples.extend(numbered.map(|(index, sample)| (first_tag + *index as i64, sample)));
            }
            for block in samples.chunks(BLOCK_SAMPLES) {
                let mut data = Encoder::new(Base::default());
                for (tag, sample) in block {
                    data.add(*tag, sample.time, &sample.reading);
                }
                let (row, count) = (block[0].1.seq as i64, block.len() as i64);
                tx.prepare_cached("INSERT INTO log VALUES (?, ?, ?, ?)")?
                    .execute((row, count, marks.age as i64, data.finish(row)))?;
            }
        }
        let cursors = marks.cursors.iter();
        let cursors = cursors.map(|(name, seq)| (format!("cursor/{name}"), *seq));
        let own = [("age", marks.age), ("next_seq", marks.next_seq)];
        tx.prepare_cached("DELETE FROM state")?.execute([])?;
        for (name, value) in cursors.chain(own.map(|(name, value)| (name.into(), value))) {
            tx.prepare_cached("INSERT INTO state VALUES (?, ?)")?
                .execute((name, value as i64))?;
        }
        Ok(tx.commit()?)
    }

    /// Rewrites the oldest blocks, which have no gap between them, as a segment.
    pub fn compact(&mut self, seqs: Range<u64>, age: u64) -> Result<()> {
        let tx = self.db.transaction()?;
        let mut samples = Vec::with_capacity((seqs.end - seqs.start) as usize);
        snapshot::read_log(&tx, seqs.clone(), |tag, sample| samples.push((tag, sample)))?;
        samples.sort_unstable_by_key(|(tag, sample)| (*tag, sample.seq));
        let times = || samples.iter().map(|(_, sample)| sample.time);
        let min_time = times().min().unwrap_or_default();
        let max_time = times().max().unwrap_or_default();
        let number: i64 = tx.query_row(
            "SELECT 1 + ifnull((SELECT number FROM segments ORDER BY first_seq DESC LIMIT 1), 0)",
            [],
            |row| row.get(0),
        )?;
        let (first, end) = (seqs.start as i64, seqs.end as i64);
        for run in samples.chunk_by(|a, b| a.0 == b.0) {
            let mut data = Encoder::new((first, min_time));
            for (_, sample) in run {
                data.add(sample.seq as i64, sample.time, &sample.reading);
            }
            let row = snapshot::run_id(number, run[0].0);
            tx.prepare_cached("INSERT INTO runs VALUES (?, ?)")?
                .execute((row, data.finish(row)))?;
        }
        let (count, age) = (end - first, age as i64);
        tx.execute(
            "INSERT INTO segments VALUES (?, ?, ?, ?, ?, ?)",
            (first, count, age, number, min_time.0, max_time.0),
        )?;
        tx.execute("DELETE FROM log WHERE first_seq < ?", [end])?;
        Ok(tx.commit()?)
    }

    /// Removes this piece and all before it.
    pub fn remove_through(&mut self, piece: &Piece) -> Result<()> {
        let tx = self.db.transaction()?;
        let end = piece.seqs.end as i64;
        let last_run = piece.segment.as_ref();
        let last_run = last_run.map_or(i64::MAX, |segment| segment.runs().1);
        tx.execute("DELETE FROM runs WHERE id <= ?", [last_run])?;
        tx.execute("DELETE FROM segments WHERE first_seq < ?", [end])?;
        tx.execute("DELETE FROM log WHERE first_seq < ?", [end])?;
        Ok(tx.commit()?)
    }

    /// The bytes of the file, and those of them that are in use.
    pub fn bytes(&self) -> Result<(u64, u64)> {
        let bytes = |pragma| -> Result<u64> {
            let mut pages = self.db.prepare_cached(pragma)?;
            Ok(u64::from(pages.query_row([], |row| row.get::<_, u32>(0))?) * PAGE_BYTES)
        };
        let all = bytes("PRAGMA page_count")?;
        Ok((all, all.saturating_sub(bytes("PRAGMA freelist_count")?)))
    }

    /// Gives up to so many unused bytes back to the file system.
    pub fn shrink(&self, bytes: u64) -> Result<()> {
        let pages = bytes.div_ceil(PAGE_BYTES).max(1);
        let mut vacuum = self
            .db
            .prepare(&format!("PRAGMA incremental_vacuum({pages})"))?;
        let mut steps = vacuum.query([])?;
        while steps.next()?.is_some() {}
        Ok(self.db.execute_batch("PRAGMA wal_checkpoint(PASSIVE)")?)
    }
}

fn has_schema(db: &Connection) -> Result<bool> {
    let words = |sql: &str| sql.split_whitespace().collect::<String>();
    let sql = "SELECT group_concat(sql, ';') FROM sqlite_schema";
    let found = words(&db.query_row(sql, [], |row| row.get::<_, String>(0))?);
    Ok(SCHEMA.split(';').all(|table| found.contains(&words(table))))
}

/// Under another name first, so that a full disk or a power cut leaves no half of a journal.
fn create(file: &Path) -> Result<()> {
    let fresh = beside(file, ".new");
    for ending in [".new", ".new-journal", "-wal", "-shm"] {
        fs::remove_file(beside(file, ending)).ok();
    }
    Connection::open(&fresh)?.execute_batch(&format!(
        "PRAGMA page_size = {PAGE_BYTES}; PRAGMA auto_vacuum = INCREMENTAL;
         BEGIN; {SCHEMA} PRAGMA application_id = {APPLICATION_ID};
         PRAGMA user_version = {VERSION}; COMMIT;"
    ))?;
    Ok(fs::rename(fresh, file)?)
}

/// Looks without SQLite, which makes files beside any that it opens.
fn refuse_by_header(file: &Path) -> Result<()> {
    let mut header = Vec::new();
    File::open(file)?.take(100).read_to_end(&mut header)?;
    let word = |at: usize| Some(u32::from_be_bytes(*header.get(at..)?.first_chunk()?));
    match (word(68), word(60)) {
        (Some(APPLICATION_ID), Some(VERSION)) => Ok(()),
        (Some(APPLICATION_ID), Some(newer)) if newer > VERSION => Err(Newer(newer).into()),
        _ if header.is_empty() => Err(Damaged("it is empty").into()),
        _ => Err(Damaged("it does not start like a journal").into()),
    }
}
