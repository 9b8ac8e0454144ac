//! Writes that come from a broker. They outlive the connection that brought them.

mod memory;
mod parse;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use serde::Serialize;
use tokio::runtime::Handle;

use super::rate::Rate;
use super::scribe::Scribe;
use crate::config::Mqtt;
use crate::north::Context;
use crate::tag::{Caller, Input, Outcome, Side, Timestamp, Verdict, WriteRequest};
use memory::{Key, Memory, Recalled};

const PER_SECOND: u32 = 100;
const BURST: u32 = 2_000;
const MAX_UNDER_WAY: usize = 256;
const MAX_ANSWERS: usize = 4_096;

#[derive(Debug, Clone, PartialEq)]
pub struct Command {
    pub input: Input,
    /// A JSON string or number.
    pub id: Option<serde_json::Value>,
    pub expires: Option<Timestamp>,
    /// Why it can't be carried out, whatever the tag.
    pub flaw: Option<String>,
}

/// How a command came.
#[derive(Debug, Clone, Copy)]
pub struct Arrival {
    pub retained: bool,
    /// It came at QoS 1, so it may come twice, and an action needs an id.
    pub may_repeat: bool,
    pub now: Instant,
}

pub struct Answer {
    pub tag: String,
    pub json: Arc<str>,
    /// The samples below this `seq` are older than the result.
    after: u64,
}

struct Finished {
    tag: String,
    json: Arc<str>,
    key: Option<Key>,
}

pub struct Commands {
    context: Context,
    /// Writes run there, so that one is audited even if this broker is stopped meanwhile.
    gateway: Handle,
    broker: String,
    accept_writes: bool,
    rate: Rate,
    /// Of the answers that cost no write, so that a flood in is no flood out.
    rebuffs: Rate,
    flood_logged: Option<Instant>,
    memory: Memory,
    under_way: FuturesUnordered<BoxFuture<'static, Finished>>,
    answers: VecDeque<Answer>,
}

impl Commands {
    pub async fn load(
        config: &Mqtt,
        context: &Context,
        gateway: Handle,
        scribe: &Scribe,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            context: context.clone(),
            gateway,
            broker: config.name.clone(),
            accept_writes: config.accept_writes,
            rate: Rate::new(PER_SECOND, BURST),
            rebuffs: Rate::new(PER_SECOND, BURST),
            flood_logged: None,
            memory: Memory::load(scribe.clone()).await?,
            under_way: FuturesUnordered::new(),
            answers: VecDeque::new(),
        })
    }

    pub fn submit(&mut self, tag: &str, command: Command, arrival: Arrival) {
        let now = arrival.now;
        let key = command.id.as_ref().filter(|_| command.flaw.is_none());
        let key = key.map(|id| Key::new(id, tag, &command.input));
        match key.and_then(|key| self.memory.recall(key, now)) {
            Some(Recalled::Result(json)) => return self.rebuff(tag, json, now),
            Some(Recalled::UnderWay) => return,
            None => {}
        }
        let is_crowded = self.under_way.len() >= MAX_UNDER_WAY || self.memory.is_full(key);
        if is_crowded || self.rate.take(now).is_err() {
            return self.turn_away(tag, &command, now);
        }

        let patience = self.admit(tag, &command, arrival);
        let request = WriteRequest {
            tag: tag.into(),
            input: command.input,
            caller: Caller {
                user: self.broker.clone(),
                side: Side::Mqtt,
            },
            patience: patience.clone().unwrap_or_default(),
        };
        let key = key.filter(|_| patience.is_ok());
        if let Some(key) = key {
            let message = "the gateway restarted while this command was under way";
            let unknown = Outcome::failed(Verdict::Unconfirmed, message);
            self.memory.begin(key, render(&command.id, &unknown), now);
        }
        let _entered = self.gateway.enter();
        let outcome: BoxFuture<_> = match patience {
            Ok(_) => Box::pin(self.context.writer.write(request)),
            Err(refusal) => Box::pin(self.context.writer.refuse(request, refusal)),
        };
        let tag = tag.into();
        self.under_way.push(Box::pin(async move {
            let json = render(&command.id, &outcome.await);
            Finished { tag, json, key }
        }));
    }

    /// How long the command may wait, if it is to be carried out at all.
    fn admit(
        &self,
        tag: &str,
        command: &Command,
        arrival: Arrival,
    ) -> Result<Option<Duration>, Outcome> {
        let refuse = |verdict, message: &str| Err(Outcome::failed(verdict, message));
        if !self.accept_writes {
            return refuse(Verdict::Denied, "accept_writes is off for this broker");
        }
        if arrival.retained {
            let message = "it was left retained on the broker, and only a fresh command counts";
            return refuse(Verdict::Expired, message);
        }
        if let Some(flaw) = &command.flaw {
            return refuse(Verdict::BadValue, flaw);
        }
        let tag = self.context.store.plant().tag(tag);
        let is_action = tag.is_some_and(|tag| tag.spec().is_action() && tag.spec().writable);
        if is_action && arrival.may_repeat && command.id.is_none() {
            let message = r#"an action needs an id, as in {"value":true,"id":"a1"}"#;
            return refuse(Verdict::BadValue, message);
        }
        let (Some(expires), time) = (command.expires, Timestamp::now()) else {
            return Ok(None);
        };
        if !time.is_plausible() {
            let message = "the gateway's clock is not set, so `expires` may have passed";
            return refuse(Verdict::Expired, message);
        }
        match expires.0.saturating_sub(time.0) {
            left @ 1.. => Ok(Some(Duration::from_millis(left.unsigned_abs()))),
            _ => refuse(
                Verdict::Expired,
                &format!("it arrived at {time}, after `expires`"),
            ),
        }
    }

    fn turn_away(&mut self, tag: &str, command: &Command, now: Instant) {
        const QUIET: Duration = Duration::from_secs(60);
        if self
            .flood_logged
            .replace(now)
            .is_none_or(|at| now >= at + QUIET)
        {
            tracing::warn!(
                "broker {}: too many commands; the surplus is refused",
                self.broker
            );
        }
        let outcome = Outcome::failed(Verdict::Busy, "too many commands from this broker");
        self.rebuff(tag, render(&command.id, &outcome), now);
    }

    fn rebuff(&mut self, tag: &str, json: Arc<str>, now: Instant) {
        // Half of the queue stays free for the results of real writes.
        if self.answers.len() < MAX_ANSWERS / 2 && self.rebuffs.take(now).is_ok() {
            self.queue(tag, json, 0);
        }
    }

    fn queue(&mut self, tag: &str, json: Arc<str>, after: u64) {
        if self.answers.len() < MAX_ANSWERS {
            let tag = tag.into();
            self.answers.push_back(Answer { tag, json, after });
        }
    }

    /// Waits until a write has ended. Safe to cancel.
    pub async fn finished(&mut self) {
        let Some(Finished { tag, json, key }) = self.under_way.next().await else {
            return std::future::pending().await;
        };
        let repeats = key.map_or(0, |key| self.memory.finish(key, json.clone()));
        let after = self.context.journal.next_seq();
        (0..=repeats).for_each(|_| self.queue(&tag, json.clone(), after));
    }

    pub fn take_answer(&mut self, sent_below: u64) -> Option<Answer> {
        self.answers
            .pop_front_if(|answer| answer.after <= sent_below)
    }

    pub fn is_idle(&self) -> bool {
        self.under_way.is_empty() && self.answers.is_empty()
    }

    pub fn forget_old(&mut self, now: Instant) {
        self.memory.forget_old(now);
    }
}

fn render(id: &Option<serde_json::Value>, outcome: &Outcome) -> Arc<str> {
    #[derive(Serialize)]
    struct Payload<'a> {
        #[serde(skip_serializing_if = "Option::is_none")]
        id: &'a Option<serde_json::Value>,
        #[serde(flatten)]
        outcome: &'a Outcome,
    }
    let json = serde_json::to_string(&Payload { id, outcome });
    json.unwrap_or_default().into()
}
