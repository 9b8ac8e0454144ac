//! Writes that carry an `id`, so that a request which comes twice is carried out once.
//! Browsers and proxies send a request again by themselves when its connection breaks.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;

use crate::tag::{Outcome, WriteRequest};

const MEMORY: Duration = Duration::from_secs(600);
const MAX_REMEMBERED: usize = 256;

type Pending = Shared<BoxFuture<'static, Outcome>>;

#[derive(Default)]
pub(super) struct Repeats(Mutex<VecDeque<Earlier>>);

struct Earlier {
    id: String,
    request: WriteRequest,
    at: Instant,
    outcome: Pending,
}

impl Repeats {
    /// Calls `write` unless the same user asked for the same under this id before.
    pub fn once<F: Future<Output = Outcome> + Send + 'static>(
        &self,
        id: &str,
        request: WriteRequest,
        write: impl FnOnce(WriteRequest) -> F,
    ) -> Pending {
        let mut recent = self.0.lock();
        recent.retain(|earlier| earlier.at.elapsed() < MEMORY);
        let is_the_same = |earlier: &&Earlier| {
            let WriteRequest {
                tag, input, caller, ..
            } = &earlier.request;
            earlier.id == id
                && (tag, input, &caller.user)
                    == (&request.tag, &request.input, &request.caller.user)
        };
        if let Some(earlier) = recent.iter().find(is_the_same) {
            return earlier.outcome.clone();
        }
        if recent.len() == MAX_REMEMBERED {
            recent.pop_front();
        }
        let outcome = write(request.clone()).boxed().shared();
        recent.push_back(Earlier {
            id: id.to_owned(),
            request,
            at: Instant::now(),
            outcome: outcome.clone(),
        });
        outcome
    }
}
