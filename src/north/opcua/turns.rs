//! Slow work is done off the runtime's workers, and on few of its blocking threads: the audit log
//! and the checks of passwords need those too.

use std::sync::Arc;

use opcua::types::StatusCode;
use tokio::sync::Semaphore;

/// A queue for one kind of work, first come first served.
#[derive(Clone)]
pub struct Turns(Arc<Semaphore>);

impl Turns {
    pub fn new(at_once: usize) -> Self {
        Self(Arc::new(Semaphore::new(at_once)))
    }

    /// Work that has begun keeps its turn to the end, even if its caller is gone.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, StatusCode> {
        let turn = self.0.clone().acquire_owned().await;
        let working = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            work()
        });
        working.await.map_err(|_| StatusCode::BadShutdown)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn work_leaves_the_runtime_free_and_keeps_its_turn_when_its_caller_goes() {
        let (turns, (finish, finishing)) = (Turns::new(1), std::sync::mpsc::sync_channel(1));
        assert_eq!(turns.run(move || finishing.recv()).now_or_never(), None);
        assert_eq!(turns.0.available_permits(), 0);
        finish.send(()).unwrap();
        assert_eq!(turns.run(|| 7).await, Ok(7));
    }
}
