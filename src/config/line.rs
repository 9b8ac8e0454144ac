//! `[[line]]`.

use super::endpoint::Endpoint;
use super::top::{Unique, sections};
use crate::source::{Item, Section, did_you_mean, fold};
use crate::south::line::{Format, LineSettings, Port, Wiring};

const KEYS: &[&str] = &[
    "name",
    "port",
    "baud",
    "format",
    "wiring",
    "flow_control",
    "kernel_rs485",
    "allow_broadcast",
];
const WIRINGS: [(&str, Wiring); 3] = [
    ("rs485", Wiring::Rs485),
    ("rs422", Wiring::Rs422),
    ("rs232", Wiring::Rs232),
];
const MAX_LINES: usize = 512;

pub struct Line<'a> {
    pub name: &'a str,
    pub section: Section<'a>,
    /// `None` after a mistake, so that its devices aren't blamed for it.
    pub settings: Option<LineSettings>,
}

pub fn read_all<'a>(top: &Section<'a>) -> Vec<Line<'a>> {
    let (mut names, mut ports) = (Unique::new(), Unique::new());
    let mut line = |section: Section<'a>| {
        let item = section.need("name", "\"kilns\"")?;
        item.name();
        let name = item.as_text()?.trim();
        names.claim(name, item, || format!("two lines are named `{name}`"), "")?;
        let settings = read(&section, name);
        if let Some(port) = settings.as_ref().map(|settings| &settings.port) {
            let message = || format!("two lines use the port {port}");
            let fix = "; put all devices of one cable on one line";
            ports.claim(port.to_string(), section.place("port"), message, fix);
        }
        Some(Line {
            name,
            section,
            settings,
        })
    };
    sections(top, "line", KEYS, MAX_LINES)
        .into_iter()
        .filter_map(&mut line)
        .collect()
}

fn read(section: &Section, name: &str) -> Option<LineSettings> {
    let port = section.need("port", "\"/dev/ttyUSB0\"").and_then(port);
    let baud = section.read("baud", |item| item.integer(50..=4_000_000));
    let format = section.read("format", format);
    let wiring = section.get("wiring").map(|item| item.choice(&WIRINGS));
    let flow = section.read("flow_control", |item| {
        item.choice(&[("none", false), ("rts-cts", true)])
    });
    let usual = LineSettings::new(name, port?);
    let line = LineSettings {
        baud: baud.unwrap_or(usual.baud),
        format: format.unwrap_or(usual.format),
        wiring: wiring.unwrap_or(Some(usual.wiring))?,
        rts_cts: flow.unwrap_or(usual.rts_cts),
        kernel_rs485: section.flag("kernel_rs485", false),
        allow_broadcast: section.flag("allow_broadcast", false),
        ..usual
    };
    if line.rts_cts && matches!(line.port, Port::Tcp(_) | Port::ModbusTcp(_)) {
        section.forbid(
            &["flow_control"],
            "can't be set through this kind of port",
            "set it on the serial server",
        );
    } else if line.rts_cts && line.wiring != Wiring::Rs232 {
        section.forbid(
            &["flow_control"],
            "is only for RS-232",
            "add wiring = \"rs232\"",
        );
    }
    if line.kernel_rs485 && !(matches!(line.port, Port::Serial(_)) && line.wiring == Wiring::Rs485)
    {
        section.forbid(
            &["kernel_rs485"],
            "is only for a local port wired as RS-485",
            "",
        );
    }
    Some(line)
}

fn port(item: Item) -> Option<Port> {
    let text = item.text()?;
    let Some((scheme, address)) = text.split_once("://") else {
        let last = text.rsplit_once(':').filter(|_| !text.contains('/'));
        if last.is_some_and(|(_, port)| port.parse::<u16>().is_ok()) {
            let help = "put tcp://, rfc2217:// or modbus-tcp:// before it";
            return item.refuse("a serial server's address needs a scheme", help);
        }
        let number = text.to_ascii_lowercase();
        if number
            .strip_prefix("com")
            .is_some_and(|number| number.parse::<u8>().is_ok())
        {
            return item.refuse(
                "that is a Windows port's name",
                "here a port is a path such as /dev/ttyUSB0",
            );
        }
        return item.path().map(Port::Serial);
    };
    let make = match fold(scheme).as_str() {
        "tcp" => Port::Tcp,
        "rfc2217" => Port::Rfc2217,
        "modbustcp" => Port::ModbusTcp,
        _ => {
            let help = did_you_mean(scheme, ["tcp", "rfc2217", "modbus-tcp"]);
            return item.refuse(format!("unknown kind of port `{scheme}`"), help);
        }
    };
    let default_port = (fold(scheme) == "modbustcp").then_some(502);
    Some(make(
        Endpoint::read(item, address, default_port)?.to_string(),
    ))
}

/// `8N1`, or as the instruments' menus have it: `8-1-none`.
fn format(item: Item) -> Option<Format> {
    let mut text = fold(item.text()?);
    for (word, letter) in [("none", 'n'), ("even", 'e'), ("odd", 'o')] {
        if let Some((before, after)) = text.split_once(word) {
            let mut digits = before.chars().chain(after.chars());
            text = digits
                .next()
                .into_iter()
                .chain([letter])
                .chain(digits)
                .collect();
        }
    }
    let what = "7 or 8 data bits, the parity N, E or O, and 1 or 2 stop bits";
    text.parse()
        .ok()
        .or_else(|| item.must_be(what, "write it as \"8N1\" or \"8E1\""))
}
