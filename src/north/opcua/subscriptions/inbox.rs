//! Where the lines' threads leave what happened, without waiting and without waking anyone.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use crate::tag::{Event, Sink};

const CAPACITY: usize = 20_000;

#[derive(Default)]
pub struct Inbox {
    /// False while nothing is monitored.
    is_open: AtomicBool,
    mail: Mutex<Mail>,
}

#[derive(Default)]
pub struct Mail {
    pub events: Vec<Event>,
    /// Later events were dropped.
    pub has_gap: bool,
}

impl Inbox {
    pub fn set_open(&self, is_open: bool) {
        self.is_open.store(is_open, Ordering::SeqCst);
    }

    pub fn take(&self) -> Mail {
        std::mem::take(&mut self.mail.lock())
    }
}

impl Sink for Inbox {
    fn accept(&self, event: &Event) {
        if !self.is_open.load(Ordering::SeqCst) {
            return;
        }
        let mut mail = self.mail.lock();
        if mail.events.len() < CAPACITY {
            mail.events.push(event.clone());
        } else {
            mail.has_gap = true;
        }
    }
}
