//! A monitored item: what it lets through, and its queue.

use std::collections::VecDeque;
use std::sync::Arc;

use opcua::types::{DataChangeTrigger, MonitoringMode, TimestampsToReturn};

use crate::north::opcua::events::{Filter, Happening};
use crate::north::opcua::space::{Point, Target};
use crate::tag::TagIndex;

/// A shorter queue grows to this length sooner than lose a change of status, so that a short fault
/// is heard whatever the client asked for.
const STATUS_CHANGES: usize = 4;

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
    pub fn offer(&mut self, point: Point) {
        let Content::Values(values) = &mut self.content else {
            return;
        };
        if self.mode == MonitoringMode::Disabled || !values.is_news(&point) {
            return;
        }
        values.last = Some(point.clone());
        if self.capacity == 1 {
            // Spares most queues a second place.
            values
                .queue
                .pop_back_if(|newest| newest.status == point.status);
        }
        if values.queue.capacity() == 0 {
            values.queue.reserve_exact(1);
        }
        values.queue.push_back(point);
        self.fit();
    }

    pub fn offer_event(&mut self, happening: &Arc<Happening>) {
        let Content::Events(events) = &mut self.content else {
            return;
        };
        if self.mode == MonitoringMode::Disabled || !events.filter.passes(happening) {
            return;
        }
        events.queue.push_back(happening.clone());
        self.fit();
    }

    /// Queues the last value again, unless it has yet to be sent.
    pub fn repeat(&mut self) {
        if let Content::Values(values) = &mut self.content
            && values.queue.is_empty()
        {
            values.queue.extend(values.last.clone());
        }
    }

    /// Drops what the queue has no place for, but never the newest.
    pub fn fit(&mut self) {
        let (capacity, oldest) = (self.capacity, self.discards_oldest);
        let any = |length: usize| if oldest { 0 } else { length - 2 };
        match &mut self.content {
            Content::Events(events) => {
                while events.queue.len() > capacity {
                    events.queue.remove(any(events.queue.len()));
                }
            }
            Content::Values(Values { queue, .. }) => {
                while queue.len() > capacity {
                    let mut spare = (0..queue.len() - 1)
                        .filter(|place| queue[*place].has_status_of(&queue[place + 1]));
                    let place = match if oldest {
                        spare.next()
                    } else {
                        spare.next_back()
                    } {
                        Some(place) => place,
                        None if queue.len() > STATUS_CHANGES => any(queue.len()),
                        None => return,
                    };
                    queue.remove(place);
                    if capacity > 1 {
                        queue[place].mark_overflow();
                    }
                }
            }
        }
    }

    /// What it lets through next is news.
    pub fn forget(&mut self) {
        match &mut self.content {
            Content::Values(values) => (values.last, values.queue) = Default::default(),
            Content::Events(events) => events.queue.clear(),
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
