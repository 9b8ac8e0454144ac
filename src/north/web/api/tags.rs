//! Current values: one tag's, or a page of those that a search finds.

use std::sync::Arc;

use axum::extract::{Path, State};
use serde::{Deserialize, Serialize};

use super::{Failure, Params, Reply, at_most, readable_tag, reply};
use crate::north::web::status::signal_name;
use crate::north::web::{Pattern, Shared};
use crate::tag::json::{DeviceMeta, Payload, TagMeta};
use crate::tag::{
    Cadence, Device, Plant, Quality, Reason, Sample, TagIndex, TagSpec, Timestamp, Value,
};

const MAX_PAGE: usize = 5000;
const MAX_PATTERNS: usize = 1000;
const MAX_WORDS: usize = 16;

pub(super) async fn one(State(app): Shared, Path(name): Path<String>) -> Reply {
    let tag = readable_tag(&app, &name)?;
    let unit = tag.device.description(tag.index).unit;
    reply(Payload::new(&tag.sample(), unit.as_deref()))
}

pub(super) async fn meta(State(app): Shared, Path(name): Path<String>) -> Reply {
    let plant = app.context.store.plant();
    let device = plant
        .device(&name)
        .ok_or_else(|| Failure::not_found("device", &name))?;
    reply(DeviceMeta::new(device))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Search {
    /// Patterns, with commas between them.
    #[serde(rename = "match")]
    patterns: Option<String>,
    /// Words, each of which must be in the name or the label.
    #[serde(default)]
    search: String,
    only: Option<Only>,
    diagnostics: Option<bool>,
    actions: Option<bool>,
    per_device: Option<usize>,
    #[serde(default)]
    offset: usize,
    limit: Option<usize>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Only {
    /// Not good though in use, or an alarm that is on.
    Attention,
    /// Process values that are numbers, and in use.
    Measured,
    /// Not read yet, or the instrument is busy.
    Pending,
    Writable,
}

impl Only {
    fn admits(self, spec: &TagSpec, sample: &Sample) -> bool {
        match (self, sample.reading.quality()) {
            (Self::Writable, _) => spec.writable,
            (Self::Measured, Quality::Bad(Reason::Unavailable)) => false,
            (Self::Measured, _) => {
                spec.cadence == Cadence::Process && spec.kind.is_number() && !spec.is_action()
            }
            (Self::Pending, Quality::Bad(Reason::Waiting | Reason::Busy)) => !spec.is_action(),
            (Self::Pending, _) => false,
            (Self::Attention, Quality::Bad(Reason::Waiting | Reason::Unavailable)) => false,
            (Self::Attention, Quality::Good) => {
                spec.signal.is_some() && sample.reading.value() == Some(&Value::Bool(true))
            }
            (Self::Attention, _) => true,
        }
    }
}

#[derive(Serialize)]
struct Page<'a> {
    time: Timestamp,
    total: usize,
    offset: usize,
    /// The patterns that name no tag.
    unmatched: Vec<&'a str>,
    tags: Vec<Row<'a>>,
}

#[derive(Serialize)]
struct Row<'a> {
    tag: String,
    #[serde(flatten)]
    payload: Option<Payload<'a>>,
    #[serde(flatten)]
    meta: TagMeta,
    /// The words for a Boolean's false and true.
    #[serde(skip_serializing_if = "Option::is_none")]
    texts: Option<&'a [Arc<str>; 2]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    signal: Option<&'static str>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    eeprom: bool,
}

impl<'a> Row<'a> {
    fn new((device, index, sample): &'a (&Device, TagIndex, Sample)) -> Self {
        let spec = &device.tags[*index];
        Self {
            tag: device.tag_name(*index),
            // The unit comes with `meta`.
            payload: (!spec.is_action()).then(|| Payload::new(sample, None)),
            meta: TagMeta::new(device, *index),
            texts: spec.bit_texts.as_ref(),
            signal: spec.signal.map(signal_name),
            eeprom: spec.eeprom,
        }
    }
}

pub(super) async fn list(State(app): Shared, params: Params<Search>) -> Reply {
    let (search, plant) = (params?.0, app.context.store.plant());
    app.memory.run(move || search.run(&plant)).await?
}

impl Search {
    fn run(&self, plant: &Plant) -> Reply {
        let limit = at_most("limit", self.limit, 100, MAX_PAGE)?;
        let texts: Vec<_> = self
            .patterns
            .iter()
            .flat_map(|all| all.split(','))
            .collect();
        let search = self.search.to_lowercase();
        let words: Vec<_> = search.split_whitespace().collect();
        if texts.len() > MAX_PATTERNS || words.len() > MAX_WORDS {
            let message = format!("at most {MAX_PATTERNS} patterns and {MAX_WORDS} words");
            return Err(Failure::bad_request(message));
        }
        let patterns: Vec<_> = texts.iter().map(|text| Pattern::new(text)).collect();
        let mut matched = vec![false; patterns.len()];
        let (mut total, mut found) = (0_usize, Vec::new());

        for device in plant.devices() {
            let reaching = patterns.iter().enumerate();
            let reaching: Vec<_> = reaching
                .filter(|(_, each)| each.reaches(&device.name))
                .collect();
            if reaching.is_empty() && !patterns.is_empty() {
                continue;
            }
            let last = total.saturating_add(self.per_device.unwrap_or(usize::MAX));
            for (index, (spec, sample)) in device.tags.iter().zip(device.samples()).enumerate() {
                if !self.covers(device, spec) {
                    continue;
                }
                let mut is_named = patterns.is_empty();
                for (place, pattern) in &reaching {
                    if pattern.matches(&device.name, &spec.path) {
                        (matched[*place], is_named) = (true, true);
                    }
                }
                let is_wanted = self.only.is_none_or(|only| only.admits(spec, &sample));
                if total < last && is_named && is_wanted && has_words(device, index, &words) {
                    if total >= self.offset && found.len() < limit {
                        found.push((&**device, index, sample));
                    }
                    total += 1;
                }
            }
        }
        let unmatched = texts
            .into_iter()
            .zip(matched)
            .filter(|(_, matched)| !matched);
        reply(Page {
            time: Timestamp::now(),
            total,
            offset: self.offset,
            unmatched: unmatched.map(|(text, _)| text).collect(),
            tags: found.iter().map(Row::new).collect(),
        })
    }

    fn covers(&self, device: &Device, spec: &TagSpec) -> bool {
        let is_diagnostic = !device.is_instrument() || spec.path.starts_with("diagnostics/");
        (self.diagnostics.unwrap_or(true) || !is_diagnostic)
            && (self.actions.unwrap_or(true) || !spec.is_action())
    }
}

fn has_words(device: &Device, index: TagIndex, words: &[&str]) -> bool {
    if words.is_empty() {
        return true;
    }
    let (path, label) = (&device.tags[index].path, device.label(index));
    let text = [&*device.name, "/", path, " ", &label]
        .concat()
        .to_lowercase();
    words.iter().all(|word| text.contains(word))
}
