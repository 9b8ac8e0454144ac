//! The LOGOPRINT C200 and C240.

mod process;
mod settings;
mod syntax;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use self::syntax::{
    Command, NOT_ACTIVE, NOT_CONFIGURED, OUT_OF_RANGE, READ_ONLY, SYNTAX, Spelling,
};
use super::Effect;
use super::plant::{Clock, Plant};
use super::words::{choice, done, duration, switch};
use crate::south::logoprint::Variant;

/// The manual gives none.
pub const REPLY_TIME: Duration = Duration::from_millis(20);
const LONGEST_COMMAND: usize = 30;
const TEXTS_KEPT: usize = 100;
/// These can't be read between `C9200 ON` and `C9200 OFF`; the next can be written only then.
const PROCESS_KEYWORDS: [&str; 8] = ["X", "ERR", "AL", "REL", "DSW", "GR1", "GR2", "P"];
const BRACKETED_KEYWORDS: [&str; 6] = ["DATE", "TIME", "TIMEB", "TIMEE", "FILT", "LIMR"];

pub struct Logoprint {
    pub bracket_open: bool,
    pub printed: Vec<String>,
    brackets: u64,
    settings: BTreeMap<String, String>,
    /// Replies that a command has put in place of the measured ones.
    pinned: BTreeMap<String, String>,
    clock: Clock,
    operator_at_keys: bool,
    waiting_until: Option<Instant>,
    printing_until: Option<Instant>,
    waiting_time: Duration,
    print_time: Duration,
    spelling: Spelling,
    names_itself: bool,
    blanks_in_group: bool,
}

/// What a command does once it has been checked.
enum Change {
    Setting(String),
    Clock(chrono::NaiveDateTime),
    Bracket(bool),
    Print(String),
}

impl Logoprint {
    pub fn new(variant: Variant) -> Self {
        Self {
            bracket_open: false,
            printed: Vec::new(),
            brackets: 0,
            settings: settings::factory(variant),
            pinned: BTreeMap::new(),
            clock: Clock::default(),
            operator_at_keys: false,
            waiting_until: None,
            printing_until: None,
            waiting_time: Duration::from_secs(2),
            print_time: Duration::from_secs(2),
            spelling: Spelling::Both,
            names_itself: true,
            blanks_in_group: true,
        }
    }

    /// Unless `keep`, a value is acknowledged and dropped. `error` is a number to answer with.
    pub fn handle(
        &mut self,
        now: Instant,
        plant: &Plant,
        address: Option<u8>,
        text: &str,
        keep: bool,
        error: Option<u8>,
    ) -> (Vec<u8>, Effect) {
        self.waiting_until.take_if(|until| *until <= now);
        self.printing_until.take_if(|until| *until <= now);
        let prefix = address
            .map(|address| format!("*{address:02} "))
            .unwrap_or_default();
        let served = match error {
            Some(error) => Err(error),
            None if self.operator_at_keys || self.waiting_until.is_some() => Err(NOT_ACTIVE),
            None if prefix.len() + text.len() > LONGEST_COMMAND => Err(SYNTAX),
            None => self.serve(now, plant, text, keep),
        };
        let (answer, changed) = served.unwrap_or_else(|error| (format!("?Error {error}"), false));
        let reply = format!("{}{answer}\r", if self.names_itself { &prefix } else { "" });
        let command = text.to_owned();
        let effect = match changed {
            true => Effect::Programmed { command },
            false => Effect::Asked { command, answer },
        };
        (reply.into_bytes(), effect)
    }

    /// The answer, and whether anything was carried out.
    fn serve(
        &mut self,
        now: Instant,
        plant: &Plant,
        text: &str,
        keep: bool,
    ) -> Result<(String, bool), u8> {
        let command = syntax::parse(text, self.spelling)?;
        let keyword = command.keyword.as_str();
        let value = self.value(plant, &command.key()).ok_or(SYNTAX)?;
        let is_of_channel = !["STATE", "EXTC", "COUNT"].contains(&keyword);
        if is_of_channel && command.channel.is_some_and(|channel| !self.is_on(channel)) {
            return Err(NOT_CONFIGURED);
        }
        if command.is_query {
            return match value {
                _ if self.bracket_open && PROCESS_KEYWORDS.contains(&keyword) => Err(NOT_ACTIVE),
                _ if ["AL", "GR1"].contains(&keyword) && !(1..=6).any(|each| self.is_on(each)) => {
                    Err(NOT_CONFIGURED)
                }
                value => Ok((value, false)),
            };
        }
        if BRACKETED_KEYWORDS.contains(&keyword) && !self.bracket_open {
            return Err(NOT_ACTIVE);
        }
        match self.check(plant, &command)? {
            Change::Print(_) if value == "BUSY" => return Ok((value, false)),
            Change::Bracket(open) => {
                if self.bracket_open && !open {
                    self.waiting_until = Some(now + self.waiting_time);
                }
                self.brackets += u64::from(open && !self.bracket_open);
                self.bracket_open = open;
            }
            _ if !keep => return Ok(("OK".into(), false)),
            Change::Setting(value) => drop(self.settings.insert(command.key(), value)),
            Change::Clock(time) => self.clock.set(plant, time),
            Change::Print(text) => {
                self.printed
                    .drain(..(self.printed.len() + 1).saturating_sub(TEXTS_KEPT));
                self.printed.push(text);
                self.printing_until = Some(now + self.print_time);
            }
        }
        Ok(("OK".into(), true))
    }

    fn check(&self, plant: &Plant, command: &Command) -> Result<Change, u8> {
        let argument = command.argument;
        let capitals = argument.to_ascii_uppercase();
        let clock = self.clock.read(plant);
        Ok(match (command.keyword.as_str(), capitals.as_str()) {
            ("C9200", state @ ("ON" | "OFF")) => Change::Bracket(state == "ON"),
            ("PLOTS", "ON" | "OFFP") => Change::Setting(capitals),
            ("C9200" | "PLOTS", _) => return Err(SYNTAX),
            ("FEEDP", _) => match syntax::number(argument)? {
                speed if speed < 0.0 || speed.fract() != 0.0 => return Err(SYNTAX),
                speed => Change::Setting((speed as u32).to_string()),
            },
            ("DATE", _) => Change::Clock(syntax::date(argument)?.and_time(clock.time())),
            ("TIME", _) => Change::Clock(clock.date().and_time(syntax::time(argument)?)),
            ("TIMEB" | "TIMEE", _) => {
                let (date, time) = argument.split_once(' ').ok_or(SYNTAX)?;
                let moment = syntax::date(date)?.and_time(syntax::time(time.trim_start())?);
                Change::Setting(moment.format("%d.%m.%y %H:%M").to_string())
            }
            ("FILT", _) => match syntax::number(argument)? {
                seconds @ 0.0..=100.0 => Change::Setting(syntax::show(seconds)),
                _ => return Err(OUT_OF_RANGE),
            },
            ("LIMR", _) => {
                let (first, second) = syntax::pair(argument)?;
                let scale = command
                    .channel
                    .and_then(|channel| self.pair("SCALE", channel));
                let (low, high) = scale.unwrap_or((f64::MIN, f64::MAX));
                if first.min(second) < low || first.max(second) > high {
                    return Err(OUT_OF_RANGE);
                }
                Change::Setting(format!("{} {}", syntax::show(first), syntax::show(second)))
            }
            ("P", _) => {
                let text = argument
                    .strip_prefix('\'')
                    .and_then(|rest| rest.strip_suffix('\''));
                match text.filter(|text| !text.contains('\'')).ok_or(SYNTAX)? {
                    text if text.len() > 16 => return Err(OUT_OF_RANGE),
                    text => Change::Print(text.to_owned()),
                }
            }
            _ => return Err(READ_ONLY),
        })
    }

    /// `Ok(None)` when there is no such command.
    pub fn control(
        &mut self,
        now: Instant,
        plant: &Plant,
        words: &[&str],
    ) -> Result<Option<String>, String> {
        let known = |key: &str| {
            self.value(plant, key)
                .ok_or_else(|| format!("`{key}` is no keyword"))
        };
        match words {
            ["get", "printed"] => return Ok(Some(self.printed.join("\n"))),
            ["get", key @ ..] => return known(&key.join(" ").to_uppercase()).map(Some),
            ["set", rest @ ..] => {
                let rest = rest.join(" ");
                let (key, reply) = rest
                    .split_once('=')
                    .ok_or("write it as `set KEYWORD = REPLY`")?;
                let (key, reply) = (key.trim().to_uppercase(), reply.trim().to_owned());
                known(&key)?;
                match self.settings.get_mut(&key) {
                    Some(setting) => *setting = reply,
                    None if key == "C9200" => self.bracket_open = reply == "ON",
                    None => drop(self.pinned.insert(key, reply)),
                }
            }
            ["release"] => self.pinned.clear(),
            ["keys", state] => {
                let at_keys = switch(state)?;
                if self.operator_at_keys && !at_keys {
                    self.waiting_until = Some(now + self.waiting_time);
                }
                self.bracket_open &= !at_keys;
                self.operator_at_keys = at_keys;
            }
            ["power-cycle"] => {
                (self.bracket_open, self.operator_at_keys) = (false, false);
                self.waiting_until = Some(now + self.waiting_time);
            }
            ["waiting", time] => self.waiting_time = duration(time)?,
            ["print-time", time] => self.print_time = duration(time)?,
            ["prefix", state] => self.names_itself = switch(state)?,
            ["blanks", state] => self.blanks_in_group = switch(state)?,
            ["spelling", which] => {
                let spellings = [
                    ("table", Spelling::Table),
                    ("text", Spelling::Text),
                    ("both", Spelling::Both),
                ];
                self.spelling = choice(which, &spellings)?;
            }
            _ => return Ok(None),
        }
        done().map(Some)
    }

    pub fn stats(&self) -> String {
        let state = if self.bracket_open { "open" } else { "closed" };
        format!(
            "bracket={state} brackets={} printed={}",
            self.brackets,
            self.printed.len()
        )
    }
}
