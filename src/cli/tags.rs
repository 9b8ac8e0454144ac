//! `tags`: every tag of the configuration, for people and for spreadsheets.

use std::sync::Arc;
use std::time::Duration;

use super::control::text;
use crate::config::{Config, MqttFormat, SHEET_COLUMNS};
use crate::source::{duration_text, sheet};
use crate::tag::{Cadence, TagSpec, TagTable, diagnostics};

#[derive(clap::Args)]
pub struct Args {
    /// Print a spreadsheet, which can be edited and named as a device's `tags_csv`
    #[arg(long)]
    csv: bool,
}

/// An instrument, a line or the gateway.
struct Owner {
    name: String,
    tags: Arc<TagTable>,
    disabled: Vec<TagSpec>,
}

pub fn run(args: Args, global: &super::Global) -> anyhow::Result<()> {
    let config = global.load()?;
    match args.csv {
        true => super::print(spreadsheet(&config)?),
        false => super::print(list(&config)),
    }
}

fn owners(config: &Config) -> Vec<Owner> {
    let derived = |name, tags| Owner {
        name,
        tags: Arc::new(TagTable::new(tags)),
        disabled: Vec::new(),
    };
    let devices = config.devices.iter().map(|device| {
        let mut disabled = [device.model.tags(), diagnostics::device_tags()].concat();
        disabled.retain(|spec| device.tags.index_of(&spec.path).is_none());
        Owner {
            name: device.name.clone(),
            tags: device.tags.clone(),
            disabled,
        }
    });
    let lines = config.lines.iter();
    let lines = lines.map(|line| derived(format!("_line/{}", line.name), diagnostics::line_tags()));
    let brokers = config.mqtt.iter().map(|broker| broker.name.as_str());
    let gateway = derived("_gateway".into(), diagnostics::gateway_tags(brokers));
    devices.chain(lines).chain([gateway]).collect()
}

/// On the first broker, or as a broker with every default would have it. An action has no
/// samples, so its topic is the one that it is written to.
fn topic(config: &Config, device: &str, spec: &TagSpec) -> String {
    let (gateway, path) = (&config.name, &spec.path);
    let broker = config.mqtt.first();
    let prefix = broker.map_or_else(|| format!("jumo/{gateway}"), |broker| broker.prefix.clone());
    match (
        broker.map(|broker| (broker.format, &broker.group)),
        spec.is_action(),
    ) {
        (Some((MqttFormat::Sparkplug, group)), _) if device.starts_with('_') => {
            format!("spBv1.0/{group}/NDATA/{gateway}")
        }
        (Some((MqttFormat::Sparkplug, group)), is_action) => {
            let kind = if is_action { "DCMD" } else { "DDATA" };
            format!("spBv1.0/{group}/{kind}/{gateway}/{device}")
        }
        (_, true) => format!("{prefix}/set/{device}/{path}"),
        (Some((MqttFormat::JsonBatch, _)), _) => format!("{prefix}/devices/{device}"),
        _ => format!("{prefix}/tags/{device}/{path}"),
    }
}

fn node_id(device: &str, spec: &TagSpec) -> String {
    format!("ns=2;s={device}/{}", spec.path)
}

fn list(config: &Config) -> String {
    let row = |device: &str, spec: &TagSpec| {
        [
            format!("{device}/{}", spec.path),
            spec.kind.name().into(),
            spec.fixed.unit.as_deref().unwrap_or("-").into(),
            spec.access_name().into(),
            node_id(device, spec),
            topic(config, device, spec),
        ]
    };
    let owners = owners(config);
    let rows = owners
        .iter()
        .flat_map(|owner| owner.tags.iter().map(|spec| row(&owner.name, spec)));
    text::table(["TAG", "TYPE", "UNIT", "ACCESS", "NODEID", "TOPIC"], rows)
}

/// Lists disabled tags too: without their rows, reading the file back would enable them.
fn spreadsheet(config: &Config) -> anyhow::Result<Vec<u8>> {
    let header = [
        &[SHEET_COLUMNS.name],
        SHEET_COLUMNS.keys,
        SHEET_COLUMNS.ignored,
    ]
    .concat();
    // Without the byte-order mark, Excel takes UTF-8 for the local code page.
    let mut out = csv::WriterBuilder::new()
        .terminator(csv::Terminator::CRLF)
        .from_writer("\u{FEFF}".as_bytes().to_vec());
    out.write_record(&header)?;
    for owner in owners(config) {
        let has_heartbeats = owner.tags.iter().any(|spec| spec.heartbeat.is_some());
        let enabled = owner.tags.iter().map(|spec| (spec, true));
        for (spec, is_enabled) in enabled.chain(owner.disabled.iter().map(|spec| (spec, false))) {
            // An empty cell would take on the device's heartbeat.
            let none =
                (has_heartbeats && spec.cadence == Cadence::Process).then_some(Duration::ZERO);
            let cell = |column: &str| match column {
                "tag" => Some(format!("{}/{}", owner.name, spec.path)),
                "label" => spec.fixed.label.as_deref().map(str::to_owned),
                "unit" => spec.fixed.unit.as_deref().map(str::to_owned),
                "range" => spec
                    .fixed
                    .range
                    .map(|range| format!("[{}, {}]", range.low, range.high)),
                "deadband" => (spec.deadband != 0.0).then(|| spec.deadband.to_string()),
                "poll" => spec.poll.map(duration_text),
                "heartbeat" => spec.heartbeat.or(none).map(duration_text),
                "invert" => spec.invert.then(|| "true".into()),
                "enabled" => Some(is_enabled.to_string()),
                "type" => Some(spec.kind.name().into()),
                "access" => Some(spec.access_name().into()),
                "summary" => Some(spec.summary.to_string()),
                "node_id" => is_enabled.then(|| node_id(&owner.name, spec)),
                "topic" => is_enabled.then(|| topic(config, &owner.name, spec)),
                _ => None,
            };
            out.write_record(
                header
                    .iter()
                    .map(|column| sheet::guard(&cell(column).unwrap_or_default())),
            )?;
        }
    }
    Ok(out.into_inner().map_err(|error| error.into_error())?)
}
