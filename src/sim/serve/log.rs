//! The file of `simulate --log`: a line of JSON for each request and each reply.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use anyhow::Context;
use serde_json::{Value, json};

use crate::sim::record::Record;
use crate::sim::{Effect, Exchange, Fate};

pub struct Log(File);

impl Log {
    pub fn create(path: &Path) -> anyhow::Result<Self> {
        let file = File::options().create(true).append(true).open(path);
        Ok(Self(file.with_context(|| {
            format!("cannot open {}", path.display())
        })?))
    }

    pub fn write(&self, record: Record) {
        let reply = |(device, at)| json!({"event": "reply", "device": device, "time": seconds(at)});
        let events = record
            .exchanges
            .into_iter()
            .map(request)
            .chain(record.replies.into_iter().map(reply));
        for event in events {
            // One write for each line, so that those of several threads don't mix.
            (&self.0).write_all(format!("{event}\n").as_bytes()).ok();
        }
    }
}

/// Since 1970.
fn seconds(at: Instant) -> f64 {
    let now = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default();
    now.saturating_sub(at.elapsed()).as_secs_f64()
}

fn request(exchange: Exchange) -> Value {
    let mut event = match exchange.effect {
        Effect::None => json!({}),
        Effect::Read { address, words } => json!({"read": address, "words": words}),
        Effect::Wrote { address, words } => json!({"wrote": address, "words": words}),
        Effect::Exception(code) => json!({"exception": code}),
        Effect::Password { accepted } => json!({"password_accepted": accepted}),
        Effect::Asked { command, answer } => json!({"command": command, "answer": answer}),
        Effect::Programmed { command } => json!({"command": command, "answer": "OK"}),
    };
    event["event"] = "request".into();
    event["device"] = (*exchange.device).into();
    event["time"] = seconds(exchange.at).into();
    event["fate"] = match exchange.fate {
        Fate::Answered => "answered",
        Fate::Unanswered => "unanswered",
        Fate::Lost => "lost",
        Fate::TooSoon => "too_soon",
        Fate::Overlapped => "overlapped",
    }
    .into();
    event
}
