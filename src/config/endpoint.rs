//! Network addresses.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use crate::source::Item;

pub struct Endpoint {
    /// In lower case; an IPv6 address has no brackets.
    pub host: String,
    pub port: u16,
}

impl Endpoint {
    /// Reads the part of a URL after its scheme.
    pub fn read(item: Item, text: &str, default_port: Option<u16>) -> Option<Self> {
        let text = text.strip_suffix('/').unwrap_or(text);
        if text.contains('@') {
            let help = "a broker's go into `username` and `password_file`";
            return item.must_be("without a user name or password", help);
        }
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !text.ends_with(']') => (host, port.parse().ok()),
            _ => (text, default_port),
        };
        let inner = host
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'));
        let is_valid = inner.map_or(is_host_name(host), |inner| {
            inner.parse::<Ipv6Addr>().is_ok()
        });
        match port {
            Some(port @ 1..) if is_valid => Some(Self {
                host: inner.unwrap_or(host).to_ascii_lowercase(),
                port,
            }),
            _ => item.must_be(
                "a scheme, a host and a port from 1 to 65535",
                "after :// comes a host and port such as 192.168.1.20:4001, and no path",
            ),
        }
    }

    pub fn is_loopback(&self) -> bool {
        self.host == "localhost" || self.host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    }
}

impl std::fmt::Display for Endpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.host.contains(':') {
            true => write!(f, "[{}]:{}", self.host, self.port),
            false => write!(f, "{}:{}", self.host, self.port),
        }
    }
}

pub fn is_host_name(host: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || ".-_".contains(c);
    !host.is_empty() && host.chars().all(is_allowed)
}

pub fn listen(item: Item, usual_port: u16) -> Option<SocketAddr> {
    let text = item
        .as_text()
        .unwrap_or_default()
        .trim()
        .to_ascii_lowercase();
    text.replace("localhost:", "127.0.0.1:").parse().ok().or_else(|| {
        let help = format!(
            "write \"127.0.0.1:{usual_port}\" for this machine alone, or \"0.0.0.0:{usual_port}\" for every network"
        );
        item.must_be("an IP address and a port", &help)
    })
}
