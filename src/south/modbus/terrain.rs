//! What a device has shown about the reads that it won't answer.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::codec;
use super::command::Read;
use super::profile::{Profile, Table};

/// LOGOSCREEN, section 5.
const MAX_BITS: u16 = 256;
/// A value that was never there is less likely to come than one that was is to come back.
const SOON: Duration = Duration::from_secs(10);
const LATER: Duration = Duration::from_secs(60);
const LONGEST_RETRY: Duration = Duration::from_secs(600);
/// A silence may have been noise, so what it taught is tried again, ever more rarely.
const FIRST_DOUBT: Duration = Duration::from_secs(600);
const LONGEST_DOUBT: Duration = Duration::from_secs(24 * 3600);

type Place = (Table, u16);

fn place(value: Read) -> Place {
    (value.table, value.address)
}

pub struct Terrain {
    profile: Arc<Profile>,
    max_words: u16,
    spans_gaps: bool,
    /// No read holds both the value at one of these and anything before it.
    cuts: BTreeSet<Place>,
    /// Values that are refused even alone, each with the wait until its next try.
    refused: BTreeMap<Place, Duration>,
    /// The cuts that were made in search of a refused value are needless once it is found.
    has_needless_cuts: bool,
    doubt_at: Option<Instant>,
    doubt_after: Duration,
}

impl Terrain {
    pub fn new(profile: Arc<Profile>, max_words: u16) -> Self {
        Self {
            spans_gaps: profile.span_gaps,
            profile,
            max_words,
            cuts: BTreeSet::new(),
            refused: BTreeMap::new(),
            has_needless_cuts: false,
            doubt_at: None,
            doubt_after: FIRST_DOUBT,
        }
    }

    pub fn without_spans(self) -> Self {
        Self {
            spans_gaps: false,
            ..self
        }
    }

    pub fn fits(&self, read: Read) -> bool {
        match read.table {
            Table::Coil | Table::Discrete => read.count <= MAX_BITS,
            Table::Holding | Table::Input => read.count <= self.max_words,
        }
    }

    pub fn may_join(&self, before: Read, after: Read) -> bool {
        let (from, to) = (place(before), place(after));
        before.table == after.table
            && self.cuts.range(from..=to).all(|cut| *cut == from)
            && self.refused.range(from..=to).next().is_none()
            && (self.spans_gaps || self.unlisted_between(before, after) == 0)
    }

    /// How long a refused value waits for its next try.
    pub fn retry_of(&self, value: Read) -> Option<Duration> {
        self.refused.get(&place(value)).copied()
    }

    /// A silence may have been noise, so its lesson is not kept for ever.
    pub fn note_silence(&mut self, now: Instant) {
        self.doubt_at.get_or_insert(now + self.doubt_after);
    }

    /// The value is refused even alone. Gives the wait until its next try.
    pub fn learn_refusal(&mut self, value: Read, may_pass: bool) -> Duration {
        let first = if may_pass { SOON } else { LATER };
        let retry = self
            .retry_of(value)
            .map(|last| (last * 2).min(LONGEST_RETRY));
        self.has_needless_cuts |= retry.is_none();
        self.refused.insert(place(value), retry.unwrap_or(first));
        retry.unwrap_or(first)
    }

    /// The read that holds these sorted `values` failed, and is to be split.
    pub fn learn_cuts(&mut self, values: &[Read], silent: bool) {
        let gaps = values
            .windows(2)
            .map(|pair| (self.unlisted_between(pair[0], pair[1]), place(pair[1])));
        let gaps: Vec<_> = gaps.filter(|(unlisted, _)| *unlisted > 0).collect();
        match gaps.iter().max() {
            // Each silence costs a time-out, so the gaps are not tried one by one.
            Some(_) if silent => self.cuts.extend(gaps.iter().map(|(_, after)| after)),
            Some((_, after_widest)) => self.cuts.extend([after_widest]),
            None => {
                // Halves find a limit on length best; quarters find many refused values sooner.
                let parts = if self.refused.is_empty() { 2 } else { 4 };
                let starts = values.chunks(values.len().div_ceil(parts).max(1)).skip(1);
                self.cuts.extend(starts.map(|part| place(part[0])));
            }
        }
    }

    /// Says whether that is news.
    pub fn learn_success(&mut self, read: Read) -> bool {
        self.refused.remove(&place(read)).is_some()
    }

    /// Call when every read is settled. Says whether the reads are worth planning again.
    pub fn reconsider(&mut self, now: Instant) -> bool {
        let doubts = self.doubt_at.take_if(|at| now >= *at).is_some();
        if doubts {
            self.doubt_after = (self.doubt_after * 4).min(LONGEST_DOUBT);
        }
        let forgets = std::mem::take(&mut self.has_needless_cuts) || doubts;
        if forgets {
            self.cuts.clear();
        }
        forgets
    }

    fn unlisted_between(&self, before: Read, after: Read) -> u32 {
        let between = before.end()..u32::from(after.address);
        if between.is_empty() {
            return 0;
        }
        let listed = self.profile.points.iter().map(codec::span);
        let listed: BTreeMap<_, _> = listed
            .filter(|span| span.table == before.table && between.contains(&span.address.into()))
            .map(|span| (span.address, u32::from(span.count)))
            .collect();
        (between.end - between.start).saturating_sub(listed.values().sum())
    }
}
