//! The tags that the gateway makes itself.

use std::sync::Arc;
use std::time::Duration;

use super::{Cadence, Device, Kind, Reading, Store, TagSpec, Timestamp, Value};

/// How often counters and times are sampled. States and problems are sampled when they change.
pub const PERIOD: Duration = Duration::from_secs(10);

pub const ONLINE: &str = "online";
pub const DEVICE_PROBLEM: &str = "diagnostics/problem";

fn tag(path: &str, kind: Kind, summary: &str) -> TagSpec {
    TagSpec {
        cadence: Cadence::Derived,
        ..TagSpec::new(path, kind, summary)
    }
}

fn flag(path: &str, texts: [&str; 2], summary: &str) -> TagSpec {
    TagSpec {
        bit_texts: Some(texts.map(Arc::from)),
        ..tag(path, Kind::Bool, summary)
    }
}

fn measure(path: &str, unit: &str, summary: &str) -> TagSpec {
    let mut spec = tag(path, Kind::Double, summary);
    spec.fixed.unit = Some(unit.into());
    spec
}

/// What a device and a line both have.
fn traffic(prefix: &str) -> Vec<TagSpec> {
    let count = |name, summary| tag(&format!("{prefix}{name}"), Kind::UInt32, summary);
    let gauge = |name, unit, summary| measure(&format!("{prefix}{name}"), unit, summary);
    let problem = format!("{prefix}problem");
    vec![
        tag(
            &problem,
            Kind::Text,
            "What is wrong; empty when all is well",
        ),
        count("requests", "Requests sent"),
        count("timeouts", "Requests that got no reply"),
        count("checksum_errors", "Replies that came damaged"),
        count("stray_frames", "Whole frames that were late or not ours"),
        count("noise", "Bytes that belonged to no frame"),
        gauge("reply_time", "ms", "Mean wait for a reply to start"),
        gauge("cycle_time", "ms", "Mean time between two reads of a value"),
        gauge("load", "%", "Share of the line's time in use"),
    ]
}

/// What every instrument has beside its model's tags.
pub fn device_tags() -> Vec<TagSpec> {
    let online = flag(ONLINE, ["offline", "online"], "The instrument answers");
    [vec![online], traffic("diagnostics/")].concat()
}

/// The tags of `_line/<name>`.
pub fn line_tags() -> Vec<TagSpec> {
    let own = vec![
        flag("connected", ["closed", "open"], "The port is open"),
        flag("echo", ["no echo", "echo"], "The adapter echoes requests"),
        flag("overloaded", ["no", "yes"], "More is asked than it carries"),
        measure("shortest_cycle", "ms", "Time to read every value once"),
    ];
    [own, traffic("")].concat()
}

/// The tags of `_gateway`.
pub fn gateway_tags<'a>(brokers: impl IntoIterator<Item = &'a str>) -> Vec<TagSpec> {
    let count = |path: &str, summary| tag(path, Kind::UInt32, summary);
    let text = |path: &str, summary| tag(path, Kind::Text, summary);
    let mut tags = vec![
        text("version", "The gateway's version"),
        text("started", "When the gateway started"),
        text("configuration/problem", "What the last reload left undone"),
        count("devices_offline", "Instruments that don't answer"),
        measure("journal/size", "MB", "The journal's size on disk"),
        count("journal/dropped", "Samples lost before a broker got them"),
        text("journal/problem", "What is wrong with the journal"),
    ];
    for broker in brokers {
        let path = |name| format!("mqtt/{broker}/{name}");
        tags.extend([
            flag(
                &path("connected"),
                ["away", "connected"],
                "Broker connected",
            ),
            count(&path("backlog"), "Samples that the broker has yet to get"),
            text(&path("problem"), "What is wrong with the connection"),
        ]);
    }
    tags
}

/// Counters wrap at 2^32, as their type does.
pub fn counter(count: u64) -> Reading {
    Reading::good(Value::Int(i64::from(count as u32)))
}

pub fn bit(state: bool) -> Reading {
    Reading::good(Value::Bool(state))
}

pub fn text(text: &str) -> Reading {
    Reading::good(Value::text(text))
}

/// Rounded to a tenth, so that jitter makes no samples.
pub fn gauge(number: f64) -> Reading {
    Reading::good(Value::Double((number * 10.0).round() / 10.0))
}

/// Updates tags by path, passing over any that the configuration has switched off.
pub fn publish<P: AsRef<str>>(
    store: &Store,
    device: &Arc<Device>,
    time: Timestamp,
    readings: impl IntoIterator<Item = (P, Reading)>,
) {
    let readings: Vec<_> = readings
        .into_iter()
        .filter_map(|(path, reading)| Some((device.tags.index_of(path.as_ref())?, reading)))
        .collect();
    store.update(device, time, readings);
}
