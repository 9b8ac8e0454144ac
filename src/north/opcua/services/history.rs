//! HistoryRead of raw values, from the journal (OPC UA Part 11).

use opcua::types::{
    DateTime, ExtensionObject, HistoryData, HistoryReadRequest, HistoryReadResponse,
    HistoryReadResult, HistoryReadValueId, ReadRawModifiedDetails, StatusCode, TimestampsToReturn,
};

use super::{Served, good, operations, timestamps};
use crate::journal::{Position, Query};
use crate::north::opcua::login::Visitor;
use crate::north::opcua::space::{EARLIEST, Point};
use crate::north::opcua::{Shared, limits};
use crate::tag::{Kind, Sample, Timestamp};

/// Beyond every `seq` and every time, and still a small number to SQLite.
const FAR: i64 = 1 << 53;

/// A read of one tag, and how far it has come. `start` is where it begins, also when it runs
/// back in time.
#[derive(Debug, Clone, PartialEq)]
pub struct Paging {
    backward: bool,
    /// What is still to be read, both ends included.
    start: Position,
    end: Position,
    /// The times whose bounding values are still owed.
    start_bound: Option<Timestamp>,
    end_bound: Option<Timestamp>,
    page: usize,
    /// Of a read that is open at one end.
    wanted: usize,
}

type Fetch<'a> = &'a dyn Fn(Position, Position, bool, usize) -> Result<Vec<Sample>, StatusCode>;

/// Blocks on the disk.
pub fn read(shared: &Shared, visitor: &Visitor, request: HistoryReadRequest) -> Served {
    let stamps = timestamps(request.timestamps_to_return)?;
    if stamps == TimestampsToReturn::Neither {
        return Err(StatusCode::BadTimestampsToReturnInvalid);
    }
    let nodes = operations(request.nodes_to_read, limits::HISTORY_NODES)?;
    let details = request
        .history_read_details
        .inner_as::<ReadRawModifiedDetails>();
    let fresh = details
        .filter(|details| !details.is_read_modified)
        .map(Paging::new);
    let space = shared.space();
    let read_one = |asked: &HistoryReadValueId| {
        let marks = &visitor.bookmarks.history;
        let point = Some(&asked.continuation_point).filter(|point| !point.is_null_or_empty());
        let resumed = point.map(|point| marks.take(point)).transpose()?;
        if request.release_continuation_points {
            return Ok(HistoryReadResult::default());
        }
        space
            .node(&asked.node_id)
            .ok_or(StatusCode::BadNodeIdUnknown)?;
        let tag = space
            .tag(&asked.node_id)
            .filter(|tag| !tag.spec().is_action());
        let (Some(tag), Some(paging)) = (tag, resumed.or(fresh.clone())) else {
            return Err(StatusCode::BadHistoryOperationUnsupported);
        };
        if asked.index_range.has_range() {
            return Err(StatusCode::BadIndexRangeNoData);
        }
        let (name, kind) = (tag.name(), &tag.spec().kind);
        let fetch = |from, to, newest_first, limit| {
            let query = Query {
                tag: &name,
                from,
                to,
                newest_first,
                limit,
            };
            shared.context.journal.history(&query).map_err(|error| {
                shared
                    .notices
                    .warn(format!("cannot read history for OPC UA: {error:#}"));
                StatusCode::BadDataUnavailable
            })
        };
        let value_bytes = if *kind == Kind::Text { 1_024 } else { 40 };
        let fitting =
            limits::HISTORY_VALUES_PER_RESPONSE.min(visitor.max_response_bytes / value_bytes);
        let share = (fitting / nodes.len()).clamp(1, limits::HISTORY_VALUES_PER_NODE);
        let (points, rest) = paging.next_page(share, kind, &fetch)?;
        let status_code = match points.is_empty() {
            true => StatusCode::GoodNoData,
            false => StatusCode::Good,
        };
        let stamp = |point: Point| {
            let time = point.time.unwrap_or_default();
            point.stamped(stamps, time)
        };
        let data_values = Some(points.into_iter().map(stamp).collect());
        Ok(HistoryReadResult {
            status_code,
            continuation_point: rest.map(|rest| marks.put(rest)).unwrap_or_default(),
            history_data: ExtensionObject::from_message(HistoryData { data_values }),
        })
    };
    let failed = |status_code| HistoryReadResult {
        status_code,
        ..Default::default()
    };
    let results = nodes
        .iter()
        .map(|asked| read_one(asked).unwrap_or_else(failed));
    let response = HistoryReadResponse {
        response_header: good(&request.request_header),
        results: Some(results.collect()),
        diagnostic_infos: None,
    };
    Ok(response.into())
}

/// A time in whole milliseconds, rounded down and up. The earliest stands for none.
fn milliseconds(time: DateTime) -> Option<(i64, i64)> {
    let time = time.as_chrono();
    let down = time.timestamp_millis();
    let is_between = !time.timestamp_subsec_nanos().is_multiple_of(1_000_000);
    (down > EARLIEST.0).then_some((down, down + i64::from(is_between)))
}

/// The first place of a millisecond, going in one direction.
fn entering(time: i64, backward: bool) -> Position {
    (Timestamp(time), if backward { FAR as u64 } else { 0 })
}

fn leaving(time: i64, backward: bool) -> Position {
    entering(time, !backward)
}

fn beyond((time, seq): Position, backward: bool) -> Position {
    match (backward, seq) {
        (true, 0) => entering(time.0 - 1, true),
        (true, _) => (time, seq - 1),
        (false, _) => (time, seq + 1),
    }
}

impl Paging {
    fn new(details: &ReadRawModifiedDetails) -> Self {
        let count = match details.num_values_per_node {
            0 => usize::MAX,
            count => count as usize,
        };
        let (start, end, backward) = match [details.start_time, details.end_time].map(milliseconds)
        {
            [Some(start), Some(end)] => (Some(start), Some(end), end < start),
            [Some(start), None] => (Some(start), None, false),
            [None, end] => (end, None, count != usize::MAX || end.is_some()),
        };
        let round = |(down, up): (i64, i64)| if backward { down } else { up };
        let (start, end) = (start.map(round), end.map(round));
        let step = if backward { -1 } else { 1 };
        // The end is left out, unless it is also the start.
        let last = end.map(|end| if Some(end) == start { end } else { end - step });
        let bound = |time: Option<i64>| time.filter(|_| details.return_bounds).map(Timestamp);
        Self {
            backward,
            start: entering(start.unwrap_or(-step * FAR), backward),
            end: leaving(last.unwrap_or(step * FAR), backward),
            start_bound: bound(start),
            end_bound: bound(end),
            page: count,
            wanted: end.map_or(count, |_| usize::MAX),
        }
    }

    fn next_page(
        mut self,
        share: usize,
        kind: &Kind,
        fetch: Fetch,
    ) -> Result<(Vec<Point>, Option<Self>), StatusCode> {
        let walk = |from: Position, to: Position, backward: bool, limit| {
            let (low, high) = if backward { (to, from) } else { (from, to) };
            match low <= high {
                true => fetch(low, high, backward, limit),
                false => Ok(Vec::new()),
            }
        };
        let nearest = |from, backward: bool| {
            let edge = leaving(if backward { -FAR } else { FAR }, backward);
            Ok::<_, StatusCode>(walk(from, edge, backward, 1)?.pop())
        };
        let bound = |found: Option<Sample>, time| match found {
            Some(sample) => Point::of(kind, &sample),
            None => Point {
                time: Some(time),
                ..Point::bad(StatusCode::BadBoundNotFound)
            },
        };
        let size = share.min(self.page).min(self.wanted);
        let mut points = Vec::new();
        if let Some(time) = self.start_bound.take() {
            let found = nearest(leaving(time.0, self.backward), !self.backward)?;
            if found.as_ref().is_none_or(|sample| sample.time != time) {
                points.push(bound(found, time));
            }
        }
        let room = size - points.len();
        let samples = walk(self.start, self.end, self.backward, room + 1)?;
        for sample in samples.iter().take(room) {
            points.push(Point::of(kind, sample));
            self.start = beyond((sample.time, sample.seq), self.backward);
        }
        if let Some(time) = self.end_bound.take_if(|_| samples.len() < room) {
            let found = nearest(beyond(self.end, self.backward), self.backward)?;
            points.push(bound(found, time));
        }
        self.wanted -= points.len();
        let has_more = self.wanted > 0 && (samples.len() > room || self.end_bound.is_some());
        Ok((points, has_more.then_some(self)))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::north::opcua::space::date_time;
    use crate::tag::{Reading, Value};

    const MISSING: i64 = -1;

    /// Reads a tag that has samples at these times, page by page.
    fn read(
        stored: &[i64],
        times: [Option<i64>; 2],
        count: u32,
        bounds: bool,
        share: usize,
    ) -> Vec<i64> {
        let sample = |(seq, time): (u64, &i64)| Sample {
            reading: Reading::good(Value::Int(*time)),
            time: Timestamp(*time),
            seq,
        };
        let fetch = |from, to, newest_first: bool, limit| {
            let all = (1..).zip(stored).map(sample);
            let mut found: Vec<_> = all
                .filter(|s| (from..=to).contains(&(s.time, s.seq)))
                .collect();
            if newest_first {
                found.reverse();
            }
            found.truncate(limit);
            Ok(found)
        };
        let [start_time, end_time] =
            times.map(|time| time.map_or(DateTime::null(), |time| date_time(Timestamp(time))));
        let mut paging = Some(Paging::new(&ReadRawModifiedDetails {
            is_read_modified: false,
            start_time,
            end_time,
            num_values_per_node: count,
            return_bounds: bounds,
        }));
        let mut values = Vec::new();
        while let Some(current) = paging {
            let (points, rest) = current.next_page(share, &Kind::Int32, &fetch).unwrap();
            assert!(points.len() <= share && (count == 0 || points.len() <= count as usize));
            values.extend(
                points
                    .iter()
                    .map(|point| point.value.as_f64().map_or(MISSING, |v| v as i64)),
            );
            paging = rest;
        }
        values
    }

    #[test]
    fn bounds_and_directions_follow_the_standard() {
        let stored = [10, 12, 13, 15, 16];
        let cases: [(_, _, _, &[i64], &[i64]); 10] = [
            (Some(10), Some(15), 0, &[10, 12, 13], &[10, 12, 13, 15]),
            (Some(11), Some(14), 0, &[12, 13], &[10, 12, 13, 15]),
            (Some(15), Some(10), 0, &[15, 13, 12], &[15, 13, 12, 10]),
            (Some(14), Some(11), 0, &[13, 12], &[15, 13, 12, 10]),
            (
                Some(9),
                Some(17),
                0,
                &stored,
                &[MISSING, 10, 12, 13, 15, 16, MISSING],
            ),
            (Some(15), Some(15), 0, &[15], &[15, 16]),
            (Some(11), Some(11), 0, &[], &[10, 12]),
            (Some(11), None, 3, &[12, 13, 15], &[10, 12, 13]),
            (None, Some(14), 2, &[13, 12], &[15, 13]),
            (None, None, 2, &[16, 15], &[16, 15]),
        ];
        for (start, end, count, inside, bounded) in cases {
            assert_eq!(
                read(&stored, [start, end], count, false, 99),
                inside,
                "{start:?} {end:?}"
            );
            assert_eq!(
                read(&stored, [start, end], count, true, 99),
                bounded,
                "{start:?} {end:?}"
            );
        }
    }

    proptest! {
        #![proptest_config(crate::testing::proptest_config())]

        #[test]
        fn pages_add_up_to_the_whole_also_within_one_millisecond(
            mut stored in prop::collection::vec(1i64..12, 0..25),
            (start, end) in (1i64..12, 1i64..12),
            (count, share, bounds) in (0u32..5, 1usize..5, any::<bool>()),
        ) {
            stored.sort();
            let times = [Some(start), Some(end)];
            let whole = read(&stored, times, 0, bounds, 99);
            prop_assert_eq!(read(&stored, times, count, bounds, share), whole);
        }
    }
}
