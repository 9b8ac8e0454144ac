//! A device's repeated reads: what is in each, when it is due, and what its outcome teaches.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::codec;
use super::command::Read;
use super::plan::{self, Costs};
use super::profile::Profile;
use super::terrain::Terrain;
use crate::south::DeviceSettings;
use crate::south::line::timetable::{self, CycleMeter};
use crate::south::line::{ATTEMPTS, Demand};
use crate::tag::{Cadence, Reading, Reason, TagIndex};

const SETTINGS_PERIOD: Duration = Duration::from_secs(60);
pub const IDENTITY_PERIOD: Duration = Duration::from_secs(300);
/// A read that the device has answered before gets this many tries before it is split.
const SILENCES_TO_DOUBT: u32 = 2 * ATTEMPTS;
const SILENCES_TO_SPLIT: u32 = 2;
const BUSY_RETRY: Duration = Duration::from_secs(1);

/// A tag, and where the instrument keeps it.
struct Member {
    point: usize,
    tag: TagIndex,
    span: Read,
    period: Duration,
    process: bool,
    /// `None` until it has been read on this connection.
    due: Option<Instant>,
    misses: u32,
    was_ever_read: bool,
}

struct Block {
    read: Read,
    /// Also slower tags, that lie inside it anyway.
    members: Vec<usize>,
    period: Duration,
    process: bool,
    due: Instant,
    answered: bool,
    silences: u32,
}

pub struct Polls {
    profile: Arc<Profile>,
    costs: Costs,
    terrain: Terrain,
    /// In the order of their addresses.
    members: Vec<Member>,
    /// The fastest first.
    blocks: Vec<Block>,
    /// Sets this device's slow reads apart from its neighbours'.
    pub phase: u64,
    pub cycle: CycleMeter,
}

pub type Readings = Vec<(TagIndex, Reading)>;

impl Polls {
    pub fn new(
        device: &DeviceSettings,
        profile: &Arc<Profile>,
        costs: Costs,
        terrain: Terrain,
        now: Instant,
    ) -> Self {
        let member = |(point, described): (usize, &super::profile::Point)| {
            let tag = device.tags.index_of(&described.spec.path)?;
            let spec = &device.tags[tag];
            let slow = match spec.cadence {
                Cadence::Identity => IDENTITY_PERIOD,
                _ => SETTINGS_PERIOD,
            };
            Some(Member {
                point,
                tag,
                span: codec::span(described),
                period: device.period(spec, slow),
                process: spec.cadence == Cadence::Process,
                due: None,
                misses: 0,
                was_ever_read: false,
            })
        };
        let mut members: Vec<_> = profile
            .points
            .iter()
            .enumerate()
            .filter_map(member)
            .collect();
        members.sort_by_key(|member| (member.span.table, member.span.address));
        members.shrink_to_fit();
        let mut name = DefaultHasher::new();
        device.line.hash(&mut name);
        let mut polls = Self {
            profile: profile.clone(),
            costs,
            terrain,
            members,
            blocks: Vec::new(),
            phase: name.finish() % 1000 + u64::from(device.address.unwrap_or(0)),
            cycle: CycleMeter::default(),
        };
        polls.replan(now);
        polls
    }

    /// At a connect, everything is read.
    pub fn restart(&mut self, now: Instant) {
        for member in &mut self.members {
            (member.due, member.misses) = (None, 0);
        }
        for block in &mut self.blocks {
            (block.due, block.silences) = (now, 0);
        }
        self.cycle.interrupt();
    }

    /// Everything is due now, for when any value may have changed.
    pub fn refresh(&mut self, now: Instant) {
        for member in &mut self.members {
            member.due = member.due.map(|due| due.min(now));
        }
        for block in self.blocks.iter_mut().filter(|block| block.answered) {
            block.due = block.due.min(now);
        }
    }

    pub fn next(&self) -> Option<(Instant, Read)> {
        let first = self.blocks.iter().min_by_key(|block| block.due)?;
        Some((first.due, first.read))
    }

    /// Short reads of whole values at the start of the nth read, counted round.
    pub fn short_reads(&self, nth: usize) -> Vec<Read> {
        let block = nth
            .checked_rem(self.blocks.len())
            .map(|nth| self.blocks[nth].read);
        // A device whose tags are all actions is still asked whether it is there.
        let any = || {
            self.profile
                .points
                .first()
                .map_or(Read::holding(0, 1), codec::span)
        };
        block.map_or_else(|| vec![any()], |read| self.prefixes(read))
    }

    pub fn prefixes(&self, read: Read) -> Vec<Read> {
        let values = self.values_in(read);
        values
            .iter()
            .take(3)
            .map(|last| plan::join(values[0], *last))
            .collect()
    }

    /// With the reply time that the device really has.
    pub fn demands(&self, reply_time: Duration) -> Vec<Demand> {
        let demand = |block: &Block| Demand {
            cost: (self.costs.of(block.read) + reply_time).saturating_sub(self.profile.reply_time),
            period: block.period,
            process: block.process,
        };
        // Reads that are only being tried out would show an overload that isn't coming.
        let has_begun = self.blocks.iter().any(|block| block.answered);
        let lasting = self
            .blocks
            .iter()
            .filter(|block| block.answered || !has_begun);
        lasting.map(demand).collect()
    }

    pub fn was_answered(&self, read: Read) -> bool {
        self.blocks
            .iter()
            .any(|block| block.read == read && block.answered)
    }

    pub fn handle_data(&mut self, read: Read, data: &[u8], now: Instant) -> Readings {
        let Some(index) = self.index_of(read) else {
            return Vec::new();
        };
        if index == 0 {
            self.cycle.lap(now);
        }
        let block = &mut self.blocks[index];
        let is_first = block
            .members
            .iter()
            .any(|member| self.members[*member].due.is_none());
        block.due = match is_first && !block.process {
            true => timetable::spread(now, block.period, self.phase * 7 + index as u64),
            false => timetable::next_due(block.due, block.period, now),
        };
        (block.answered, block.silences) = (true, 0);

        let mut readings = Vec::with_capacity(block.members.len());
        for member in &block.members {
            let member = &mut self.members[*member];
            let rides_along = member.period > block.period;
            let was_missed = std::mem::take(&mut member.misses) > 0;
            if rides_along
                && !was_missed
                && member.due.is_some_and(|due| due > now + block.period / 2)
            {
                continue;
            }
            member.due = Some(now + member.period);
            member.was_ever_read = true;
            let point = &self.profile.points[member.point];
            readings.push((
                member.tag,
                codec::decode(point, codec::cut(point, read, data)),
            ));
        }
        if self.terrain.learn_success(read) || self.is_worth_replanning(now) {
            self.replan(now);
        }
        readings
    }

    pub fn handle_refusal(&mut self, read: Read, now: Instant) -> Readings {
        self.split(read, false, now)
    }

    /// The device is there, but has no values now.
    pub fn handle_busy(&mut self, read: Read, now: Instant) -> Readings {
        let Some(block) = self.index_of(read).map(|index| &mut self.blocks[index]) else {
            return Vec::new();
        };
        block.due = now + BUSY_RETRY;
        let busy = |member: &usize| {
            self.members[*member].misses = 1;
            (self.members[*member].tag, Reading::bad(Reason::Busy))
        };
        block.members.iter().map(busy).collect()
    }

    /// A read can fail again and again on a device that answers others: its tags can't stay good.
    pub fn handle_silence(&mut self, read: Read, now: Instant) -> Readings {
        let Some(block) = self.index_of(read).map(|index| &mut self.blocks[index]) else {
            return Vec::new();
        };
        block.due = now;
        block.silences += 1;
        let mut readings = Vec::new();
        for member in &block.members {
            let member = &mut self.members[*member];
            member.misses = member.misses.saturating_add(1);
            if member.misses == ATTEMPTS && member.due.is_some() {
                readings.push((member.tag, Reading::bad(Reason::Offline)));
            }
        }
        let is_refused = self.terrain.retry_of(read).is_some();
        let patience = match (is_refused, block.answered) {
            (true, _) => return self.split(read, true, now),
            (false, true) => SILENCES_TO_DOUBT,
            (false, false) => SILENCES_TO_SPLIT,
        };
        if block.silences >= patience {
            readings.extend(self.split(read, true, now));
        }
        readings
    }

    fn split(&mut self, read: Read, silent: bool, now: Instant) -> Readings {
        let values = self.values_in(read);
        let was_there = |member: &Member| member.was_ever_read && read.covers(member.span);
        let may_pass = silent || self.members.iter().any(was_there);
        if silent {
            self.terrain.note_silence(now);
        }
        let retry = match values[..] {
            [value] => Some(self.terrain.learn_refusal(value, may_pass)),
            _ => {
                self.terrain.learn_cuts(&values, silent);
                None
            }
        };
        let mut readings = Vec::new();
        for member in self
            .members
            .iter_mut()
            .filter(|member| read.covers(member.span))
        {
            if let Some(retry) = retry {
                (member.due, member.misses) = (Some(now + retry), ATTEMPTS);
                readings.push((member.tag, Reading::bad(Reason::Unavailable)));
            } else {
                member.due = member.due.map(|due| due.min(now));
            }
        }
        self.blocks.retain(|block| block.read != read);
        self.replan(now);
        if self.is_worth_replanning(now) {
            self.replan(now);
        }
        readings
    }

    fn is_worth_replanning(&mut self, now: Instant) -> bool {
        let is_settled =
            |block: &Block| block.answered || self.terrain.retry_of(block.read).is_some();
        self.blocks.iter().all(is_settled) && self.terrain.reconsider(now)
    }

    fn index_of(&self, read: Read) -> Option<usize> {
        self.blocks.iter().position(|block| block.read == read)
    }

    fn values_in(&self, read: Read) -> Vec<Read> {
        let spans = self.members.iter().map(|member| member.span);
        let mut values: Vec<_> = spans.filter(|span| read.covers(*span)).collect();
        values.dedup();
        values
    }

    /// Plans each period's reads, the fastest first. Reads that stay the same keep their state.
    fn replan(&mut self, now: Instant) {
        let mut old = std::mem::take(&mut self.blocks);
        let mut planned = vec![false; self.members.len()];
        let periods: BTreeSet<_> = self.members.iter().map(|member| member.period).collect();
        for period in periods {
            let open = self.members.iter().zip(&planned);
            let open = open.filter(|(member, planned)| member.period == period && !**planned);
            let mut values: Vec<_> = open.map(|(member, _)| member.span).collect();
            values.dedup();
            let may_join = |before, after| self.terrain.may_join(before, after);
            for read in plan::cheapest(&values, self.costs, may_join, |read| {
                self.terrain.fits(read)
            }) {
                let inside =
                    |index: &usize| !planned[*index] && read.covers(self.members[*index].span);
                let members: Vec<_> = (0..self.members.len()).filter(inside).collect();
                members.iter().for_each(|member| planned[*member] = true);
                let mut block = self.block(read, members, period, now);
                if let Some(same) = old.iter().position(|it| it.read == read) {
                    let same = old.swap_remove(same);
                    (block.due, block.answered, block.silences) = (
                        same.due.min(now + block.period),
                        same.answered,
                        same.silences,
                    );
                }
                self.blocks.push(block);
            }
        }
    }

    fn block(&self, read: Read, members: Vec<usize>, period: Duration, now: Instant) -> Block {
        let inside = || members.iter().map(|member| &self.members[*member]);
        let retry = self.terrain.retry_of(read);
        Block {
            read,
            period: retry.unwrap_or(period),
            process: retry.is_none() && inside().any(|member| member.process),
            due: inside()
                .map(|member| member.due.unwrap_or(now))
                .min()
                .unwrap_or(now),
            members,
            answered: false,
            silences: 0,
        }
    }
}
