//! A damaged file is set aside, and what can still be read of it goes into a new one.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::Result;
use rusqlite::ErrorCode;

use super::catalog::Sources;
use super::disk::{Disk, Marks};
use super::snapshot::{self, Piece, SEGMENT_SAMPLES, SEQ_LIMIT};
use super::spans::Spans;
use super::tail::Numbered;

const KEPT_FILES: usize = 3;
/// The newest are copied. More would keep a slow machine from starting for too long.
const RESCUED_SAMPLES: u64 = 2_000_000;

#[derive(Debug)]
pub struct Damaged(pub &'static str);

impl std::fmt::Display for Damaged {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.0)
    }
}

impl std::error::Error for Damaged {}

/// Whether the file's contents are at fault, and not the disk or the machine.
pub fn is_damage(error: &anyhow::Error) -> bool {
    match error.downcast_ref() {
        Some(rusqlite::Error::SqliteFailure(failure, _)) => matches!(
            failure.code,
            ErrorCode::DatabaseCorrupt
                | ErrorCode::NotADatabase
                | ErrorCode::ConstraintViolation
                // SQLITE_ERROR: a table or column is missing.
                | ErrorCode::Unknown
        ),
        Some(_) => true,
        None => error.is::<Damaged>(),
    }
}

/// Gives the new file, and a message that says what was lost.
pub fn replace(file: &Path, cause: &anyhow::Error) -> Result<(Disk, String)> {
    let aside = set_aside(file)?;
    let mut disk = Disk::open(file)?;
    let loss = match rescue(&aside, &mut disk) {
        Ok((0, _)) | Err(_) => "its history and any backlog in it are lost".into(),
        Ok((rescued, None)) => {
            format!("{rescued} samples were rescued, and an unknown number are lost")
        }
        Ok((rescued, Some(lost))) => format!("{rescued} samples were rescued, and {lost} are lost"),
    };
    let aside = aside.display();
    let message = format!("the journal was damaged ({cause}) and is kept as {aside}; {loss}");
    Ok((disk, message))
}

pub fn beside(file: &Path, ending: &str) -> PathBuf {
    let mut name = file.as_os_str().to_owned();
    name.push(ending);
    name.into()
}

fn set_aside(file: &Path) -> io::Result<PathBuf> {
    let dir = file.parent().unwrap_or(Path::new("."));
    let number_of = |entry: fs::DirEntry| {
        let name = entry.file_name().into_string().ok()?;
        let number = name.strip_prefix("damaged-")?.strip_suffix(".db")?;
        number.parse::<u32>().ok()
    };
    let named = |number: u32| dir.join(format!("damaged-{number}.db"));
    let mut earlier: Vec<_> = fs::read_dir(dir)?.flatten().filter_map(number_of).collect();
    earlier.sort_unstable();
    for old in earlier.iter().rev().skip(KEPT_FILES - 1) {
        for ending in ["", "-wal", "-shm"] {
            fs::remove_file(beside(&named(*old), ending)).ok();
        }
    }
    let aside = named(earlier.last().map_or(1, |last| last.saturating_add(1)));
    fs::rename(file, &aside)?;
    fs::rename(beside(file, "-wal"), beside(&aside, "-wal")).ok();
    fs::remove_file(beside(file, "-shm")).ok();
    Ok(aside)
}

/// How many samples were copied, and how many were not, if that is known.
fn rescue(aside: &Path, disk: &mut Disk) -> Result<(u64, Option<u64>)> {
    let old = snapshot::open(aside)?;
    let mut marks = snapshot::marks(&old).unwrap_or_else(|_| Marks::default());
    disk.append(&[], &marks)?;
    let mut spans = Spans::default();
    let mut add = |piece: Piece| {
        spans.add(piece.seqs);
        true
    };
    let segments = snapshot::segments(&old, 0, &mut add);
    let is_listed = segments.and(snapshot::blocks(&old, 0, &mut add)).is_ok();
    let listed = spans.count(0..SEQ_LIMIT);

    let mut passed_over = listed.saturating_sub(RESCUED_SAMPLES);
    let (mut sources, mut rescued) = (Sources::default(), 0);
    for span in spans.within(0..SEQ_LIMIT) {
        let mut from = span.start + passed_over.min(span.end - span.start);
        passed_over -= from - span.start;
        while from < span.end {
            let Ok(fetched) = snapshot::fetch(&old, from..span.end, &mut sources) else {
                from += SEGMENT_SAMPLES;
                continue;
            };
            let last = fetched.batches.last().map(|batch| batch.seqs().end);
            marks.next_seq = marks.next_seq.max(last.unwrap_or(0));
            disk.append(&fetched.batches, &marks)?;
            rescued += fetched
                .batches
                .iter()
                .map(|b| b.samples.len() as u64)
                .sum::<u64>();
            from = fetched.end.max(from + 1);
        }
    }
    Ok((rescued, is_listed.then(|| listed.saturating_sub(rescued))))
}
