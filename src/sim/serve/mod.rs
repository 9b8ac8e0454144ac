//! Buses behind real ports, each on a thread of its own.

mod line;
mod log;
mod port;
mod pty;
mod telnet;

use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::JoinHandle;
use std::time::Instant;

use anyhow::Context;
use nix::sys::eventfd::{EfdFlags, EventFd};

use self::line::{Line, Order};
use self::log::Log;
use super::Bus;
use super::control::merge;
use super::words::Said;
use crate::south::DeviceSettings;
use crate::south::line::LineSettings;

#[derive(Default)]
pub struct Options<'a> {
    pub seed: u64,
    /// Carried out before any port exists.
    pub commands: &'a [String],
    pub log: Option<&'a Path>,
}

/// A command of [`Options`] was refused.
#[derive(Debug)]
pub struct BadCommand(pub String);

impl std::fmt::Display for BadCommand {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for BadCommand {}

/// It runs until it is dropped, and then takes its links away.
pub struct Simulator {
    lines: Vec<Handle>,
    names: Names,
}

struct Handle {
    orders: SyncSender<Order>,
    bell: Arc<EventFd>,
    thread: JoinHandle<()>,
}

/// The names of all devices and then of all lines, each with its line's place.
struct Names(Vec<(String, usize)>);

impl Names {
    /// Asks the line that the command names, or else each of them.
    fn route(&self, lines: usize, command: &str, mut ask: impl FnMut(usize) -> Said) -> Said {
        let first = command.split_whitespace().next().unwrap_or_default();
        match self.0.iter().find(|(name, _)| name == first) {
            Some((_, line)) => ask(*line),
            None => merge((0..lines).map(ask).collect()),
        }
    }
}

impl Simulator {
    /// All ports exist when it returns.
    pub fn start(
        lines: &[LineSettings],
        devices: &[DeviceSettings],
        options: &Options,
    ) -> anyhow::Result<Self> {
        let now = Instant::now();
        let bus = |(place, line)| Bus::new(line, devices, options.seed.wrapping_add(place), now);
        let mut buses: Vec<Bus> = (0..).zip(lines).map(bus).collect();
        let of_devices = buses.iter().enumerate().flat_map(|(place, bus)| {
            bus.stations
                .iter()
                .map(move |station| (station.name.to_string(), place))
        });
        let of_lines = lines.iter().map(|line| line.name.clone()).zip(0..);
        let names = Names(of_devices.chain(of_lines).collect());
        for command in options.commands {
            let said = names.route(lines.len(), command, |line| {
                buses[line].control(now, command)
            });
            said.map_err(|why| BadCommand(format!("`{command}`: {why}")))?;
        }
        let log = options.log.map(Log::create).transpose()?.map(Arc::new);
        let mut simulator = Self {
            lines: Vec::new(),
            names,
        };
        for (bus, settings) in buses.into_iter().zip(lines) {
            let line = Line::open(bus, log.clone());
            let line = line.with_context(|| {
                format!("cannot play line {} at {}", settings.name, settings.port)
            })?;
            let bell = Arc::new(EventFd::from_flags(
                EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK,
            )?);
            let (orders, inbox) = sync_channel(1);
            let own_bell = bell.clone();
            let thread = std::thread::Builder::new().name(format!("sim-{}", settings.name));
            let thread = thread.spawn(move || line.run(&inbox, &own_bell))?;
            simulator.lines.push(Handle {
                orders,
                bell,
                thread,
            });
        }
        Ok(simulator)
    }

    /// Returns when the command has taken effect.
    pub fn control(&self, command: &str) -> Said {
        self.names.route(self.lines.len(), command, |line| {
            let (answer, answered) = sync_channel(1);
            self.lines[line].give(Order::Command(command.to_owned(), answer));
            answered
                .recv()
                .unwrap_or_else(|_| Err("the line has stopped".into()))
        })
    }
}

impl Handle {
    fn give(&self, order: Order) {
        self.orders.send(order).ok();
        self.bell.write(1).ok();
    }
}

impl Drop for Simulator {
    fn drop(&mut self) {
        self.lines.iter().for_each(|line| line.give(Order::Stop));
        for line in self.lines.drain(..) {
            line.thread.join().ok();
        }
    }
}
