//! Faults that strike single transactions, and when they do.

use std::mem::discriminant;
use std::time::Duration;

use super::framing::Request;
use super::words::{choice, duration, integer, number};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Foreign {
    Address,
    Function,
    Length,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    Dead,
    LoseRequest,
    LoseReply,
    LoseAck,
    Late(Duration),
    /// `None` is any kind.
    Foreign(Option<Foreign>),
    /// `None` is 16 to 50 ms.
    Pieces(Option<Duration>),
    Echo,
    Noise,
    Stray,
    Corrupt,
    Truncate,
    IgnoreWrite,
    /// A Modbus exception, or a LOGOPRINT's error number.
    Error(u8),
}

#[derive(Debug, Clone, PartialEq)]
enum Filter {
    Read,
    Write,
    Address(u16),
    Command(String),
}

#[derive(Debug, Clone)]
pub struct Rule {
    /// `None` is the whole line.
    pub station: Option<usize>,
    fault: Fault,
    filter: Option<Filter>,
    skip: u64,
    left: Option<u64>,
    rate: f64,
}

impl Rule {
    /// `Ok(None)` when the words name no fault.
    pub fn parse(station: Option<usize>, words: &[&str]) -> Result<Option<Self>, String> {
        let Some((fault, mut rest)) = parse_fault(words)? else {
            return Ok(None);
        };
        let mut rule = Self {
            station,
            fault,
            filter: matches!(fault, Fault::LoseAck | Fault::IgnoreWrite).then_some(Filter::Write),
            skip: 0,
            left: None,
            rate: 1.0,
        };
        loop {
            let used = match rest {
                [] | ["on"] => return Ok(Some(rule)),
                [word @ ("once" | "off"), ..] => {
                    rule.left = Some(u64::from(*word == "once"));
                    1
                }
                ["count", count, ..] => {
                    rule.left = Some(integer(count)?);
                    2
                }
                ["after", count, ..] => {
                    rule.skip = integer(count)?;
                    2
                }
                ["rate", rate, ..] => {
                    rule.rate = number(rate)?;
                    if !(0.0..=1.0).contains(&rule.rate) {
                        return Err("a rate is from 0 to 1".into());
                    }
                    2
                }
                ["on", what @ ..] => {
                    rule.filter = Some(match what {
                        ["read"] => Filter::Read,
                        ["write"] => Filter::Write,
                        [address] if address.starts_with("0x") => {
                            Filter::Address(integer(address)?)
                        }
                        _ => Filter::Command(what.join(" ").to_uppercase()),
                    });
                    rest.len()
                }
                [word, ..] => {
                    return Err(format!(
                        "`{word}` is none of once, count N, rate P, after N, on WHAT, off"
                    ));
                }
            };
            rest = &rest[used..];
        }
    }

    fn concerns(&self, station: Option<usize>, request: &Request) -> bool {
        let passes = match (&self.filter, request) {
            (None, _) => true,
            (Some(Filter::Read), _) => !is_write(request),
            (Some(Filter::Write), _) => is_write(request),
            (Some(Filter::Address(address)), Request::Modbus { body, .. }) => {
                body.get(2..4) == Some(&address.to_be_bytes())
            }
            (Some(Filter::Command(start)), Request::Ascii { command, .. }) => {
                command.trim_start().to_uppercase().starts_with(start)
            }
            _ => false,
        };
        passes && self.station.is_none_or(|own| Some(own) == station)
    }
}

fn is_write(request: &Request) -> bool {
    match request {
        Request::Modbus { body, .. } => matches!(body.get(1), Some(5 | 6 | 15 | 16)),
        Request::Ascii { command, .. } => !command.trim_start().starts_with('?'),
    }
}

type Parsed<'a> = Option<(Fault, &'a [&'a str])>;

fn parse_fault<'a>(words: &'a [&'a str]) -> Result<Parsed<'a>, String> {
    let is_number = |word: &str| word.starts_with(|first: char| first.is_ascii_digit());
    let (fault, used) = match words {
        ["dead", ..] => (Fault::Dead, 1),
        ["lose-request", ..] => (Fault::LoseRequest, 1),
        ["lose-reply", ..] => (Fault::LoseReply, 1),
        ["lose-ack", ..] => (Fault::LoseAck, 1),
        ["late", "off"] => (Fault::Late(Duration::ZERO), 1),
        ["late", delay, ..] => (Fault::Late(duration(delay)?), 2),
        ["foreign", kind @ ("address" | "function" | "length"), ..] => {
            let kinds = [
                ("address", Foreign::Address),
                ("function", Foreign::Function),
                ("length", Foreign::Length),
            ];
            (Fault::Foreign(Some(choice(kind, &kinds)?)), 2)
        }
        ["foreign", ..] => (Fault::Foreign(None), 1),
        ["pieces", apart, ..] if is_number(apart) => (Fault::Pieces(Some(duration(apart)?)), 2),
        ["pieces", ..] => (Fault::Pieces(None), 1),
        ["echo", ..] => (Fault::Echo, 1),
        ["noise", ..] => (Fault::Noise, 1),
        ["stray", ..] => (Fault::Stray, 1),
        ["corrupt", ..] => (Fault::Corrupt, 1),
        ["truncate", ..] => (Fault::Truncate, 1),
        ["ignore-write", ..] => (Fault::IgnoreWrite, 1),
        ["error", "off"] => (Fault::Error(0), 1),
        ["error", code, ..] => (Fault::Error(integer(code)?), 2),
        _ => return Ok(None),
    };
    Ok(Some((fault, &words[used..])))
}

#[derive(Debug, Default)]
pub struct Rules(Vec<Rule>);

impl Rules {
    /// A rule replaces the same fault of the same target. `off` for a line ends its devices' too.
    pub fn add(&mut self, rule: Rule) {
        let is_off = rule.left == Some(0);
        self.0.retain(|old| {
            let covered = old.station == rule.station || is_off && rule.station.is_none();
            let alike = discriminant(&old.fault) == discriminant(&rule.fault);
            !(covered && alike && (is_off || old.filter == rule.filter))
        });
        self.0.extend((!is_off).then_some(rule));
    }

    pub fn clear(&mut self, station: Option<usize>) {
        self.0
            .retain(|rule| station.is_some() && rule.station != station);
    }

    /// The faults that strike this request.
    pub fn draw(
        &mut self,
        station: Option<usize>,
        request: &Request,
        random: &mut fastrand::Rng,
    ) -> Vec<Fault> {
        let mut struck = Vec::new();
        for rule in &mut self.0 {
            // Only an echo needs no instrument, so nothing else is used up without one.
            if !rule.concerns(station, request) || station.is_none() && rule.fault != Fault::Echo {
                continue;
            }
            if rule.skip > 0 {
                rule.skip -= 1;
            } else if random.f64() < rule.rate {
                rule.left = rule.left.map(|left| left.saturating_sub(1));
                struck.push(rule.fault);
            }
        }
        self.0.retain(|rule| rule.left != Some(0));
        struck
    }
}
