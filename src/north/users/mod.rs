//! Logins, for OPC UA and the web page alike.

mod password;
#[cfg(test)]
mod tests;
mod throttle;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use ring::digest;
use tokio::sync::Semaphore;

use crate::config::{Role, Secret, User};
pub use password::{MAX_PASSWORD_BYTES, hash_password};
use throttle::{Source, Throttle};

/// How long a password that was right is taken without hashing it again.
const REMEMBER: Duration = Duration::from_secs(300);
const MAX_REMEMBERED: usize = 1024;
const MAX_NAME_BYTES: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Refusal {
    /// The name or the password is wrong; nobody learns which.
    Wrong,
    /// Too many logins are waiting, so this one was not looked at.
    Busy,
}

/// A password that was right. It lapses when a reload removes the user or changes the password.
#[derive(Debug, Clone)]
pub struct Login {
    pub name: String,
    password_hash: Secret,
}

pub struct Users {
    users: RwLock<Vec<User>>,
    remembered: Mutex<HashMap<(Source, String), Remembered>>,
    /// Keeps what is remembered from being compared with anything outside this process.
    pepper: [u8; 16],
    throttle: Throttle,
    /// One hash at a time, since each takes 19 MB.
    hashing: Arc<Semaphore>,
}

struct Remembered {
    digest: digest::Digest,
    login: Login,
    until: Instant,
}

impl Users {
    pub fn new(users: &[User]) -> Arc<Self> {
        Arc::new(Self {
            users: RwLock::new(users.to_vec()),
            remembered: Mutex::default(),
            pepper: fastrand::u128(..).to_le_bytes(),
            throttle: Throttle::default(),
            hashing: Arc::new(Semaphore::new(1)),
        })
    }

    /// At a reload.
    pub fn replace(&self, users: &[User]) {
        *self.users.write() = users.to_vec();
    }

    pub fn is_empty(&self) -> bool {
        self.users.read().is_empty()
    }

    /// The role that the user has now, so that a reload takes effect on open sessions.
    pub fn role_of(&self, login: &Login) -> Option<Role> {
        let user = self.find(&login.name)?;
        (user.password_hash == login.password_hash).then_some(user.role)
    }

    /// Slows guessing down without locking anyone out.
    pub async fn check(
        &self,
        name: &str,
        password: &str,
        from: Option<IpAddr>,
    ) -> Result<Login, Refusal> {
        if name.len() > MAX_NAME_BYTES || password.len() > MAX_PASSWORD_BYTES {
            return Err(Refusal::Wrong);
        }
        let source = Source::new(from, name);
        let key = (source.clone(), name.to_owned());
        let digest = digest::digest(
            &digest::SHA256,
            &[&self.pepper, password.as_bytes()].concat(),
        );
        if let Some(login) = self.recall(&key, &digest) {
            return Ok(login);
        }
        let mut turn = self.throttle.turn(source).await.ok_or(Refusal::Busy)?;
        // A program's parallel requests all waited for the same hash.
        if let Some(login) = self.recall(&key, &digest) {
            return Ok(login);
        }
        turn.begin_guess().await;
        let Some(login) = self.verify(name, password).await else {
            if turn.is_first_failure() {
                // A name that nobody has may be a password in the wrong field.
                let user = self.find(name).map(|user| user.name);
                let from = from.map(tracing::field::display);
                tracing::warn!(user, from, "a login failed; further ones are slowed down");
            }
            return Err(Refusal::Wrong);
        };
        turn.succeed();
        self.remember(key, digest, &login);
        Ok(login)
    }

    fn find(&self, name: &str) -> Option<User> {
        let users = self.users.read();
        users.iter().find(|user| user.name == name).cloned()
    }

    async fn verify(&self, name: &str, password: &str) -> Option<Login> {
        let permit = self.hashing.clone().acquire_owned().await.ok()?;
        // An unknown name is tried against somebody's hash, so that it takes as long.
        let user = self.find(name);
        let user = user.or_else(|| self.users.read().first().cloned())?;
        let (hash, password) = (user.password_hash.clone(), password.to_owned());
        let fits = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            password::verify(&password, &hash.0)
        });
        (fits.await.ok()? && user.name == name).then_some(Login {
            name: user.name,
            password_hash: user.password_hash,
        })
    }

    /// A miss forgets the entry: it could otherwise be guessed at with no brake.
    fn recall(&self, key: &(Source, String), digest: &digest::Digest) -> Option<Login> {
        let mut remembered = self.remembered.lock();
        let entry = remembered.get(key)?;
        if entry.digest.as_ref() == digest.as_ref()
            && Instant::now() < entry.until
            && self.role_of(&entry.login).is_some()
        {
            return Some(entry.login.clone());
        }
        remembered.remove(key);
        None
    }

    fn remember(&self, key: (Source, String), digest: digest::Digest, login: &Login) {
        let now = Instant::now();
        let mut remembered = self.remembered.lock();
        remembered.retain(|_, entry| now < entry.until);
        if remembered.len() < MAX_REMEMBERED {
            let entry = Remembered {
                digest,
                login: login.clone(),
                until: now + REMEMBER,
            };
            remembered.insert(key, entry);
        }
    }
}
