//! The numbers under which tags are stored.
//!
//! A *source* is a device as it once was: its name and its *layout*, the path, type and unit of
//! each tag. It has a range of numbers for good, so an old sample keeps its name and unit.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension, Result};

use super::codec::{Base, checksum};
use crate::tag::{Device, Kind, Origin, TagIndex, TagSpec, TagTable};

type Column = (Arc<str>, Arc<str>, Option<Arc<str>>);

fn seal(first_tag: i64, device: &str, layout: &str) -> u32 {
    checksum(
        first_tag,
        Base::default(),
        [device, layout].concat().as_bytes(),
    )
}

/// The number of the device's first tag; the others follow it.
pub fn enrol(db: &Connection, device: &Device) -> Result<i64> {
    let column = |(index, spec): (_, &TagSpec)| -> Column {
        let unit = device.description(index).unit;
        (spec.path.clone(), spec.kind.name().into(), unit)
    };
    let columns: Vec<_> = device.tags.iter().enumerate().map(column).collect();
    let tags = serde_json::to_string(&columns).unwrap_or_default();
    let mut known = db.prepare_cached(
        "SELECT first_tag, checksum FROM sources JOIN layouts ON layouts.id = layout
         WHERE device = ? AND tags = ?",
    )?;
    let name = &*device.name;
    for source in known.query_map((name, &tags), |row| <(i64, u32)>::try_from(row))? {
        let (first_tag, sum) = source?;
        if seal(first_tag, name, &tags) == sum {
            return Ok(first_tag);
        }
    }
    let mut same = db.prepare_cached("SELECT id FROM layouts WHERE tags = ?")?;
    let layout: i64 = match same.query_row([&tags], |row| row.get(0)).optional()? {
        Some(layout) => layout,
        None => {
            db.execute("INSERT INTO layouts (tags) VALUES (?)", [&tags])?;
            db.last_insert_rowid()
        }
    };
    let mut last =
        db.prepare_cached("SELECT first_tag + count FROM sources ORDER BY first_tag DESC LIMIT 1")?;
    let first_tag = last.query_row([], |row| row.get(0)).optional()?;
    let first_tag = i64::from(first_tag.unwrap_or(0_u32));
    let (count, sum) = (columns.len() as i64, seal(first_tag, name, &tags));
    db.prepare_cached("INSERT INTO sources VALUES (?, ?, ?, ?, ?)")?
        .execute((first_tag, count, name, layout, sum))?;
    Ok(first_tag)
}

/// New samples would be stored under a damaged source too.
pub fn is_sound(db: &Connection) -> Result<bool> {
    let mut sources = db.prepare(
        "SELECT first_tag, count, device, tags, checksum FROM sources
         LEFT JOIN layouts ON layouts.id = layout",
    )?;
    let mut counts = HashMap::new();
    for source in sources.query_map([], |row| <(i64, u32, String, String, u32)>::try_from(row))? {
        let (first_tag, count, device, tags, sum) = source?;
        let is_sealed = seal(first_tag, &device, &tags) == sum;
        let columns = counts
            .entry(tags)
            .or_insert_with_key(|tags| columns(tags).len());
        if !is_sealed || *columns != count as usize {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Every number that a tag has had.
pub fn numbers(db: &Connection, device: &str, path: &str) -> Result<Vec<i64>> {
    let mut sources = db.prepare(
        "SELECT first_tag, tags, checksum FROM sources JOIN layouts ON layouts.id = layout
         WHERE device = ?",
    )?;
    let mut numbers = Vec::new();
    for source in sources.query_map([device], |row| <(i64, String, u32)>::try_from(row))? {
        let (first_tag, tags, sum) = source?;
        if seal(first_tag, device, &tags) == sum {
            let index = columns(&tags).iter().position(|column| &*column.0 == path);
            numbers.extend(index.map(|index| first_tag + index as i64));
        }
    }
    Ok(numbers)
}

fn columns(tags: &str) -> Vec<Column> {
    serde_json::from_str(tags).unwrap_or_default()
}

/// Stand-ins for the devices that stored samples came from. They belong to no plant.
#[derive(Default)]
pub struct Sources {
    devices: BTreeMap<i64, Arc<Device>>,
    tables: HashMap<String, Arc<TagTable>>,
}

impl Sources {
    /// `None` if the tag's source is damaged.
    pub fn find(&mut self, db: &Connection, tag: i64) -> Result<Option<(&Arc<Device>, TagIndex)>> {
        if self.known(tag).is_none() {
            self.load(db, tag)?;
        }
        Ok(self.known(tag))
    }

    fn known(&self, tag: i64) -> Option<(&Arc<Device>, TagIndex)> {
        let (first_tag, device) = self.devices.range(..=tag).next_back()?;
        let index = tag.abs_diff(*first_tag) as usize;
        (index < device.tags.len()).then_some((device, index))
    }

    fn load(&mut self, db: &Connection, tag: i64) -> Result<()> {
        let mut source = db.prepare_cached(
            "SELECT first_tag, device, tags, checksum FROM sources
             JOIN layouts ON layouts.id = layout
             WHERE first_tag <= ? ORDER BY first_tag DESC LIMIT 1",
        )?;
        let source = source.query_row([tag], |row| <(i64, String, String, u32)>::try_from(row));
        if let Some((first_tag, name, tags, sum)) = source.optional()?
            && seal(first_tag, &name, &tags) == sum
        {
            let table = self.tables.entry(tags).or_insert_with_key(|tags| {
                Arc::new(TagTable::new(columns(tags).into_iter().map(spec).collect()))
            });
            let device = Device::new(&name, Origin::Gateway, table.clone());
            self.devices.insert(first_tag, device);
        }
        Ok(())
    }
}

fn spec((path, kind, unit): Column) -> TagSpec {
    let kinds = [
        Kind::Float,
        Kind::Double,
        Kind::Int32,
        Kind::UInt32,
        Kind::Bool,
        Kind::states([]),
    ];
    let kind = kinds.into_iter().find(|each| each.name() == &*kind);
    let mut spec = TagSpec::new(&path, kind.unwrap_or(Kind::Text), "");
    spec.fixed.unit = unit;
    spec
}
