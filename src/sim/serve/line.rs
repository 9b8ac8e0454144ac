//! The loop of one line: it sleeps until the master speaks or the next byte is due.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::eventfd::EventFd;

use super::log::Log;
use super::port::{Heard, Socket};
use crate::sim::Bus;
use crate::sim::bus::Plug;
use crate::sim::record::Record;
use crate::sim::words::Said;

/// How often an idle line looks after its port.
const IDLE: Duration = Duration::from_millis(500);

pub enum Order {
    Command(String, SyncSender<Said>),
    Stop,
}

pub struct Line {
    bus: Bus,
    /// `None` while it is unplugged.
    socket: Option<Socket>,
    log: Option<Arc<Log>>,
}

impl Line {
    pub fn open(mut bus: Bus, log: Option<Arc<Log>>) -> anyhow::Result<Self> {
        bus.knows_send_times = false;
        bus.record = log.is_some().then(Record::default);
        let mut line = Self {
            bus,
            socket: None,
            log,
        };
        line.follow_plug()?;
        Ok(line)
    }

    pub fn run(mut self, orders: &Receiver<Order>, bell: &EventFd) {
        // By default Linux may wake a thread 50 µs late, which would count against the master.
        #[cfg(target_os = "linux")]
        nix::sys::prctl::set_timerslack(1).ok();
        loop {
            let (is_rung, is_quiet) = self.wait(bell);
            if !is_quiet {
                self.listen();
            }
            // Taken before the write, so a pause that the master measures is never the shorter.
            let bytes = self.bus.take_output(Instant::now());
            if let Some(socket) = self.socket.as_mut().filter(|_| !bytes.is_empty()) {
                socket.write(&bytes);
            }
            if let (Some(log), Some(record)) = (&self.log, &mut self.bus.record) {
                log.write(std::mem::take(record));
            }
            if is_rung && bell.read().is_ok() {
                for order in orders.try_iter() {
                    let Order::Command(command, answer) = order else {
                        return;
                    };
                    answer.send(self.control(&command)).ok();
                }
            }
        }
    }

    /// Says whether the bell rang, and whether only the time for output has come.
    fn wait(&self, bell: &EventFd) -> (bool, bool) {
        let watched = self.socket.iter().flat_map(Socket::watched);
        let watched = [bell.as_fd()].into_iter().chain(watched);
        let mut watched: Vec<_> = watched
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN))
            .collect();
        let due = self.bus.next_output();
        let left = due.map_or(IDLE, |due| due.saturating_duration_since(Instant::now()));
        let ready = ppoll(&mut watched, Some(left.into()), None);
        let is_rung = watched.first().and_then(PollFd::any) == Some(true);
        (is_rung, ready == Ok(0) && due.is_some())
    }

    fn listen(&mut self) {
        let now = Instant::now();
        match self.socket.as_mut().map(Socket::read) {
            Some(Heard::Bytes(bytes)) => self.bus.receive(now, &bytes),
            Some(Heard::AtOtherSpeed(bytes)) => self.bus.receive_garbage(now, &bytes),
            Some(Heard::NewMaster) => self.bus.disconnect(),
            Some(Heard::Gone) => {
                tracing::warn!(
                    "line {}: the port is gone; `replug` opens it again",
                    self.bus.wire.line.name
                );
                (self.socket, self.bus.plug) = (None, Plug::Out);
            }
            Some(Heard::Nothing) | None => {}
        }
    }

    fn control(&mut self, command: &str) -> Said {
        let said = self.bus.control(Instant::now(), command)?;
        self.follow_plug().map_err(|error| format!("{error:#}"))?;
        Ok(said)
    }

    fn follow_plug(&mut self) -> anyhow::Result<()> {
        match (self.bus.plug, &mut self.socket) {
            (Plug::In, Some(_)) => {}
            (Plug::Out, _) => self.socket = None,
            (Plug::Hung, Some(socket)) => {
                self.bus.plug = Plug::In;
                socket.hang()?;
            }
            (Plug::In | Plug::Hung, None) => {
                // It stays out if the port can't be had.
                self.bus.plug = Plug::Out;
                self.socket = Some(Socket::open(&self.bus.wire.line)?);
                self.bus.plug = Plug::In;
            }
        }
        Ok(())
    }
}
