//! A value to write, as the recorder wants it spelled, or the reason why it can't be.

use chrono::{Datelike, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, Timelike};

use super::command::Command;
use super::parse::{ISO_DATE, ISO_MOMENT, ISO_TIME};
use super::query::Query;
use super::text::{self, FIRST_YEAR, is_printable};
use crate::tag::{Outcome, Reading, Value, Verdict};

/// Section 1.4: with its sign and point. Without them a number has four digits at most.
const LONGEST_NUMBER: usize = 6;
const LARGEST_NUMBER: f64 = 9999.0;
/// Section 2.36.
const LONGEST_PRINT: usize = 16;

#[derive(Debug, Clone, PartialEq)]
pub struct Change {
    /// Reads what this changes.
    pub query: Query,
    /// Which of the reply's readings it changes.
    pub field: usize,
    value: Value,
    argument: String,
    /// Needs no write either.
    near_enough: Option<Value>,
    /// What the value may have become by the time it is read back.
    later: Option<Value>,
}

impl Change {
    pub fn new(query: Query, field: usize, value: &Value) -> Result<Self, Outcome> {
        let mut change = Self {
            query,
            field,
            value: value.clone(),
            argument: String::new(),
            near_enough: None,
            later: None,
        };
        change.argument = match (query, value) {
            (Query::Plot(_), Value::Bool(on)) => if *on { "ON" } else { "OFFP" }.into(),
            (Query::ChartSpeed, Value::Int(speed)) => number(*speed as f64, 0.0)?,
            (Query::Filter(_), Value::Double(constant)) => number(*constant, 0.0)?,
            (Query::Limits(_), Value::Double(limit)) => number(*limit, -LARGEST_NUMBER)?,
            (Query::TextBuffer, Value::Text(text)) => printable(text)?,
            (Query::Date, Value::Text(text)) => {
                let date = NaiveDate::parse_from_str(text, ISO_DATE);
                let date = date.map_err(|_| bad("expected a date such as 2026-12-20"))?;
                change.value = Value::text(&date.format(ISO_DATE).to_string());
                day(date)?
            }
            (Query::Time, Value::Text(text)) => {
                let time = NaiveTime::parse_from_str(without_seconds(text), ISO_TIME);
                let time = time.map_err(|_| bad("expected a time such as 08:15"))?;
                change.value = clock_face(time);
                change.later = Some(clock_face(time + TimeDelta::minutes(1)));
                time.format(ISO_TIME).to_string()
            }
            (Query::SummerStart | Query::SummerEnd, Value::Text(text)) => {
                let text = without_seconds(text).replacen(' ', "T", 1);
                let moment = NaiveDateTime::parse_from_str(&text, ISO_MOMENT);
                let moment = moment.map_err(|_| bad("expected a time such as 2027-03-28T02:00"))?;
                change.value = Value::text(&moment.format(ISO_MOMENT).to_string());
                format!("{} {}", day(moment.date())?, moment.format(ISO_TIME))
            }
            _ => {
                let message = "the recorder takes no such value";
                return Err(Outcome::failed(Verdict::NotWritable, message));
            }
        };
        Ok(change)
    }

    /// The time goes first: the old one could pass midnight and carry the new date with it.
    pub fn set_clock(local: NaiveDateTime) -> Result<Vec<Self>, Outcome> {
        let nearest = local.time() + TimeDelta::seconds(30);
        if [local.time(), nearest]
            .map(|time| (time.hour(), time.minute()))
            .contains(&(23, 59))
        {
            let message = "the date is about to change: set the clock after midnight";
            return Err(Outcome::failed(Verdict::Busy, message));
        }
        let mut time = Self::new(Query::Time, 0, &clock_face(nearest))?;
        time.near_enough = Some(clock_face(local.time()));
        let date = Value::text(&local.format(ISO_DATE).to_string());
        Ok(vec![time, Self::new(Query::Date, 0, &date)?])
    }

    /// `held` is the reply to the change's query. Of two limits, the other is sent as it stands.
    pub fn command(&self, held: &str) -> Command {
        let mut arguments = match self.query {
            Query::TextBuffer => return Command::Print(self.argument.clone()),
            Query::Limits(_) => text::words(held),
            _ => vec![""],
        };
        if let Some(argument) = arguments.get_mut(self.field) {
            *argument = &self.argument;
        }
        Command::Set(format!("{} {}", self.query.keyword(), arguments.join(" ")))
    }

    /// Whether a write would leave the recorder as it is.
    pub fn is_needless(&self, readings: &[Reading], held: &str) -> bool {
        self.is_within(0.499, &self.near_enough, readings, held)
    }

    /// The recorder may have rounded the value, or cut it off.
    pub fn has_taken(&self, readings: &[Reading], held: &str) -> bool {
        self.is_within(0.999, &self.later, readings, held)
    }

    fn is_within(&self, steps: f64, or: &Option<Value>, readings: &[Reading], held: &str) -> bool {
        match (
            readings.get(self.field).and_then(Reading::value),
            &self.value,
        ) {
            (Some(Value::Double(number)), Value::Double(wanted)) => {
                let word = held.split_ascii_whitespace().nth(self.field);
                (number - wanted).abs() <= steps * word.map_or(0.0, text::resolution)
            }
            (Some(value), wanted) => value == wanted || Some(value) == or.as_ref(),
            (None, _) => false,
        }
    }
}

fn bad(message: impl Into<String>) -> Outcome {
    Outcome::failed(Verdict::BadValue, message)
}

fn number(number: f64, low: f64) -> Result<String, Outcome> {
    if !(low..=LARGEST_NUMBER).contains(&number) {
        let message = format!("{number} is outside the range {low} to {LARGEST_NUMBER}");
        return Err(Outcome::failed(Verdict::OutOfRange, message));
    }
    // A client's Float, widened, is a hair off the number that its user typed.
    let rounded = (number * 1e4).round() / 1e4 + 0.0;
    let text = rounded.to_string();
    if text.len() > LONGEST_NUMBER || (rounded - number).abs() > number.abs() * 1e-7 {
        return Err(bad(format!(
            "{number} doesn't fit the recorder's {LONGEST_NUMBER} characters, sign and point included"
        )));
    }
    Ok(text)
}

fn printable(text: &str) -> Result<String, Outcome> {
    let is_plain = |byte| is_printable(byte) && byte != b'\'' && byte != b'"';
    if !text.bytes().all(is_plain) {
        return Err(bad(
            "the recorder prints only printable ASCII, without quotes",
        ));
    }
    if !(1..=LONGEST_PRINT).contains(&text.len()) {
        let count = text.len();
        return Err(bad(format!(
            "the recorder prints 1 to {LONGEST_PRINT} characters, not {count}"
        )));
    }
    Ok(text.to_owned())
}

fn day(date: NaiveDate) -> Result<String, Outcome> {
    let last_year = FIRST_YEAR + 99;
    if !(FIRST_YEAR..=last_year).contains(&date.year()) {
        let message = format!("the recorder's two-digit years are {FIRST_YEAR} to {last_year}");
        return Err(Outcome::failed(Verdict::OutOfRange, message));
    }
    Ok(date.format("%d.%m.%y").to_string())
}

/// The recorder has no seconds, so only `:00` can be dropped.
fn without_seconds(text: &str) -> &str {
    let short = text.strip_suffix(":00");
    short.filter(|short| short.contains(':')).unwrap_or(text)
}

fn clock_face(time: NaiveTime) -> Value {
    Value::text(&time.format(ISO_TIME).to_string())
}
