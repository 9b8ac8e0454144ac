//! The actions of a profile: what each writes, and how its effect is seen.

use std::time::Duration;

use super::parse::Draft;
use super::repeat::{self, Turn};
use super::{
    Action, Check, ClockField, Encoding, Expect, Layout, Operand, Point, Step, layout, spec,
};
use crate::source::{Item, Section, did_you_mean};
use crate::tag::{Access, Kind};

const KEYS: &[&str] = &["steps", "confirm", "confirm_within"];
const STEP_KEYS: &[&str] = &[
    "address",
    "write",
    "type",
    "table",
    "word_order",
    "scale",
    "offset",
];
const OPERANDS: [(&str, Operand); 8] = [
    ("argument", Operand::Argument),
    ("year", Operand::Clock(ClockField::Year)),
    ("year_of_century", Operand::Clock(ClockField::YearOfCentury)),
    ("month", Operand::Clock(ClockField::Month)),
    ("day", Operand::Clock(ClockField::Day)),
    ("hour", Operand::Clock(ClockField::Hour)),
    ("minute", Operand::Clock(ClockField::Minute)),
    ("second", Operand::Clock(ClockField::Second)),
];
/// Of steps, and of checks: an action holds its line's writes up until it ends.
const MAX_PARTS: usize = 16;

pub fn read<'a>(entry: Item<'a>, draft: &mut Draft<'a>) -> Option<()> {
    let section = entry.section(&[KEYS, spec::KEYS].concat())?;
    for turn in repeat::turns(&section)? {
        let action = action(&section, &turn, draft)?;
        draft.done.profile.actions.push(action);
    }
    Some(())
}

fn action<'a>(section: &Section<'a>, turn: &Turn, draft: &mut Draft<'a>) -> Option<Action> {
    let listed = section.need("steps", "[{ address = 0x0172, write = 1 }]")?;
    if !(1..=MAX_PARTS).contains(&listed.list().len()) {
        return listed.must_be(format!("1 to {MAX_PARTS} steps"), "");
    }
    let steps = listed
        .list()
        .into_iter()
        .map(|item| step(item, turn, draft));
    let steps: Vec<_> = steps.collect::<Option<_>>()?;
    let taker = steps
        .iter()
        .find(|step| step.values.contains(&Operand::Argument));
    let kind = taker.map_or(Kind::Bool, |step| spec::kind(step.layout));
    let checks = section.entries("confirm");
    if checks.len() > MAX_PARTS {
        return section
            .place("confirm")
            .must_be(format!("at most {MAX_PARTS} tags"), "");
    }
    let points = &draft.done.profile.points;
    let confirm = checks
        .into_iter()
        .map(|entry| check(entry, turn, points, taker.is_some()));
    let confirm = confirm.collect::<Option<_>>()?;
    let limits = Duration::from_millis(100)..=Duration::from_secs(30);
    let within = section.read("confirm_within", |item| item.duration(limits));
    let mut spec = spec::read(section, kind, turn, draft)?;
    spec.access = Access::Action;
    Some(Action {
        spec,
        steps,
        confirm,
        confirm_within: within.unwrap_or(Duration::from_secs(3)),
    })
}

fn step(item: Item, turn: &Turn, draft: &Draft) -> Option<Step> {
    let section = item.section(STEP_KEYS)?;
    let table = layout::table(&section)?;
    if let Some(named) = section.get("type")
        && ["bit", "text"].contains(&named.text()?.to_lowercase().as_str())
    {
        let help = "write the whole word, as in write = 0x0100; a coil needs no `type`";
        return named.refuse("a step writes numbers", help);
    }
    let layout = layout::read(&section, table, Some(Encoding::U16), turn, draft.orders)?;
    let written = section.need("write", "1")?;
    let values = written.list().into_iter().map(|each| operand(each, layout));
    let values: Vec<_> = values.collect::<Option<_>>()?;
    if values.is_empty() {
        return written.must_be("at least one value", "");
    }
    let width = values.len() * usize::from(layout.encoding.width());
    layout::check_writable(written, table, width, &draft.done.profile)?;
    Some(Step {
        table,
        address: layout::address(&section, width, turn, &draft.done.profile)?,
        layout,
        values,
    })
}

fn operand(item: Item, layout: Layout) -> Option<Operand> {
    if item.as_text().is_some() {
        return match layout.encoding {
            Encoding::Coil => item.must_be("true or false for a coil", ""),
            _ => item.choice(&OPERANDS),
        };
    }
    let number = bit_or_number(item)?;
    let raw = layout.scale.map_or(number, |scale| {
        ((number - scale.offset) / scale.factor).round()
    });
    let (low, high) = layout.encoding.limits();
    let is_float = matches!(layout.encoding, Encoding::F32 | Encoding::F64);
    if !(low..=high).contains(&raw) || (!is_float && raw.fract() != 0.0) {
        let message = format!("{number} doesn't fit the type {}", layout.encoding.name());
        return item.refuse(message, "give the step another `type`");
    }
    Some(Operand::Number(number))
}

fn bit_or_number(item: Item) -> Option<f64> {
    item.as_bool().map(f64::from).or_else(|| item.number())
}

fn check(entry: Item, turn: &Turn, points: &[Point], has_argument: bool) -> Option<Check> {
    let path = turn.fill(entry.key());
    let paths = || points.iter().map(|point| &*point.spec.path);
    let Some(point) = paths().position(|each| each == path) else {
        entry.mistake_at_key(
            format!("the profile has no tag `{path}`"),
            did_you_mean(&path, paths()),
        );
        return None;
    };
    let expect = match entry.as_text() {
        Some(_) => entry.choice(&[("argument", Expect::Argument), ("change", Expect::Change)])?,
        None => Expect::Number(bit_or_number(entry)?),
    };
    if expect == Expect::Argument && !has_argument {
        return entry.refuse("this action has no argument", "no step writes \"argument\"");
    }
    if expect != Expect::Change && points[point].spec.kind == Kind::Text {
        return entry.refuse("a text can only be expected to \"change\"", "");
    }
    Some(Check { point, expect })
}
