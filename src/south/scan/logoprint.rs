//! Looks for LOGOPRINTs. A reply may not name its sender, so each is traced to its address.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use super::talk::{LONG_WAIT, SHORT_WAIT, Talk};
use super::{Found, Identity};
use crate::south::logoprint::command::{self, Answer, Command, NOT_ACTIVE, SYNTAX};
use crate::south::logoprint::query::{CHANNELS, Query};
use crate::south::logoprint::range;
use crate::south::logoprint::text::{self, Line};

const KNOCK: Query = Query::Events;
/// For a recorder that doesn't understand the knock.
const OTHER_KNOCK: Query = Query::Status;
/// How much longer than before a recorder may take when it is asked again.
const JITTER: Duration = Duration::from_millis(150);

/// Any recorder may answer the garbage in its buffer with a syntax error, so that proves nothing.
fn answer(query: Query, line: Line) -> Option<Answer> {
    let answer = Command::Read(query).answer(line.text);
    answer.filter(|answer| *answer != Answer::Error(SYNTAX))
}

fn ask(
    talk: &mut Talk,
    address: Option<u8>,
    query: Query,
    wait: Duration,
) -> anyhow::Result<Option<Answer>> {
    ask_for(talk, address, query, wait, |line| answer(query, line))
}

fn ask_for(
    talk: &mut Talk,
    address: Option<u8>,
    query: Query,
    wait: Duration,
    accept: impl Fn(Line) -> Option<Answer>,
) -> anyhow::Result<Option<Answer>> {
    let find = |bytes: &[u8]| {
        let lines = text::lines(bytes).filter_map(|range| Line::parse(&bytes[range]));
        let mut ours = lines.filter(|line| line.sender.is_none() || line.sender == address);
        ours.find_map(&accept)
    };
    let request = command::frame(address, &Command::Read(query).text());
    talk.ask(&request, wait, find)
}

/// Whether a syntax error has come since this place of the log.
fn has_complaint(talk: &Talk, since: usize) -> bool {
    let came = talk.log.get(since..).unwrap_or_default();
    let mut lines = text::lines(came).filter_map(|range| Line::parse(&came[range]));
    lines.any(|line| command::error_code(line.text) == Some(SYNTAX))
}

fn knock(talk: &mut Talk, address: Option<u8>, wait: Duration) -> anyhow::Result<bool> {
    let before = talk.log.len();
    Ok(ask(talk, address, KNOCK, wait)?.is_some()
        || (has_complaint(talk, before) && ask(talk, address, OTHER_KNOCK, wait)?.is_some()))
}

/// Without an address, as on RS-232. The first request may only end what earlier ones left in
/// the recorder's buffer.
pub fn glance(talk: &mut Talk) -> anyhow::Result<bool> {
    talk.step(None);
    Ok(ask(talk, None, KNOCK, SHORT_WAIT)?.is_some() || knock(talk, None, SHORT_WAIT)?)
}

pub fn sweep(talk: &mut Talk, addresses: RangeInclusive<u8>) -> anyhow::Result<Vec<Found>> {
    if glance(talk)?
        && let Some(alone) = identify(talk, None)?
    {
        return Ok(vec![alone]);
    }
    let mut asked = Vec::new();
    for address in addresses {
        talk.step(Some(address));
        let before = talk.log.len();
        let is_answered = knock(talk, Some(address), SHORT_WAIT)?;
        asked.push((address, talk.sent));
        let came = talk.log.get(before..).unwrap_or_default();
        let is_sound = |range| Line::parse(&came[range]).is_some();
        let is_damaged = !is_answered && !came.is_empty() && !text::lines(came).any(is_sound);
        if is_damaged && knock(talk, Some(address), SHORT_WAIT)? {
            asked.push((address, talk.sent));
        }
    }
    talk.linger(talk.sent + LONG_WAIT, |_| false)?;

    let (mut replies, mut has_errors) = (Vec::new(), false);
    for range in text::lines(&talk.log) {
        if let Some(line) = Line::parse(&talk.log[range.clone()]) {
            has_errors |= command::is_reply(line.text);
            let began = talk.arrival(range.start);
            let answer = answer(KNOCK, line).or_else(|| answer(OTHER_KNOCK, line));
            replies.extend(answer.map(|_| (line.sender, began)));
        }
    }
    let mut found = Vec::new();
    for (sender, began) in replies {
        trace(talk, &asked, sender, began, &mut found)?;
    }
    // A recorder on RS-232 that is too slow for a glance still complains about the addresses.
    if found.is_empty() && has_errors {
        found.extend(identify(talk, None)?);
    }
    Ok(found)
}

/// Finds the sender of one reply among the addresses that were asked before it, newest first.
fn trace(
    talk: &mut Talk,
    asked: &[(u8, Instant)],
    sender: Option<u8>,
    began: Instant,
    found: &mut Vec<Found>,
) -> anyhow::Result<()> {
    for &(address, sent) in asked.iter().rev() {
        let is_known = found.iter().any(|each| each.address == Some(address));
        let delay = began.saturating_duration_since(sent);
        let knock_len = command::frame(Some(address), &Command::Read(KNOCK).text()).len();
        let is_suspect = match sender {
            _ if is_known => false,
            Some(sender) => sender == address,
            // Over a network the reply can be back before the request's time on the wire is up.
            None if began + talk.line.wire_time(knock_len) < sent || delay > LONG_WAIT => false,
            None => knock(talk, Some(address), delay + JITTER)?,
        };
        if is_suspect && let Some(recorder) = identify(talk, Some(address))? {
            found.push(recorder);
            break;
        }
    }
    Ok(())
}

/// Its questions have gone to no other address since they were last answered.
fn identify(talk: &mut Talk, address: Option<u8>) -> anyhow::Result<Option<Found>> {
    let mut reply_time = Duration::ZERO;
    // A syntax error counts when both tries get one.
    let mut read = |query| -> anyhow::Result<Option<Answer>> {
        let any = |line: Line| Command::Read(query).answer(line.text);
        let mut complaints = 0;
        for _ in 0..2 {
            let answer = ask_for(talk, address, query, LONG_WAIT, any)?;
            if answer == Some(Answer::Error(SYNTAX)) {
                complaints += 1;
                // If it was a neighbour's, the real reply is still to come.
                talk.linger(talk.now() + SHORT_WAIT, |_| false)?;
            } else if let Some(answer) = answer {
                let began = talk.sent + talk.line.wire_time(Command::Read(query).usual_reply_len());
                reply_time = reply_time.max(talk.now().saturating_duration_since(began));
                return Ok(Some(answer));
            }
        }
        Ok((complaints == 2).then_some(Answer::Error(SYNTAX)))
    };
    let words = |answer: Option<Answer>| match answer {
        Some(Answer::Data { readings, .. }) => Some(readings.first()?.value()?.to_string()),
        _ => None,
    };
    let name = match read(Query::InstrumentName)? {
        None => return Ok(None),
        // It fits any request, so it may be a neighbour's late one, but hardly twice.
        Some(Answer::Error(NOT_ACTIVE)) if read(Query::InstrumentName)?.is_none() => {
            return Ok(None);
        }
        Some(Answer::Error(SYNTAX))
            if read(Query::Values)?.is_none_or(|answer| answer == Answer::Error(SYNTAX)) =>
        {
            return Ok(None);
        }
        answer => words(answer),
    };
    let mut variant = None;
    for channel in CHANNELS {
        match read(Query::Range(channel))? {
            Some(Answer::Data { text, .. }) => variant = range::variant(&text),
            None | Some(Answer::Error(NOT_ACTIVE | SYNTAX)) => {}
            Some(_) => continue,
        }
        break;
    }
    let version = words(read(Query::Version)?);
    let found = Found {
        name,
        version,
        ..Found::new(Identity::Logoprint(variant), address, reply_time)
    };
    talk.found(&found);
    Ok(Some(found))
}
