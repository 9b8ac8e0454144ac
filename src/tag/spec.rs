//! What a tag is, apart from its value. Devices that are set up alike share one table.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::Kind;

/// A tag's place in its device's table.
pub type TagIndex = usize;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Range {
    pub low: f64,
    pub high: f64,
}

/// What the instrument allows; [`TagSpec::writable`] is what the site allows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    ReadWrite,
    /// Can only be written and never has a sample. Of kind `Bool`, it has no argument.
    Action,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cadence {
    /// At the device's `poll`.
    Process,
    /// At connect, and now and then.
    Setting,
    /// At each connect.
    Identity,
    /// Made by the gateway: `online` and the diagnostics.
    Derived,
}

/// What a Boolean says about the plant or the instrument while it is true.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Signal {
    Alarm,
    Failure,
    Maintenance,
    /// Being programmed, so not recording.
    FunctionCheck,
}

/// The part of a tag that an instrument may tell us, and the configuration may overrule.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Description {
    pub label: Option<Arc<str>>,
    pub unit: Option<Arc<str>>,
    pub range: Option<Range>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct TagSpec {
    pub path: Arc<str>,
    pub kind: Kind,
    pub access: Access,
    pub cadence: Cadence,
    /// What the tag means, in a few words; also its label when nothing gives one.
    pub summary: Arc<str>,
    /// From the configuration or the model. Read it through `Device::description`.
    pub fixed: Description,
    /// The texts of a Boolean's false and true.
    pub bit_texts: Option<[Arc<str>; 2]>,
    pub signal: Option<Signal>,
    pub eeprom: bool,
    /// The tag to write instead, when this one's EEPROM must be spared.
    pub ram_twin: Option<Arc<str>>,
    /// The instrument checks no limits itself, so the tag is writable only with a range.
    pub needs_range: bool,
    pub writable: bool,
    pub poll: Option<Duration>,
    pub heartbeat: Option<Duration>,
    pub deadband: f64,
    pub invert: bool,
}

impl TagSpec {
    /// A read-only process value.
    pub fn new(path: &str, kind: Kind, summary: &str) -> Self {
        Self {
            path: path.into(),
            kind,
            access: Access::Read,
            cadence: Cadence::Process,
            summary: summary.into(),
            fixed: Description::default(),
            bit_texts: None,
            signal: None,
            eeprom: false,
            ram_twin: None,
            needs_range: false,
            writable: false,
            poll: None,
            heartbeat: None,
            deadband: 0.0,
            invert: false,
        }
    }

    pub fn is_action(&self) -> bool {
        self.access == Access::Action
    }

    /// What users may do with the tag at this site, as `tags`, `meta` and the API name it.
    pub fn access_name(&self) -> &'static str {
        match (self.is_action(), self.writable) {
            (false, false) => "read",
            (false, true) => "read-write",
            (true, true) => "write",
            (true, false) => "none",
        }
    }
}

#[derive(Debug, PartialEq)]
pub struct TagTable {
    specs: Vec<TagSpec>,
    by_path: HashMap<Arc<str>, TagIndex>,
}

impl TagTable {
    pub fn new(specs: Vec<TagSpec>) -> Self {
        let paths = specs.iter().map(|spec| spec.path.clone());
        let by_path = paths.zip(0..).collect();
        Self { specs, by_path }
    }

    pub fn index_of(&self, path: &str) -> Option<TagIndex> {
        self.by_path.get(path).copied()
    }
}

impl std::ops::Deref for TagTable {
    type Target = [TagSpec];

    fn deref(&self) -> &[TagSpec] {
        &self.specs
    }
}
