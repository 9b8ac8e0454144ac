//! How a line is reached and how fast it runs.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Port {
    Serial(PathBuf),
    /// `host:port` of a serial server that passes bytes on as they are.
    Tcp(String),
    Rfc2217(String),
    ModbusTcp(String),
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Serial(path) => path.display().fmt(f),
            Self::Tcp(address) => write!(f, "tcp://{address}"),
            Self::Rfc2217(address) => write!(f, "rfc2217://{address}"),
            Self::ModbusTcp(address) => write!(f, "modbus-tcp://{address}"),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Parity {
    None,
    Even,
    Odd,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Format {
    /// 7 or 8.
    pub data_bits: u8,
    pub parity: Parity,
    /// 1 or 2.
    pub stop_bits: u8,
}

impl Default for Format {
    fn default() -> Self {
        Self {
            data_bits: 8,
            parity: Parity::None,
            stop_bits: 1,
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parity = match self.parity {
            Parity::None => 'N',
            Parity::Even => 'E',
            Parity::Odd => 'O',
        };
        write!(f, "{}{parity}{}", self.data_bits, self.stop_bits)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Wiring {
    Rs232,
    Rs422,
    Rs485,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LineSettings {
    pub name: String,
    pub port: Port,
    /// Not 0.
    pub baud: u32,
    pub format: Format,
    pub wiring: Wiring,
    pub rts_cts: bool,
    /// The kernel switches the RS-485 driver with RTS.
    pub kernel_rs485: bool,
    pub allow_broadcast: bool,
}

impl LineSettings {
    /// With every default: 9600 baud, 8N1, RS-485.
    pub fn new(name: &str, port: Port) -> Self {
        Self {
            name: name.to_owned(),
            port,
            baud: 9600,
            format: Format::default(),
            wiring: Wiring::Rs485,
            rts_cts: false,
            kernel_rs485: false,
            allow_broadcast: false,
        }
    }

    /// The time of so many characters on the wire, with the start bit that the manuals leave out.
    pub fn wire_time(&self, characters: usize) -> Duration {
        let format = self.format;
        let bits =
            1 + format.data_bits + u8::from(format.parity != Parity::None) + format.stop_bits;
        let nanos = characters as u64 * u64::from(bits) * 1_000_000_000 / u64::from(self.baud);
        Duration::from_nanos(nanos)
    }

    /// 3.5 characters: the shortest silence between two frames.
    pub fn frame_gap(&self) -> Duration {
        self.wire_time(7) / 2
    }
}
