//! Logins, for OPC UA and the web page alike.

use std::net::IpAddr;
use std::sync::Arc;

use crate::config::{Role, User};

pub struct Users;

impl Users {
    pub fn new(_users: &[User]) -> Arc<Self> {
        Arc::new(Self)
    }

    /// At a reload.
    pub fn replace(&self, _users: &[User]) {}

    /// The role that a user has now, so that a reload takes effect on open sessions.
    pub fn role(&self, _name: &str) -> Option<Role> {
        None
    }

    /// Slows guessing down without locking anyone out.
    pub async fn log_in(
        &self,
        _name: &str,
        _password: &str,
        _from: Option<IpAddr>,
    ) -> Option<Role> {
        None
    }
}
