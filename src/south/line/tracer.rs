//! Puts a line's frames into its trace, and keeps passwords out.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Debris, Driver, Moment, Request};
use crate::tag::{Device, Direction, Frame};

/// A password's echo may come late or garbled, among any bytes of this time.
const SECRET_ECHO_TIME: Duration = Duration::from_secs(10);
const MAX_BYTES_SHOWN: usize = 300;

pub struct Tracer {
    line: Arc<Device>,
    hide_debris_until: Option<Instant>,
    in_secret: bool,
}

impl Tracer {
    pub fn new(line: Arc<Device>) -> Self {
        Self {
            line,
            hide_debris_until: None,
            in_secret: false,
        }
    }

    pub fn request(&mut self, now: Moment, driver: Option<&dyn Driver>, request: &Request) {
        self.in_secret = request.secret;
        if request.secret {
            self.hide_debris_until = Some(now.instant + request.timeout + SECRET_ECHO_TIME);
        }
        self.frame(now, Direction::Sent, driver, &request.bytes);
    }

    pub fn reply(&self, now: Moment, driver: &dyn Driver, bytes: &[u8]) {
        self.frame(now, Direction::Received, Some(driver), bytes);
    }

    pub fn silence(&self, now: Moment, driver: &dyn Driver) {
        self.record(now, Direction::Fault, Some(driver), &[], || {
            "no reply".into()
        });
    }

    pub fn debris(&self, now: Moment, driver: Option<&dyn Driver>, bytes: &[u8], debris: Debris) {
        let hidden = self
            .hide_debris_until
            .is_some_and(|until| now.instant < until);
        let shown = if hidden { &[] } else { bytes };
        self.record(now, Direction::Fault, driver, shown, || {
            let parts = [
                ("damaged frames", debris.damaged_frames),
                ("stray frames", debris.stray_frames),
                ("bytes of noise", debris.noise_bytes),
            ];
            let present = parts.iter().filter(|(_, count)| *count > 0);
            let texts: Vec<_> = present
                .map(|(what, count)| format!("{what}: {count}"))
                .collect();
            texts.join(", ")
        });
    }

    fn frame(&self, now: Moment, direction: Direction, driver: Option<&dyn Driver>, bytes: &[u8]) {
        let shown = if self.in_secret { &[] } else { bytes };
        self.record(now, direction, driver, shown, || match driver {
            Some(driver) => driver.describe(direction, bytes),
            None => "broadcast".into(),
        });
    }

    fn record(
        &self,
        now: Moment,
        direction: Direction,
        driver: Option<&dyn Driver>,
        bytes: &[u8],
        meaning: impl FnOnce() -> String,
    ) {
        self.line.trace.record(|number| {
            let shown = bytes.iter().take(MAX_BYTES_SHOWN);
            let pairs: Vec<_> = shown.map(|byte| format!("{byte:02X}")).collect();
            Frame {
                number,
                time: now.time,
                direction,
                device: driver.map_or_else(String::new, |driver| driver.device().name.to_string()),
                bytes: pairs.join(" "),
                meaning: meaning(),
            }
        });
    }
}
