//! The certificate for HTTPS: the site's, or one that the gateway makes once and keeps.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::Context as _;
use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, date_time_ymd};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

use super::Context;
use crate::config::{KeyPair, Web};
use crate::files;

pub(super) fn acceptor(config: &Web, context: &Context) -> anyhow::Result<TlsAcceptor> {
    let server = match &config.key_pair {
        Some(pair) => load(pair)?,
        None => own(config, context)?,
    };
    Ok(Arc::new(server).into())
}

fn load(pair: &KeyPair) -> anyhow::Result<ServerConfig> {
    let read =
        |path: &Path| fs::read(path).with_context(|| format!("cannot read {}", path.display()));
    from_pem(&read(&pair.cert_file)?, &read(&pair.key_file)?).with_context(|| {
        let (cert, key) = (pair.cert_file.display(), pair.key_file.display());
        format!("the web page cannot use {cert} with {key}")
    })
}

fn from_pem(cert: &[u8], key: &[u8]) -> anyhow::Result<ServerConfig> {
    let chain: Vec<_> = CertificateDer::pem_slice_iter(cert).flatten().collect();
    anyhow::ensure!(!chain.is_empty(), "there is no certificate in PEM form");
    let key = PrivateKeyDer::from_pem_slice(key).ok();
    let key = key.context("there is no private key in PEM form without a passphrase")?;
    crate::tls::server()
        .with_no_client_auth()
        .with_single_cert(chain, key)
        .context("the key is not the certificate's, or not RSA, ECDSA or Ed25519")
}

fn own(config: &Web, context: &Context) -> anyhow::Result<ServerConfig> {
    let folder = context.state_dir.join("web");
    let pair = KeyPair {
        cert_file: folder.join("cert.pem"),
        key_file: folder.join("key.pem"),
    };
    if pair.cert_file.exists() {
        match load(&pair) {
            Ok(server) => return Ok(server),
            Err(error) => tracing::warn!("{error:#}; making a new certificate"),
        }
    }
    let (cert, key) = make(config, &context.name)?;
    match fs::create_dir_all(&folder).and_then(|()| keep(&pair, &cert, &key)) {
        Ok(()) => tracing::info!(
            "made the web page's certificate {}",
            pair.cert_file.display()
        ),
        Err(error) => tracing::warn!(
            "cannot keep the web page's certificate in {}, so it lasts until the next start: {error}",
            folder.display()
        ),
    }
    from_pem(cert.as_bytes(), key.as_bytes())
}

/// The certificate and its key, in PEM form.
fn make(config: &Web, gateway: &str) -> anyhow::Result<(String, String)> {
    let mut names = ["localhost", "127.0.0.1", "::1"].map(String::from).to_vec();
    let host = nix::unistd::gethostname().ok();
    let host = host.and_then(|host| host.into_string().ok());
    names.extend(host.filter(|host| host.is_ascii() && !host.is_empty()));
    if config.listen.ip().is_unspecified() {
        let interfaces = nix::ifaddrs::getifaddrs().into_iter().flatten();
        names.extend(
            interfaces.filter_map(|interface| {
                Some(interface.address?.as_sockaddr_in()?.ip().to_string())
            }),
        );
    } else {
        names.push(config.listen.ip().to_string());
    }
    names.sort();
    names.dedup();

    let mut params = CertificateParams::new(names)?;
    let subject = format!("jumo-gateway {gateway}");
    params.distinguished_name.push(DnType::CommonName, subject);
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    // Fixed dates, since the clock may not be set yet at the first start.
    params.not_before = date_time_ymd(2025, 1, 1);
    params.not_after = date_time_ymd(2099, 12, 31);
    let key = rcgen::KeyPair::generate()?;
    Ok((params.self_signed(&key)?.pem(), key.serialize_pem()))
}

/// The certificate comes last, so that it is never there without its key.
fn keep(pair: &KeyPair, cert: &str, key: &str) -> io::Result<()> {
    fs::remove_file(&pair.key_file).ok();
    let mut options = File::options();
    let mut file = options
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(&pair.key_file)?;
    file.write_all(key.as_bytes())?;
    file.sync_all()?;
    files::replace(&pair.cert_file, cert.as_bytes())
}
