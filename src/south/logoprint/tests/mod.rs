mod bracket;
mod changes;
mod faults;
mod polling;
mod replies;
mod storm;
mod writes;

use std::time::Duration;

use crate::south::line::rig::Rig;
use crate::tag::{Quality, Reason};

const WRITABLE: &str = r#"writable = ["chart_speed", "channel*/plot", "channel*/filter",
    "channel*/limit1", "channel*/limit2", "clock/*", "clock/set", "print_text"]"#;
const BUSY: Quality = Quality::Bad(Reason::Busy);
const OFFLINE: Quality = Quality::Bad(Reason::Offline);
const UNAVAILABLE: Quality = Quality::Bad(Reason::Unavailable);

/// One C200 named `r` on RS-232, not yet connected. `keys` end its section.
fn alone(keys: &str) -> Rig {
    let mut rig = Rig::new(&format!(
        "[[line]]\nname = \"bus\"\nport = \"/dev/ttyS9\"\nwiring = \"rs232\"\n\
         [[device]]\nname = \"r\"\nline = \"bus\"\nmodel = \"logoprint-c200\"\n{keys}"
    ));
    rig.bus.freeze();
    rig
}

/// As `alone`, with everything writable and read once.
fn connected() -> Rig {
    let mut rig = alone(WRITABLE);
    rig.run_seconds(15.0);
    rig.sent.clear();
    rig.samples();
    rig
}

/// C200s named `r1`, `r2` and so on after their addresses, whose replies don't name them.
fn bus(count: u8, keys: &str, seed: u64) -> Rig {
    let mut config = "[[line]]\nname = \"bus\"\nport = \"/dev/ttyS9\"\n".to_owned();
    for n in 1..=count {
        config += &format!(
            "[[device]]\nname = \"r{n}\"\nline = \"bus\"\nmodel = \"logoprint-c200\"\n\
             address = {n}\n{keys}\n"
        );
    }
    let mut rig = Rig::with(&config, "/".as_ref(), seed);
    rig.control("prefix off");
    rig
}

fn commands(rig: &Rig) -> Vec<String> {
    let text = |(_, bytes): &(_, Vec<u8>)| String::from_utf8_lossy(bytes).trim_end().to_owned();
    rig.sent.iter().map(text).collect()
}

fn count(rig: &Rig, command: &str) -> usize {
    commands(rig).iter().filter(|each| *each == command).count()
}

/// The commands that were no reads.
fn programmed(rig: &Rig) -> Vec<String> {
    let commands = commands(rig).into_iter();
    commands.filter(|command| !command.contains('?')).collect()
}

#[track_caller]
fn within(rig: &mut Rig, seconds: f64, done: impl FnMut(&mut Rig) -> bool) {
    let took = rig.run_until(Duration::from_secs_f64(seconds), done);
    assert!(took.is_some(), "after {:?}", commands(rig));
}

#[track_caller]
fn shown(rig: &Rig, tag: &str) -> String {
    rig.value(tag).to_string()
}
