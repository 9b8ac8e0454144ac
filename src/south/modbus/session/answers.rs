//! Hands each answer, or its absence, to whoever asked, and acts on what it says of the device.

use std::time::Instant;

use super::{Purpose, Session};
use crate::south::line::Moment;
use crate::south::modbus::admission::{Barred, is_refusal};
use crate::south::modbus::command::Read;
use crate::south::modbus::frame::Answer;
use crate::south::modbus::polls::Readings;
use crate::tag::{Outcome, Reason, Verdict};

impl Session {
    pub(super) fn dispatch(&mut self, now: Moment, purpose: Purpose, answer: Answer) {
        match (purpose, answer) {
            (Purpose::Probe(read), Answer::Data(data))
                if self.admission.is_contradicted_by(read, data) =>
            {
                self.check_identity(now);
            }
            (Purpose::Probe(_), _) => {}
            (Purpose::Admission, _) => {
                let barred = self.admission.handle_answer(answer, now.instant);
                self.bar(now, barred);
                if self.admission.is_admitted() && self.polls.next().is_none() {
                    self.note_values_came(now);
                }
            }
            (Purpose::Poll(_), _) if self.admission.is_lock(answer) => self.meet_lock(now),
            (Purpose::Poll(read), _) => {
                let readings = self.take_poll(now, read, answer);
                self.store.update(&self.device, now.time, readings);
            }
            (Purpose::Write, _) => self.take_write(now, answer),
        }
    }

    fn take_poll(&mut self, now: Moment, read: Read, answer: Answer) -> Readings {
        let was_answered = self.polls.was_answered(read);
        self.note_values_came(now);
        match answer {
            Answer::Data(data) => {
                if !was_answered {
                    self.in_step.learn_probes(self.polls.prefixes(read));
                }
                self.polls.handle_data(read, data, now.instant)
            }
            Answer::Exception(code) if is_refusal(code) => {
                // What was answered before is refused now, so this may be another instrument.
                if was_answered {
                    self.check_identity(now);
                }
                self.polls.handle_refusal(read, now.instant)
            }
            Answer::Exception(_) => self.polls.handle_busy(read, now.instant),
        }
    }

    fn take_write(&mut self, now: Moment, answer: Answer) {
        let Some(write) = self.writes.front_mut() else {
            return;
        };
        let may_unlock = self.admission.is_lock(answer) && self.admission.has_password();
        if may_unlock && !std::mem::replace(&mut write.met_lock, true) {
            return self.meet_lock(now);
        }
        self.admission.note_values_came();
        let progress = write.handle_answer(answer, now.instant);
        let seen = progress.seen.and_then(|(point, reading)| {
            Some((
                self.device
                    .tags
                    .index_of(&self.profile.points[point].spec.path)?,
                reading,
            ))
        });
        self.store.update_exactly(&self.device, now.time, seen);
        self.finish_write(now, progress.outcome);
    }

    pub(super) fn finish_write(&mut self, now: Moment, outcome: Option<Outcome>) {
        if let Some(outcome) = outcome
            && let Some(write) = self.writes.pop_front()
        {
            // What the instrument holds may no longer be what its tags show.
            if write.job.tag.spec().is_action() || outcome.verdict == Verdict::Unconfirmed {
                self.polls.refresh(now.instant);
            }
            write.job.finish(outcome);
        }
    }

    /// The request got no answer, or none that is surely its own.
    pub(super) fn go_without(&mut self, now: Moment, purpose: Purpose) {
        match purpose {
            Purpose::Probe(_) => {}
            Purpose::Admission => {
                let barred = self.admission.handle_silence(now.instant);
                self.bar(now, barred);
            }
            Purpose::Poll(read) => {
                let readings = self.polls.handle_silence(read, now.instant);
                self.store.update(&self.device, now.time, readings);
            }
            Purpose::Write => {
                let outcome = self
                    .writes
                    .front_mut()
                    .and_then(|it| it.handle_silence(now.instant));
                self.finish_write(now, outcome);
            }
        }
    }

    fn note_values_came(&mut self, now: Moment) {
        self.admission.note_values_came();
        self.barred = None;
        if !std::mem::replace(&mut self.connected, true) {
            self.presence.report(now, "");
        }
    }

    fn check_identity(&mut self, now: Moment) {
        if self.admission.is_admitted() {
            self.admission.restart(now.instant);
        }
    }

    fn meet_lock(&mut self, now: Moment) {
        let barred = self.admission.handle_lock(now.instant);
        self.bar(now, barred);
    }

    fn bar(&mut self, now: Moment, barred: Option<Barred>) {
        let Some(barred) = barred else {
            return;
        };
        self.presence.mark_all(now, barred.reason);
        self.presence.report(now, &barred.problem);
        let until = barred.until;
        self.barred = Some(barred);
        self.disconnect(until);
    }

    /// Nothing is read or written before the device has been admitted again.
    pub(super) fn disconnect(&mut self, retry: Instant) {
        self.connected = false;
        self.admission.restart(retry);
        self.polls.restart(retry);
        let refusal = self.refusal();
        for write in self.writes.drain(..) {
            // Dropped, a job that has begun says that it is unconfirmed.
            if let Some(refusal) = refusal.clone().filter(|_| !write.has_sent()) {
                write.job.finish(refusal);
            }
        }
    }

    /// Why no write is taken now.
    pub(super) fn refusal(&self) -> Option<Outcome> {
        let (verdict, why) = match &self.barred {
            _ if self.presence.is_offline() => (Verdict::Offline, "it is offline"),
            None => return None,
            Some(barred) => match barred.reason {
                Reason::Locked => (Verdict::Refused, &*barred.problem),
                Reason::Busy => (Verdict::Busy, &*barred.problem),
                _ => (Verdict::Offline, &*barred.problem),
            },
        };
        Some(Outcome::failed(
            verdict,
            format!("nothing was sent to {}: {why}", self.device.name),
        ))
    }
}
