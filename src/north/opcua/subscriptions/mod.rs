//! Subscriptions: from the tag model's samples to each client's Publish responses.
//!
//! Every sample of a tag is offered to its items as it comes. Whatever else is monitored is read
//! again at intervals. All timing is by the monotonic clock, and order is by `seq`.

mod hub;
mod inbox;
mod item;
mod monitoring;
mod requests;
mod subscription;
mod watchers;

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Shared;

pub use hub::Hub;
pub use inbox::Inbox;
pub use requests::handle;

pub async fn pump(shared: Arc<Shared>) {
    loop {
        let next = {
            let mut state = shared.state.lock();
            let now = Instant::now();
            state.expire_sessions(now);
            state.hub.take_samples(&shared);
            state.hub.tick(&shared.space(), now);
            state
                .hub
                .next_turn(now)
                .unwrap_or(now + Duration::from_secs(1))
        };
        let rescheduled = shared.rescheduled.notified();
        tokio::time::timeout_at(next.into(), rescheduled).await.ok();
    }
}
