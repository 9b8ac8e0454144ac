//! How other threads reach a line.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use nix::sys::eventfd::{EfdFlags, EventFd};
use parking_lot::Mutex;

use super::engine::finish_all;
use super::{Engine, Moment};
use crate::tag::{Job, Outcome, Verdict, WritePort};

const MAX_LETTERS: usize = 1024;

enum Letter {
    Write(Job),
    Broadcast(Vec<Job>),
}

#[derive(Default)]
struct Contents {
    letters: VecDeque<Letter>,
    closed: bool,
}

pub struct Mailbox {
    contents: Mutex<Contents>,
    bell: EventFd,
}

impl Mailbox {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            contents: Mutex::default(),
            bell: EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?,
        })
    }

    /// Tells the line to stop. Later jobs are dropped, which reports them as not sent.
    pub fn close(&self) {
        self.contents.lock().closed = true;
        self.bell.write(1).ok();
    }

    pub fn deliver(&self, engine: &mut Engine, now: Moment) {
        self.bell.read().ok();
        let mut contents = self.contents.lock();
        let (letters, closed) = (std::mem::take(&mut contents.letters), contents.closed);
        drop(contents);
        for letter in letters {
            match letter {
                Letter::Write(job) => engine.handle_job(now, job),
                Letter::Broadcast(jobs) => engine.handle_broadcast(jobs),
            }
        }
        if closed {
            engine.handle_stop(now);
        }
    }

    fn post(&self, letter: Letter) {
        let mut contents = self.contents.lock();
        if contents.closed {
            return;
        }
        if contents.letters.len() < MAX_LETTERS {
            contents.letters.push_back(letter);
            self.bell.write(1).ok();
            return;
        }
        let busy = Outcome::failed(Verdict::Busy, "too many writes are waiting for this line");
        match letter {
            Letter::Write(job) => job.finish(busy),
            Letter::Broadcast(jobs) => finish_all(jobs, &busy),
        }
    }
}

impl WritePort for Mailbox {
    fn submit(&self, job: Job) {
        self.post(Letter::Write(job));
    }

    fn broadcast(&self, jobs: Vec<Job>) {
        self.post(Letter::Broadcast(jobs));
    }
}

impl AsFd for Mailbox {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}
