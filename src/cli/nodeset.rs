//! `nodeset`: the configured address space, for engineering a SCADA project offline.

use std::sync::Arc;

use super::{Global, print};
use crate::north::opcua::export_nodeset;
use crate::tag::{Device, Origin, Store, TagTable, diagnostics};

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_args: Args, global: &Global) -> anyhow::Result<()> {
    let config = global.load()?;
    let derived =
        |name: &str, origin, tags| Device::new(name, origin, Arc::new(TagTable::new(tags)));
    let instruments = config.devices.iter().map(|device| device.device());
    let lines = config.lines.iter().map(|line| {
        let origin = Origin::Line {
            name: line.name.as_str().into(),
            port: line.port.to_string().into(),
        };
        derived(
            &format!("_line/{}", line.name),
            origin,
            diagnostics::line_tags(),
        )
    });
    let brokers = config.mqtt.iter().map(|broker| broker.name.as_str());
    let gateway = derived(
        "_gateway",
        Origin::Gateway,
        diagnostics::gateway_tags(brokers),
    );
    let store = Store::new(1);
    store.set_devices(instruments.chain(lines).chain([gateway]).collect());
    export_nodeset(store.plant(), |text| print(text))
}
