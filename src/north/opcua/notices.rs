//! Keeps a client that tries again and again from filling the log.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A fault is news again after it has stayed away for this long.
const QUIET: Duration = Duration::from_secs(3_600);
const MAX_FAULTS: usize = 256;

#[derive(Default)]
pub struct Notices(Mutex<HashMap<String, Instant>>);

impl Notices {
    pub fn warn(&self, message: String) {
        if self.is_news(&message, Instant::now()) {
            tracing::warn!("{message}");
        }
    }

    fn is_news(&self, message: &str, now: Instant) -> bool {
        let mut seen = self.0.lock();
        seen.retain(|_, last| now.saturating_duration_since(*last) < QUIET);
        let has_place = seen.len() < MAX_FAULTS || seen.contains_key(message);
        has_place && seen.insert(message.to_owned(), now).is_none()
    }
}

/// A client's text, fit for one line of a log or a terminal.
pub fn printable(text: &str) -> String {
    let tame = |c: char| if c.is_control() { '?' } else { c };
    text.chars().take(200).map(tame).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fault_is_news_once_for_as_long_as_it_lasts() {
        let (notices, start) = (Notices::default(), Instant::now());
        let news = (0..5).map(|n| notices.is_news("fault", start + QUIET / 2 * n));
        assert_eq!(news.filter(|news| *news).count(), 1);
        assert!(notices.is_news("fault", start + QUIET * 4));
    }

    #[test]
    fn a_flood_of_different_faults_is_cut_off() {
        let (notices, now) = (Notices::default(), Instant::now());
        let news = (0..1_000).filter(|n| notices.is_news(&n.to_string(), now));
        assert_eq!(news.count(), MAX_FAULTS);
    }
}
