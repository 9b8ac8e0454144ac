//! The interface password (LOGOSCREEN 500, 4.9).

use std::time::{Duration, Instant};

const RELOCK: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub struct Lock {
    /// 0 is none.
    pub password: u16,
    /// Where the password is written; any other of `rumoured` gets exception 2.
    pub address: u32,
    pub rumoured: Vec<u32>,
    /// The word that tells whether it is locked, and can be read while it is.
    pub flag: Option<u32>,
    pub exception: u8,
    pub lockout: Duration,
    pub wrong_attempts: u64,
    pub early_attempts: u64,
    open_until: Option<Instant>,
    blocked_until: Option<Instant>,
}

impl Lock {
    pub fn new(password: u16, rumoured: Vec<u32>, exception: u8, lockout: Duration) -> Self {
        Self {
            password,
            address: rumoured.first().copied().unwrap_or_default(),
            rumoured,
            flag: None,
            exception,
            lockout,
            wrong_attempts: 0,
            early_attempts: 0,
            open_until: None,
            blocked_until: None,
        }
    }

    /// Notes a request, which keeps an open lock open. True if it is shut.
    pub fn knock(&mut self, now: Instant) -> bool {
        let open = self.open_until.filter(|until| now < *until);
        self.open_until = open.map(|_| now + RELOCK);
        self.password != 0 && open.is_none()
    }

    pub fn attempt(&mut self, now: Instant, password: u16) -> bool {
        if self.blocked_until.is_some_and(|until| now < until) {
            self.early_attempts += 1;
            return false;
        }
        let is_right = self.password == 0 || password == self.password;
        self.open_until = is_right.then(|| now + RELOCK);
        self.blocked_until = (!is_right).then(|| now + self.lockout);
        self.wrong_attempts += u64::from(!is_right);
        is_right
    }

    pub fn shut(&mut self) {
        self.open_until = None;
    }
}
