//! A value with its status, as OPC UA sees it.

use opcua::types::{
    Array, ByteString, DataValue, DateTime, NumericRange, StatusCode, TimestampsToReturn, Variant,
};

use crate::tag::{Kind, Quality, Reason, Sample, Timestamp, Value};

/// Says that a status code's lowest bits are those of a data value.
const OF_A_VALUE: u32 = 0x400;
const LOW: u32 = OF_A_VALUE | 0x100;
const HIGH: u32 = OF_A_VALUE | 0x200;
const OVERFLOW: u32 = OF_A_VALUE | 0x80;

#[derive(Debug, Clone, PartialEq)]
pub struct Point {
    pub value: Variant,
    pub status: StatusCode,
    pub time: Option<Timestamp>,
}

/// 1601 and 9999. The library overflows on a time that is far beyond them.
pub const EARLIEST: Timestamp = Timestamp(-11_644_473_600_000);
const LATEST: Timestamp = Timestamp(253_402_300_799_000);

pub fn date_time(time: Timestamp) -> DateTime {
    time.clamp(EARLIEST, LATEST).utc().into()
}

impl Point {
    pub fn good(value: impl Into<Variant>) -> Self {
        Self {
            value: value.into(),
            status: StatusCode::Good,
            time: None,
        }
    }

    pub fn bad(status: StatusCode) -> Self {
        Self {
            value: Variant::Empty,
            status,
            time: None,
        }
    }

    pub fn of(kind: &Kind, sample: &Sample) -> Self {
        let value = sample.reading.value().map(|value| match value {
            Value::Float(number) => Variant::Float(*number),
            Value::Double(number) => Variant::Double(*number),
            Value::Bool(bit) => Variant::Boolean(*bit),
            Value::State(state) => Variant::UInt32(state.number),
            Value::Text(text) => Variant::from(&**text),
            // History may be older than a tag's present type.
            Value::Int(number) => match (kind, i32::try_from(*number), u32::try_from(*number)) {
                (Kind::Int32, Ok(signed), _) => signed.into(),
                (_, _, Ok(unsigned)) => unsigned.into(),
                _ => Variant::Int64(*number),
            },
        });
        Self {
            value: value.unwrap_or_default(),
            status: status(sample.reading.quality()),
            time: Some(sample.time),
        }
    }

    pub fn mark_overflow(&mut self) {
        self.status = StatusCode::from(self.status.bits() | OVERFLOW);
    }

    /// Whether or not one of them is marked with an overflow.
    pub fn has_status_of(&self, other: &Self) -> bool {
        self.status.bits() | OVERFLOW == other.status.bits() | OVERFLOW
    }

    pub fn stamped(self, wanted: TimestampsToReturn, now: Timestamp) -> DataValue {
        use TimestampsToReturn::{Both, Server, Source};
        DataValue {
            value: Some(self.value).filter(|value| *value != Variant::Empty),
            status: Some(self.status),
            source_timestamp: self
                .time
                .filter(|_| matches!(wanted, Source | Both))
                .map(date_time),
            server_timestamp: matches!(wanted, Server | Both).then(|| date_time(now)),
            ..Default::default()
        }
    }

    /// A part of a text or an array.
    pub fn part(self, range: &NumericRange) -> Self {
        if self.status.is_bad() {
            return self;
        }
        let (value, status) = match part_of(&self.value, range) {
            Some(part) => (part, self.status),
            None => (Variant::Empty, StatusCode::BadIndexRangeNoData),
        };
        Self {
            value,
            status,
            ..self
        }
    }
}

fn status(quality: Quality) -> StatusCode {
    let base = match quality {
        Quality::Good => StatusCode::Good,
        Quality::Uncertain(Reason::UnderRange | Reason::OverRange) => {
            StatusCode::UncertainEngineeringUnitsExceeded
        }
        Quality::Uncertain(_) => StatusCode::Uncertain,
        Quality::Bad(reason) => match reason {
            Reason::UnderRange | Reason::OverRange | Reason::Invalid => {
                StatusCode::BadSensorFailure
            }
            Reason::Offline => StatusCode::BadNoCommunication,
            Reason::Busy => StatusCode::BadOutOfService,
            Reason::Unavailable | Reason::Locked | Reason::WrongModel => {
                StatusCode::BadConfigurationError
            }
            Reason::Waiting => StatusCode::BadWaitingForInitialData,
        },
    };
    let limit = match quality.reason() {
        Some(Reason::UnderRange) => LOW,
        Some(Reason::OverRange) => HIGH,
        _ => 0,
    };
    StatusCode::from(base.bits() | limit)
}

/// The library's own cuts a text in the middle of a character, and panics.
fn part_of(value: &Variant, range: &NumericRange) -> Option<Variant> {
    fn cut<T>(all: impl Iterator<Item = T>, (first, last): (u32, u32)) -> Option<Vec<T>> {
        let to_last = all.take((last as usize).saturating_add(1));
        Some(to_last.skip(first as usize).collect::<Vec<_>>()).filter(|part| !part.is_empty())
    }
    let ends = match *range {
        NumericRange::Index(only) => (only, only),
        NumericRange::Range(first, last) => (first, last),
        _ => return None,
    };
    Some(match value {
        Variant::String(text) => String::from_iter(cut(text.as_ref().chars(), ends)?).into(),
        Variant::ByteString(bytes) => {
            ByteString::from(cut(bytes.as_ref().iter().copied(), ends)?).into()
        }
        Variant::Array(array) => {
            let part = cut(array.values.iter().cloned(), ends)?;
            Array::new(array.value_type, part).ok()?.into()
        }
        _ => return None,
    })
}
