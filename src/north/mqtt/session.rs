//! One connection, from CONNECT to its end.

use std::pin::pin;
use std::time::{Duration, Instant};

use rumqttc::{Packet, QoS, SubscribeFilter};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::commands::Commands;
use super::described::Described;
use super::format::{Format, Purpose, Reconnect, Subscription, Turn};
use super::health::Health;
use super::link::{self, Incoming, Link};
use crate::config::Mqtt;
use crate::journal::{Delivery, Journal, Reader, Rewound};

const TICK: Duration = Duration::from_millis(500);
/// At a stop: for what is still to send, and then for the goodbye.
const LAST_MOMENT: Duration = Duration::from_secs(2);
/// A broker that closes a connection this young probably objects to something.
const YOUNG: Duration = Duration::from_secs(5);

pub enum End {
    Stopped,
    Again,
    Failed(String),
}

pub struct Session<'a> {
    pub config: &'a Mqtt,
    pub journal: &'a Journal,
    pub format: &'a mut dyn Format,
    pub commands: &'a mut Commands,
    pub health: &'a Health,
    pub stop: &'a CancellationToken,
}

struct Connected<'a> {
    session: Session<'a>,
    link: Link,
    reader: Reader,
    described: Described,
    subscriptions: Vec<Subscription>,
    /// The broker has answered the subscription, and has had time for its retained messages.
    is_greeted: bool,
    refused: Option<String>,
    since: Instant,
    last_heard: Instant,
}

/// Why the pump stopped.
#[derive(PartialEq)]
enum Pause {
    /// By the broker or by the format.
    Blocked,
    ForDisk,
    Idle,
}

impl Session<'_> {
    pub async fn run(self, live_from: u64) -> End {
        let opening = link::open(self.config, || self.format.will());
        let link = match self.stop.run_until_cancelled(opening).await {
            None => return End::Stopped,
            Some(Err(problem)) => return End::Failed(problem),
            Some(Ok(link)) => link,
        };
        let now = Instant::now();
        let mut connected = Connected {
            reader: self.journal.reader(&self.config.name),
            subscriptions: self.format.subscriptions(),
            session: self,
            link,
            described: Described::default(),
            is_greeted: false,
            refused: None,
            since: now,
            last_heard: now,
        };
        connected.begin(live_from, now);
        let (Ok(end) | Err(end)) = connected.serve().await;
        if !matches!(end, End::Failed(_)) {
            let is_stop = matches!(end, End::Stopped);
            timeout(LAST_MOMENT, connected.leave(is_stop)).await.ok();
        }
        end
    }
}

impl Connected<'_> {
    fn with_format<T>(
        &mut self,
        now: Instant,
        act: impl FnOnce(&mut dyn Format, &mut Turn) -> T,
    ) -> T {
        let mut turn = Turn {
            out: &mut self.link.out,
            position: self.reader.position(),
            now,
        };
        act(self.session.format, &mut turn)
    }

    fn begin(&mut self, live_from: u64, now: Instant) {
        let filters = self.subscriptions.iter().map(|each| {
            let qos = match each.purpose {
                Purpose::Echo => QoS::AtMostOnce,
                Purpose::Needed | Purpose::Optional => QoS::AtLeastOnce,
            };
            SubscribeFilter::new(each.filter.clone(), qos)
        });
        self.link.out.subscribe(filters.collect());
        let live_from = self.reader.live_from(live_from, now);
        self.with_format(now, |format, turn| format.begin(live_from, turn));
    }

    async fn serve(&mut self) -> Result<End, End> {
        let mut timer = pin!(sleep(Duration::ZERO));
        let stop = self.session.stop;
        let mut stop = pin!(stop.cancelled());
        let mut stop_by = None;
        loop {
            let now = Instant::now();
            self.take_incoming(now)?;
            let pause = self.pump(now).map_err(|Rewound| End::Again)?;
            if timer.is_elapsed() {
                self.check(now)?;
                timer.as_mut().reset((now + TICK).into());
            }
            self.link.out.release(now);
            if let Some(confirmed) = self.link.out.take_confirmed_mark() {
                self.reader.acknowledge(confirmed);
            }
            if let Some(by) = stop_by
                && (now >= by || self.has_nothing_left(&pause))
            {
                return Ok(End::Stopped);
            }

            let held = self
                .session
                .format
                .held()
                .filter(|_| pause != Pause::Blocked);
            let wanted = [held.map(|held| held.1), self.link.out.throttled_until];
            if let Some(at) = wanted.into_iter().flatten().min()
                && at < timer.deadline().into_std()
            {
                timer.as_mut().reset(at.into());
            }
            tokio::select! {
                () = &mut stop, if stop_by.is_none() => stop_by = Some(Instant::now() + LAST_MOMENT),
                () = self.session.commands.finished() => {}
                exchanged = self.link.exchange() => exchanged.map_err(|error| self.lost(&error))?,
                () = self.reader.ready(), if pause != Pause::Blocked => {}
                () = &mut timer => {}
            }
        }
    }

    fn has_nothing_left(&self, pause: &Pause) -> bool {
        let is_sent = *pause == Pause::Idle || self.session.format.obstacle().is_some();
        is_sent && self.session.commands.is_idle()
    }

    fn take_incoming(&mut self, now: Instant) -> Result<(), End> {
        let garbled = |what| End::Failed(format!("the broker sent {what}"));
        while let Some(incoming) = self.link.inbox.take().map_err(garbled)? {
            self.last_heard = now;
            let out = &mut self.link.out;
            match incoming {
                Incoming::Acknowledged(id) => out.acknowledged(id, now),
                Incoming::Pong => {
                    out.ponged(now);
                    if !std::mem::replace(&mut self.is_greeted, true) {
                        self.report(now);
                    }
                }
                Incoming::Subscribed(id, granted) => {
                    out.acknowledged(id, now);
                    out.ping(now);
                    self.note_grants(granted);
                }
                Incoming::Message(message) => {
                    message.id.inspect(|id| out.acknowledge(*id));
                    if !message.retained {
                        out.echo.heard(&message.topic);
                    }
                    let Session {
                        format, commands, ..
                    } = &mut self.session;
                    let position = self.reader.position();
                    let mut turn = Turn { out, position, now };
                    if let Err(Reconnect) = format.receive(&message, commands, &mut turn) {
                        let confirmed = out.take_confirmed_mark();
                        confirmed.inspect(|seq| self.reader.acknowledge(*seq));
                        return Err(End::Again);
                    }
                }
                Incoming::Connected(_) => return Err(garbled("a second CONNACK".into())),
            }
        }
        Ok(())
    }

    fn note_grants(&mut self, granted: Vec<bool>) {
        for (Subscription { filter, purpose }, granted) in self.subscriptions.iter().zip(granted) {
            match (purpose, granted) {
                (Purpose::Echo, true) => self.link.out.echo.listen(filter),
                (Purpose::Needed, false) => {
                    self.refused = Some(format!(
                        "the broker refused the subscription to {filter}: check this client's \
                         topic permissions"
                    ));
                }
                _ => {}
            }
        }
    }

    /// Fills the outbox.
    fn pump(&mut self, now: Instant) -> Result<Pause, Rewound> {
        while self.is_greeted
            && self.session.format.obstacle().is_none()
            && self.link.out.has_room(now)
        {
            if self.answer(now) || self.with_format(now, |format, turn| format.prepare(turn)) {
                continue;
            }
            let mut delivery = self.reader.take()?;
            if let Delivery::Plant { described, .. } = &mut delivery {
                described
                    .drain(..)
                    .for_each(|device| self.described.note(device, now));
            } else if let Delivery::CaughtUp = delivery
                && let Some(device) = self.described.take_due(now)
            {
                self.with_format(now, |format, turn| format.described(device, turn));
                continue;
            }
            let pause = self.with_format(now, |format, turn| {
                let mut pause = None;
                match delivery {
                    Delivery::Samples { batch, is_late } => format.samples(&batch, is_late, turn),
                    Delivery::Plant { plant, .. } => format.plant(plant, turn),
                    Delivery::Gap => format.gap(turn),
                    Delivery::Pending => pause = Some(Pause::ForDisk),
                    Delivery::CaughtUp => pause = (!format.caught_up(turn)).then_some(Pause::Idle),
                }
                turn.out
                    .mark(format.held().map_or(turn.position, |held| held.0));
                pause
            });
            if let Some(pause) = pause {
                return Ok(pause);
            }
        }
        Ok(Pause::Blocked)
    }

    /// A result follows the samples that were made before it, unless those are a backlog.
    fn answer(&mut self, now: Instant) -> bool {
        let format = &self.session.format;
        let sent_below = match format.held() {
            _ if !format.is_live() => u64::MAX,
            Some((held, _)) => held,
            None => self.reader.position(),
        };
        let Some(answer) = self.session.commands.take_answer(sent_below) else {
            return false;
        };
        self.with_format(now, |format, turn| {
            format.answer(&answer.tag, &answer.json, turn)
        });
        true
    }

    fn check(&mut self, now: Instant) -> Result<(), End> {
        let keep_alive = self.session.config.keep_alive;
        let patience = (keep_alive / 2).clamp(Duration::from_secs(3), Duration::from_secs(60));
        let out = &mut self.link.out;
        if out
            .waiting_since
            .is_some_and(|since| now >= since + patience)
        {
            let seconds = patience.as_secs();
            return Err(End::Failed(format!(
                "the broker has confirmed nothing for {seconds} s"
            )));
        }
        // A pong can be stuck behind a large message, and the broker must hear from us meanwhile.
        let quiet_since = match out.is_pinging() || !self.is_greeted {
            true => out.last_released,
            false => out.last_released.min(self.last_heard),
        };
        if now + TICK >= quiet_since + keep_alive && out.confirmed() > 0 {
            out.ping(now);
        }
        self.session.commands.forget_old(now);
        if self.is_greeted {
            self.report(now);
        }
        Ok(())
    }

    fn report(&mut self, now: Instant) {
        let confirmed = self.link.out.confirmed();
        let unheard = self.link.out.echo.problem(confirmed, now);
        let problem = self.refused.as_deref().or(unheard.as_deref());
        let problem = problem.or(self.session.format.obstacle());
        self.session.health.report(true, problem.unwrap_or(""), now);
    }

    /// A broker that has no way to refuse a topic closes the connection.
    fn lost(&self, error: &std::io::Error) -> End {
        let config = self.session.config;
        let hint = if self.link.out.confirmed() == 0 {
            let filters: Vec<_> = self
                .subscriptions
                .iter()
                .map(|each| &*each.filter)
                .collect();
            let filters = filters.join(", ");
            format!(" at our subscription; check this client's permission for {filters}")
        } else if self.since.elapsed() < YOUNG {
            format!(
                " soon after it was made; if that goes on, check this client's topic permissions, \
                 the broker's limits (retain, max_rate), and that no other client has the \
                 client_id {:?}",
                config.client_id
            )
        } else {
            String::new()
        };
        End::Failed(link::explain(error, config) + &hint)
    }

    /// Without a DISCONNECT, the broker says the goodbye for us: it is the will.
    async fn leave(&mut self, moves_cursor: bool) -> Option<()> {
        self.with_format(Instant::now(), |format, turn| {
            format.goodbye(turn);
            turn.out
                .mark(format.held().map_or(turn.position, |held| held.0));
        });
        while !self.link.out.is_settled() {
            let now = Instant::now();
            self.link.out.release(now);
            let rest = self.link.out.throttled_until.map_or(TICK, |at| at - now);
            if let Ok(exchanged) = timeout(rest, self.link.exchange()).await {
                exchanged.ok()?;
            }
            while let Some(incoming) = self.link.inbox.take().ok()? {
                match incoming {
                    Incoming::Pong => self.link.out.ponged(now),
                    Incoming::Acknowledged(id) | Incoming::Subscribed(id, _) => {
                        self.link.out.acknowledged(id, now);
                    }
                    Incoming::Connected(_) | Incoming::Message(_) => {}
                }
            }
            let confirmed = self.link.out.take_confirmed_mark().filter(|_| moves_cursor);
            confirmed.inspect(|seq| self.reader.acknowledge(*seq));
        }
        self.link.out.control(&Packet::Disconnect);
        self.link.close().await.ok()
    }
}
