//! The instruments' side: lines, and the protocols spoken on them.

pub mod line;
pub mod logoprint;
pub mod modbus;
mod model;
pub mod scan;

pub use model::{DeviceSettings, Model, Password};

/// The load that these devices will put on their line.
pub fn forecast<'a>(
    line: &line::LineSettings,
    devices: impl IntoIterator<Item = &'a DeviceSettings>,
) -> line::Forecast {
    line::Forecast::of(
        devices
            .into_iter()
            .flat_map(|device| logoprint::demands(line, device)),
    )
}
