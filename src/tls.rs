//! Where every TLS configuration starts.
#![expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but it builds with a C compiler alone"
)]

use rustls::{ClientConfig, ConfigBuilder, ServerConfig, WantsVerifier};

pub fn client() -> ConfigBuilder<ClientConfig, WantsVerifier> {
    ClientConfig::builder()
}

pub fn server() -> ConfigBuilder<ServerConfig, WantsVerifier> {
    ServerConfig::builder()
}
