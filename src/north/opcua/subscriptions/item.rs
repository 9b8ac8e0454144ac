//! A monitored item: what it lets through, and its queue.

use std::collections::VecDeque;
use std::sync::Arc;

use opcua::types::{DataChangeTrigger, MonitoringMode, TimestampsToReturn};

use crate::north::opcua::events::{Filter, Happening};
use crate::north::opcua::space::{Point, Target};
use crate::tag::TagIndex;

/// A queue of one holds the newest value, and before it up to this many that differ in status,
/// so that a short fault is heard whatever the client asked for.
const STATUS_CHANGES: usize = 3;

pub struct Item {
    pub target: Target,
    pub handle: u32,
    pub mode: MonitoringMode,
    pub stamps: TimestampsToReturn,
    pub capacity: usize,
    pub discards_oldest: bool,
    /// It is in its subscription's list of those with something to report.
    pub is_listed: bool,
    pub content: Content,
}

pub enum Content {
    Values(Values),
    Events(Box<Events>),
}

pub struct Values {
    pub source: Source,
    pub trigger: DataChangeTrigger,
    pub deadband: Deadband,
    /// The last that was let through.
    pub last: Option<Point>,
    pub queue: VecDeque<Point>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    /// With the `seq` of the last sample offered.
    Tag {
        device: u64,
        index: TagIndex,
        seq: u64,
    },
    /// Read at intervals: all but a tag's value, and a tag that a reload has removed.
    Polled { may_write: bool },
}

#[derive(Clone, Copy, PartialEq)]
pub enum Deadband {
    None,
    Absolute(f64),
    /// Of a range that may change.
    Percent {
        percent: f64,
        span: f64,
    },
}

pub struct Events {
    pub filter: Filter,
    pub queue: VecDeque<Arc<Happening>>,
}

impl Values {
    fn is_news(&self, point: &Point) -> bool {
        let Some(last) = &self.last else {
            return true;
        };
        let band = match self.deadband {
            Deadband::None => None,
            Deadband::Absolute(band) => Some(band),
            Deadband::Percent { percent, span } => Some(span * percent / 100.0),
        };
        let has_moved = match (band, last.value.as_f64(), point.value.as_f64()) {
            (Some(band), Some(last), Some(new)) => (new - last).abs() > band,
            _ => last.value != point.value,
        };
        let is_fresh =
            matches!(self.source, Source::Tag { .. }) && band.is_none() && last.time != point.time;
        last.status != point.status
            || match self.trigger {
                DataChangeTrigger::Status => false,
                DataChangeTrigger::StatusValue => has_moved,
                DataChangeTrigger::StatusValueTimestamp => has_moved || is_fresh,
            }
    }
}

impl Item {
    pub fn offer(&mut self, mut point: Point) {
        let Content::Values(values) = &mut self.content else {
            return;
        };
        if self.mode == MonitoringMode::Disabled || !values.is_news(&point) {
            return;
        }
        values.last = Some(point.clone());
        let queue = &mut values.queue;
        if self.capacity == 1 {
            queue.pop_back_if(|newest| newest.status == point.status);
            if queue.len() > STATUS_CHANGES {
                queue.pop_front();
            }
        } else if queue.len() >= self.capacity && self.discards_oldest {
            queue.pop_front();
            queue.front_mut().into_iter().for_each(Point::mark_overflow);
        } else if queue.len() >= self.capacity {
            queue.pop_back();
            point.mark_overflow();
        }
        if queue.capacity() == 0 {
            queue.reserve_exact(1);
        }
        queue.push_back(point);
    }

    pub fn offer_event(&mut self, happening: &Arc<Happening>) {
        let Content::Events(events) = &mut self.content else {
            return;
        };
        if self.mode == MonitoringMode::Disabled || !events.filter.passes(happening) {
            return;
        }
        if events.queue.len() >= self.capacity {
            match self.discards_oldest {
                true => events.queue.pop_front(),
                false => events.queue.pop_back(),
            };
        }
        events.queue.push_back(happening.clone());
    }

    /// Queues the last value again, unless it has yet to be sent.
    pub fn repeat(&mut self) {
        if let Content::Values(values) = &mut self.content
            && values.queue.is_empty()
        {
            values.queue.extend(values.last.clone());
        }
    }

    /// Keeps the newest.
    pub fn trim(&mut self, length: usize) {
        match &mut self.content {
            Content::Values(Values { queue, .. }) => {
                drop(queue.drain(..queue.len().saturating_sub(length)))
            }
            Content::Events(events) => drop(
                events
                    .queue
                    .drain(..events.queue.len().saturating_sub(length)),
            ),
        }
    }

    pub fn has_news(&self) -> bool {
        self.mode == MonitoringMode::Reporting
            && match &self.content {
                Content::Values(values) => !values.queue.is_empty(),
                Content::Events(events) => !events.queue.is_empty(),
            }
    }

    pub fn source(&self) -> Option<Source> {
        match &self.content {
            Content::Values(values) => Some(values.source),
            Content::Events(_) => None,
        }
    }
}
