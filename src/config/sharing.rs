//! Whether the devices of a line can share it.

use super::line::Line;
use super::top::Unique;
use crate::source::Section;
use crate::south::line::{LineSettings, Port, Wiring};
use crate::south::{DeviceSettings, Model};

/// What an RS-485 driver is sure to carry beside the master.
const BUS_DEVICES: usize = 31;
const LOGOPRINT_BAUDS: [u32; 7] = [150, 300, 600, 1200, 2400, 4800, 9600];

pub struct Placed<'a> {
    pub section: &'a Section<'a>,
    /// An index into the lines.
    pub line: usize,
    pub settings: DeviceSettings,
}

pub fn check(lines: &[Line], devices: &[Placed]) {
    for (index, line) in lines.iter().enumerate() {
        let devices: Vec<_> = devices
            .iter()
            .filter(|device| device.line == index)
            .collect();
        if let Some(settings) = &line.settings {
            mistakes(&line.section, settings, &devices);
            warnings(&line.section, settings, &devices);
        }
    }
}

fn is_logoprint(device: &Placed) -> bool {
    matches!(device.settings.model, Model::Logoprint(_))
}

fn mistakes(section: &Section, line: &LineSettings, devices: &[&Placed]) {
    let mut addresses = Unique::new();
    for (index, device) in devices.iter().enumerate() {
        let (name, first) = (&line.name, &devices[0].settings.name);
        let at = device.section.place("line");
        if is_logoprint(device) && matches!(line.port, Port::ModbusTcp(_)) {
            let help = "use a serial server that passes bytes on: tcp:// or rfc2217://";
            at.mistake(
                "a LOGOPRINT doesn't speak Modbus, so modbus-tcp:// can't reach it",
                help,
            );
        } else if is_logoprint(device) != is_logoprint(devices[0]) {
            let help = format!("`{first}` is on `{name}`; give the LOGOPRINTs a port of their own");
            at.mistake("LOGOPRINT and Modbus devices can't share a line", help);
        } else if index > 0 && line.wiring == Wiring::Rs232 {
            let help =
                format!("`{first}` is on `{name}`; a bus has wiring = \"rs485\" or \"rs422\"");
            at.mistake("an RS-232 line has only one device", help);
        } else if let Some(address) = device.settings.address {
            let message = || format!("two devices on `{name}` have the address {address}");
            addresses.claim(address, device.section.place("address"), message, "");
        }
        if !is_logoprint(device) && line.format.data_bits != 8 {
            let help = format!(
                "`{}` speaks Modbus; use \"8N1\", \"8E1\", \"8O1\" or \"8N2\"",
                device.settings.name
            );
            section
                .place("format")
                .mistake("Modbus needs 8 data bits", help);
        }
    }
}

fn warnings(section: &Section, line: &LineSettings, devices: &[&Placed]) {
    let (name, count) = (&line.name, devices.len());
    if count == 0 {
        section
            .item
            .warn(format!("no device is on the line `{name}`"));
    }
    let is_wire = !matches!(line.port, Port::ModbusTcp(_));
    if count > BUS_DEVICES && is_wire {
        section.item.warn(format!(
            "`{name}` has {count} devices; more than {BUS_DEVICES} need a repeater"
        ));
    }
    let lacks_speed = |device: &&&Placed| match &device.settings.model {
        Model::Modbus(profile) => !profile.bauds.is_empty() && !profile.bauds.contains(&line.baud),
        Model::Logoprint(_) => !LOGOPRINT_BAUDS.contains(&line.baud),
    };
    if let Some(device) = devices.iter().find(lacks_speed) {
        let (title, baud) = (device.settings.model.title(), line.baud);
        section
            .place("baud")
            .warn(format!("the {title} has no setting for {baud} baud"));
    }
}
