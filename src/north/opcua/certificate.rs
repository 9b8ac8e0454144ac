//! An application's X.509 certificate, and the facts that we need from it.

use std::net::IpAddr;

use anyhow::{Context, anyhow, ensure};
use opcua::crypto::{KeySize, PublicKey, X509};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::notices::printable;
use crate::tag::Timestamp;

#[derive(Debug, Clone)]
pub struct Certificate {
    pub der: Vec<u8>,
    pub thumbprint: Vec<u8>,
    pub key: PublicKey,
    pub subject: String,
    pub application_uri: Option<String>,
    /// Host names and addresses.
    pub hosts: Vec<String>,
    pub expires: Timestamp,
}

impl Certificate {
    /// Of a chain, the first.
    pub fn from_der(chain: &[u8]) -> anyhow::Result<Self> {
        let not_one = || anyhow!("it is not an X.509 certificate");
        let (.., rest) = element(chain).ok_or_else(not_one)?;
        let der = &chain[..chain.len() - rest.len()];
        let x509 = X509::from_der(der).map_err(|_| not_one())?;
        let key = x509.public_key().ok();
        let key = key.context("its key is not RSA, or longer than 4096 bits")?;
        let bits = key.bit_length();
        ensure!(bits >= 2048, "its key has {bits} bits, and 2048 are needed");
        let (mut application_uri, mut hosts) = (None, Vec::new());
        for (tag, name) in elements(alternative_names(der).unwrap_or_default()) {
            let text = || printable(&String::from_utf8_lossy(name));
            match tag {
                DNS_NAME => hosts.push(text()),
                URI => application_uri = application_uri.or_else(|| Some(text())),
                IP_ADDRESS => hosts.extend(address(name).map(|ip| ip.to_string())),
                _ => {}
            }
        }
        let digest = ring::digest::digest(&ring::digest::SHA1_FOR_LEGACY_USE_ONLY, der);
        Ok(Self {
            der: der.to_vec(),
            thumbprint: digest.as_ref().to_vec(),
            subject: printable(&x509.subject_name()),
            expires: Timestamp(x509.not_after()?.timestamp_millis()),
            key,
            application_uri,
            hosts,
        })
    }

    /// From a file's bytes, in PEM or DER.
    pub fn from_file(bytes: &[u8]) -> anyhow::Result<Self> {
        match CertificateDer::from_pem_slice(bytes) {
            Ok(der) => Self::from_der(&der),
            Err(_) => Self::from_der(bytes),
        }
    }

    /// The thumbprint in hexadecimal.
    pub fn id(&self) -> String {
        let digits = self.thumbprint.iter().map(|byte| format!("{byte:02x}"));
        digits.collect()
    }

    pub fn holds(&self, host: &str) -> bool {
        let host = host
            .parse::<IpAddr>()
            .map_or(host.into(), |ip| ip.to_string());
        self.hosts
            .iter()
            .any(|each| each.eq_ignore_ascii_case(&host))
    }
}

const DNS_NAME: u8 = 0x82;
const URI: u8 = 0x86;
const IP_ADDRESS: u8 = 0x87;

fn address(bytes: &[u8]) -> Option<IpAddr> {
    let four = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    four.or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

/// The subjectAltName extension's list, which the library keeps to itself (RFC 5280, 4.2.1.6).
fn alternative_names(der: &[u8]) -> Option<&[u8]> {
    const EXTENSIONS: u8 = 0xA3;
    const SUBJECT_ALT_NAME: &[u8] = &[0x55, 0x1D, 0x11];
    let signed_part = element(element(der)?.1)?.1;
    let (_, extensions) = elements(signed_part).find(|(tag, _)| *tag == EXTENSIONS)?;
    let is_names = |extension| element(extension).is_some_and(|(_, id, _)| id == SUBJECT_ALT_NAME);
    let (_, extension) = elements(element(extensions)?.1).find(|(_, each)| is_names(each))?;
    let (_, value) = elements(extension).last()?;
    Some(element(value)?.1)
}

/// The first DER element's tag and content, and what follows it.
fn element(bytes: &[u8]) -> Option<(u8, &[u8], &[u8])> {
    let (&[tag, first], rest) = bytes.split_first_chunk()?;
    let (length, rest) = match first {
        0..=0x7F => (usize::from(first), rest),
        0x81..=0x83 => {
            let (digits, rest) = rest.split_at_checked(usize::from(first & 0x7F))?;
            let join = |length, digit: &u8| length << 8 | usize::from(*digit);
            (digits.iter().fold(0, join), rest)
        }
        _ => return None,
    };
    let (content, rest) = rest.split_at_checked(length)?;
    Some((tag, content, rest))
}

fn elements(mut bytes: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let (tag, content, rest) = element(bytes)?;
        bytes = rest;
        Some((tag, content))
    })
}
