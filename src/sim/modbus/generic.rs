//! Any other instrument, played from its profile. That makes it no second opinion on the profile.

use std::ops::Range;
use std::sync::Arc;

use super::memory::{COILS, DISCRETES, INPUTS, Kept, Memory, text_words};
use super::{BAD_ADDRESS, BAD_VALUE, Behaviour, Lock, Manners, Slave};
use crate::sim::plant::Plant;
use crate::south::modbus::profile::{
    Action, Encoding, Expect, Layout, Operand, Point, Profile, Table,
};
use crate::tag::{Access, Cadence, Kind};

/// Seconds in which a process value gets most of the way to its setpoint.
const LAG: f64 = 8.0;
/// From here up, a number written to a setpoint is a code that hands control back.
const FIRST_CODE: f64 = 200_000.0;

fn addresses(table: Table, address: u16, layout: Layout) -> Range<u32> {
    let first = u32::from(address)
        + match table {
            Table::Holding => 0,
            Table::Input => INPUTS,
            Table::Coil => COILS,
            Table::Discrete => DISCRETES,
        };
    first..first + u32::from(layout.encoding.width())
}

fn place(point: &Point) -> Range<u32> {
    addresses(point.table, point.address, point.layout)
}

fn put(memory: &mut Memory, point: &Point, value: f64) {
    let (layout, address) = (point.layout, place(point).start);
    let raw = layout
        .scale
        .map_or(value, |scale| (value - scale.offset) / scale.factor);
    let bits = match layout.encoding {
        Encoding::Text { words } => {
            return memory.put(address, &text_words("SIMULATED", words.into()));
        }
        Encoding::Coil => u64::from(raw != 0.0),
        Encoding::Bit { bit, .. } => {
            u64::from(memory.word(address)) & !(1 << bit) | u64::from(raw != 0.0) << bit
        }
        Encoding::I16 => u64::from((raw.round() as i16).cast_unsigned()),
        Encoding::U16 => u64::from(raw.round() as u16),
        Encoding::I32 => u64::from((raw.round() as i32).cast_unsigned()),
        Encoding::U32 => u64::from(raw.round() as u32),
        Encoding::F32 => u64::from((raw as f32).to_bits()),
        Encoding::F64 => raw.to_bits(),
    };
    let low_first = (0..layout.encoding.width()).map(|word| (bits >> (16 * word)) as u16);
    let mut words: Vec<u16> = low_first.collect();
    if !layout.low_word_first {
        words.reverse();
    }
    memory.put(address, &words);
}

fn get(memory: &Memory, address: u32, layout: Layout) -> f64 {
    let width = u32::from(layout.encoding.width().min(4));
    let word = |index| {
        memory.word(
            address
                + if layout.low_word_first {
                    width - 1 - index
                } else {
                    index
                },
        )
    };
    let bits = (0..width).fold(0, |bits, index| bits << 16 | u64::from(word(index)));
    let raw = match layout.encoding {
        Encoding::Bit { bit, .. } => (bits >> bit & 1) as f64,
        Encoding::I16 => f64::from(bits as i16),
        Encoding::I32 => f64::from(bits as i32),
        Encoding::F32 => f64::from(f32::from_bits(bits as u32)),
        Encoding::F64 => f64::from_bits(bits),
        Encoding::Coil | Encoding::U16 | Encoding::U32 | Encoding::Text { .. } => bits as f64,
    };
    layout
        .scale
        .map_or(raw, |scale| raw * scale.factor + scale.offset)
}

fn value(memory: &Memory, point: &Point) -> f64 {
    get(memory, place(point).start, point.layout)
}

/// The last part of the tag's path.
fn role(point: &Point) -> &str {
    point.spec.path.rsplit('/').next().unwrap_or_default()
}

impl Slave {
    pub fn generic(profile: &Arc<Profile>, password: u16) -> Self {
        let mut memory = Memory::default();
        for point in &profile.points {
            let kept = match point.spec.access {
                Access::Read => Kept::ReadOnly,
                _ if point.spec.eeprom => Kept::Eeprom,
                _ => Kept::Ram,
            };
            memory.list(place(point), kept);
            let start = match (&point.spec.kind, point.spec.fixed.range) {
                (Kind::States(states), _) => {
                    states.first().map_or(0.0, |state| state.number.into())
                }
                (Kind::Bool, _) => 0.0,
                (_, Some(range)) => range.low.midpoint(range.high),
                (_, None) => 50.0,
            };
            put(&mut memory, point, start);
        }
        for step in profile.actions.iter().flat_map(|action| &action.steps) {
            let first = addresses(step.table, step.address, step.layout);
            let length = first.len() * step.values.len();
            memory.list(first.start..first.start + length as u32, Kept::Ram);
        }
        if let Some(identity) = profile.identity {
            let address = u32::from(identity.address);
            memory.list(address..address + 1, Kept::ReadOnly);
            memory.put(address, &[identity.value]);
        }
        let manners = Manners {
            reply_time: profile.reply_time,
            pause: profile.pause,
            broadcast: profile.broadcast,
            functions: profile.functions.clone(),
            one_table: false,
            max_words: profile.max_words.min(127).into(),
            too_long: BAD_VALUE,
            read_only: BAD_ADDRESS,
        };
        let lock = profile.lock.as_ref().map(|lock| {
            let addresses = lock.addresses.iter().copied().map(u32::from).collect();
            Lock::new(password, addresses, lock.exception, lock.lockout)
        });
        let behaviour = Generic {
            profile: profile.clone(),
            follows_ram: false,
            oven: 40.0,
        };
        Self {
            lock,
            ..Self::new(manners, memory, behaviour)
        }
    }
}

struct Generic {
    profile: Arc<Profile>,
    follows_ram: bool,
    oven: f64,
}

impl Generic {
    fn point(&self, name: &str) -> Option<&Point> {
        self.profile.points.iter().find(|point| role(point) == name)
    }

    fn setpoint(&self, memory: &Memory) -> Option<f64> {
        let ram = self.point("ram_setpoint").filter(|_| self.follows_ram);
        let sources = ram.into_iter().chain(self.point("setpoint1"));
        sources
            .map(|point| value(memory, point))
            .find(|setpoint| setpoint.abs() < FIRST_CODE)
    }

    /// Shows the effect by which the profile confirms an action, once its last step is written.
    fn carry_out(&self, memory: &mut Memory, action: &Action, written: &Range<u32>) {
        let mut argument = 0.0;
        for (number, step) in (1..).zip(&action.steps) {
            let first = addresses(step.table, step.address, step.layout);
            let is_last = number == action.steps.len();
            if is_last && !written.contains(&first.start) {
                return;
            }
            for (address, operand) in (first.start..)
                .step_by(first.len().max(1))
                .zip(&step.values)
            {
                let held = get(memory, address, step.layout);
                match operand {
                    Operand::Number(number) if is_last && held as f32 != *number as f32 => return,
                    Operand::Argument => argument = held,
                    _ => {}
                }
            }
        }
        for check in &action.confirm {
            let Some(point) = self.profile.points.get(check.point) else {
                continue;
            };
            let shown = match check.expect {
                Expect::Number(number) => number,
                Expect::Argument => argument,
                Expect::Change if point.spec.kind == Kind::Bool => 1.0 - value(memory, point),
                Expect::Change => value(memory, point) + 1.0,
            };
            put(memory, point, shown);
        }
    }
}

impl Behaviour for Generic {
    fn advance(&mut self, memory: &mut Memory, plant: &Plant, step: f64) {
        let setpoint = self.setpoint(memory);
        self.oven += (setpoint.unwrap_or(self.oven) - self.oven) * (1.0 - (-step / LAG).exp());
        let oven = ((self.oven + 0.2 * plant.wave(11.0)) * 100.0).round() / 100.0;
        let checks = || {
            self.profile
                .actions
                .iter()
                .flat_map(|action| &action.confirm)
        };
        for (index, point) in self.profile.points.iter().enumerate() {
            let spec = &point.spec;
            let is_measured = spec.access == Access::Read && spec.cadence == Cadence::Process;
            let is_identity = self
                .profile
                .identity
                .is_some_and(|identity| place(point).contains(&identity.address.into()));
            if !is_measured
                || !spec.kind.is_number()
                || is_identity
                || checks().any(|check| check.point == index)
            {
                continue;
            }
            let wave = plant.wave(33.0 + 7.0 * (index % 12) as f64);
            let shown = match (role(point), setpoint, spec.fixed.range) {
                ("setpoint", Some(setpoint), _) => setpoint,
                _ if plant.is_restless() => plant.measure_coarsely(index % 3),
                ("process_value", Some(_), _) => oven,
                ("deviation", Some(setpoint), _) => oven - setpoint,
                (_, _, Some(range)) => range.low + (range.high - range.low) * (0.5 + 0.2 * wave),
                (_, _, None) => 50.0 + 20.0 * wave,
            };
            let is_exact = role(point) == "setpoint";
            put(
                memory,
                point,
                if is_exact {
                    shown
                } else {
                    (shown * 100.0).round() / 100.0
                },
            );
        }
    }

    fn handle_write(&mut self, memory: &mut Memory, _plant: &Plant, written: Range<u32>) {
        let ram = self.point("ram_setpoint");
        self.follows_ram |= ram.is_some_and(|point| written.contains(&place(point).start));
        for action in &self.profile.actions {
            self.carry_out(memory, action, &written);
        }
    }

    fn handle_power_cycle(&mut self) {
        self.follows_ram = false;
    }
}
