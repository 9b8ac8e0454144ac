//! Reading the file.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use rusqlite::{Connection, OpenFlags, Row};

use super::catalog::Sources;
use super::codec::{Base, Decoder, Record};
use super::damage::{Damaged, is_damage};
use super::disk::Marks;
use super::tail::Numbered;
use crate::tag::{Batch, Sample, Timestamp};

pub const SEGMENT_SAMPLES: u64 = 16_384;
pub const SEQ_LIMIT: u64 = 1 << 53;

/// A block or a segment: samples with consecutive numbers.
#[derive(Debug, Clone)]
pub struct Piece {
    pub seqs: Range<u64>,
    /// The file's age when the last of them was stored.
    pub age: u64,
    pub segment: Option<Segment>,
}

#[derive(Debug, Clone)]
pub struct Segment {
    pub number: i64,
    pub base: Base,
    pub max_time: Timestamp,
}

impl Segment {
    /// The first and last id that its runs can have.
    pub fn runs(&self) -> (i64, i64) {
        (run_id(self.number, 0), run_id(self.number, u32::MAX.into()))
    }
}

pub fn run_id(segment: i64, tag: i64) -> i64 {
    segment << 32 | tag
}

/// A connection that sees the file as it is at its first read, whatever is written meanwhile.
pub fn open(file: &Path) -> Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let db = Connection::open_with_flags(file, flags)?;
    // `writable_schema` lets SQLite read what is left of a file that was cut short.
    db.execute_batch(
        "PRAGMA writable_schema = ON; PRAGMA cache_size = -128; PRAGMA cell_size_check = ON; BEGIN",
    )?;
    Ok(db)
}

fn number(row: &Row, column: usize) -> Result<u64> {
    let number = u64::try_from(row.get::<_, i64>(column)?).ok();
    let number = number.filter(|number| *number < SEQ_LIMIT);
    Ok(number.ok_or(Damaged("it holds an impossible number"))?)
}

pub fn marks(db: &Connection) -> Result<Marks> {
    let mut marks = Marks::default();
    let mut state = db.prepare("SELECT name, value FROM state")?;
    let mut rows = state.query([])?;
    while let Some(row) = rows.next()? {
        let (name, value) = (row.get::<_, String>(0)?, number(row, 1)?);
        match name.split_once('/') {
            Some(("cursor", broker)) => drop(marks.cursors.insert(broker.into(), value)),
            None if name == "age" => marks.age = value,
            None if name == "next_seq" => marks.next_seq = value,
            _ => return Err(Damaged("it holds an unknown name").into()),
        }
    }
    Ok(marks)
}

fn piece(row: &Row, is_segment: bool) -> Result<Piece> {
    let (first, count) = (number(row, 0)?, number(row, 1)?);
    anyhow::ensure!(
        count <= 2 * SEGMENT_SAMPLES,
        Damaged("it holds an impossible count")
    );
    let segment = || -> Result<_> {
        Ok(Segment {
            number: number(row, 3)? as i64,
            base: (first as i64, Timestamp(row.get(4)?)),
            max_time: Timestamp(row.get(5)?),
        })
    };
    Ok(Piece {
        seqs: first..first + count,
        age: number(row, 2)?,
        segment: is_segment.then(segment).transpose()?,
    })
}

/// Visits the segments that end above `seq`, oldest first, while `visit` says to go on.
pub fn segments(db: &Connection, seq: u64, visit: impl FnMut(Piece) -> bool) -> Result<()> {
    let sql = "SELECT * FROM segments WHERE first_seq + count > ?1 AND first_seq >=
        ifnull((SELECT max(first_seq) FROM segments WHERE first_seq <= ?1), 0) ORDER BY first_seq";
    pieces(db, sql, seq, true, visit)
}

/// The same for the blocks, which are all newer than the segments.
pub fn blocks(db: &Connection, seq: u64, visit: impl FnMut(Piece) -> bool) -> Result<()> {
    let sql = "SELECT first_seq, count, age FROM log WHERE first_seq + count > ?1 AND first_seq >=
        ifnull((SELECT max(first_seq) FROM log WHERE first_seq <= ?1), 0) ORDER BY first_seq";
    pieces(db, sql, seq, false, visit)
}

fn pieces(
    db: &Connection,
    sql: &str,
    seq: u64,
    is_segment: bool,
    mut visit: impl FnMut(Piece) -> bool,
) -> Result<()> {
    let mut statement = db.prepare_cached(sql)?;
    let mut rows = statement.query([seq as i64])?;
    while let Some(row) = rows.next()?
        && visit(piece(row, is_segment)?)
    {}
    Ok(())
}

/// The first blocks that end above `seq`, as one piece: up to a gap, or to about `most` samples.
pub fn unbroken_blocks(db: &Connection, seq: u64, most: u64) -> Result<Option<Piece>> {
    let mut joined: Option<Piece> = None;
    blocks(db, seq, |block| {
        let start = match &joined {
            Some(joined) if joined.seqs.end != block.seqs.start => return false,
            Some(joined) => joined.seqs.start,
            None => block.seqs.start,
        };
        let seqs = start..block.seqs.end;
        let has_room = seqs.end - seqs.start < most;
        joined = Some(Piece { seqs, ..block });
        has_room
    })?;
    Ok(joined)
}

/// The oldest segment that ends above `seq`, or else blocks.
pub fn first_piece(db: &Connection, seq: u64, most: u64) -> Result<Option<Piece>> {
    let mut first = None;
    segments(db, seq, |segment| {
        first = Some(segment);
        false
    })?;
    match first {
        None => unbroken_blocks(db, seq, most),
        first => Ok(first),
    }
}

/// Visits the samples of the blocks that start within `seqs`, each with its tag's number.
pub fn read_log(
    db: &Connection,
    seqs: Range<u64>,
    mut visit: impl FnMut(i64, Sample),
) -> Result<()> {
    let mut blocks = db.prepare_cached(
        "SELECT first_seq, data FROM log WHERE first_seq >= ? AND first_seq < ? ORDER BY first_seq",
    )?;
    let mut rows = blocks.query([seqs.start as i64, seqs.end as i64])?;
    while let Some(row) = rows.next()? {
        let first = number(row, 0)?;
        let data = row.get_ref(1)?.as_blob().unwrap_or_default();
        let records = Decoder::new(first as i64, data, Base::default());
        for (Record { key, time, reading }, seq) in records.zip(first..) {
            visit(key, Sample { reading, time, seq });
        }
    }
    Ok(())
}

/// The same for a segment's runs from one id to another.
pub fn read_runs(
    db: &Connection,
    segment: &Segment,
    ids: (i64, i64),
    mut visit: impl FnMut(i64, Sample),
) -> Result<()> {
    let mut runs = db.prepare_cached("SELECT id, data FROM runs WHERE id BETWEEN ? AND ?")?;
    let mut rows = runs.query(ids)?;
    while let Some(row) = rows.next()? {
        let id: i64 = row.get(0)?;
        let data = row.get_ref(1)?.as_blob().unwrap_or_default();
        for Record { key, time, reading } in Decoder::new(id, data, segment.base) {
            let seq = key as u64;
            visit(id & i64::from(u32::MAX), Sample { reading, time, seq });
        }
    }
    Ok(())
}

#[derive(Default)]
pub struct Fetched {
    pub batches: Vec<Arc<Batch>>,
    /// Where to go on.
    pub end: u64,
    /// How many samples below `end` should have been there, and could not be read.
    pub damaged: u64,
}

/// The first stored samples of `wanted`, in order.
pub fn fetch(db: &Connection, wanted: Range<u64>, sources: &mut Sources) -> Result<Fetched> {
    let piece = first_piece(db, wanted.start, SEGMENT_SAMPLES)?;
    let Some(piece) = piece.filter(|piece| piece.seqs.start < wanted.end) else {
        return Ok(Fetched {
            end: wanted.end,
            ..Fetched::default()
        });
    };
    let seqs = piece.seqs.start.max(wanted.start)..piece.seqs.end.min(wanted.end);
    let mut samples = Vec::with_capacity((seqs.end - seqs.start) as usize);
    let keep = |tag, sample: Sample| {
        if seqs.contains(&sample.seq) {
            samples.push((tag, sample));
        }
    };
    let read = match &piece.segment {
        Some(segment) => read_runs(db, segment, segment.runs(), keep),
        None => read_log(db, piece.seqs.clone(), keep),
    };
    read.or_else(|error| is_damage(&error).then_some(()).ok_or(error))?;
    samples.sort_unstable_by_key(|(_, sample)| sample.seq);

    let mut batches: Vec<Batch> = Vec::new();
    let mut damaged = seqs.end - seqs.start;
    for (tag, sample) in samples {
        let Some((device, index)) = sources.find(db, tag)? else {
            continue;
        };
        damaged = damaged.saturating_sub(1);
        let continues = |batch: &&mut Batch| {
            batch.device.id == device.id
                && batch.seqs().end == sample.seq
                && batch.samples[0].1.time == sample.time
        };
        match batches.last_mut().filter(continues) {
            Some(batch) => batch.samples.push((index, sample)),
            None => batches.push(Batch {
                device: device.clone(),
                samples: vec![(index, sample)],
            }),
        }
    }
    Ok(Fetched {
        batches: batches.into_iter().map(Arc::new).collect(),
        end: seqs.end,
        damaged,
    })
}
