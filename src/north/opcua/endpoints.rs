//! What the server says of itself before there is a session.

use std::net::{IpAddr, SocketAddr};

use opcua::crypto::SecurityPolicy;
use opcua::types::{
    ApplicationDescription, ApplicationType, ByteString, EndpointDescription, MessageSecurityMode,
    UAString, UserTokenPolicy, UserTokenType, profiles,
};

use super::Shared;
use super::space::PRODUCT_URI;
use crate::config::Anonymous;

/// The strongest first.
pub const POLICIES: [SecurityPolicy; 3] = [
    SecurityPolicy::Aes256Sha256RsaPss,
    SecurityPolicy::Aes128Sha256RsaOaep,
    SecurityPolicy::Basic256Sha256,
];

pub fn mode(policy: SecurityPolicy) -> MessageSecurityMode {
    match policy {
        SecurityPolicy::None => MessageSecurityMode::None,
        _ => MessageSecurityMode::SignAndEncrypt,
    }
}

/// How a password is encrypted on a channel with this policy.
pub fn password_policy(channel: SecurityPolicy) -> SecurityPolicy {
    match channel {
        SecurityPolicy::None => SecurityPolicy::Basic256Sha256,
        secure => secure,
    }
}

/// The host of a URL that a client can connect to.
pub fn host(url: &str) -> Option<&str> {
    let is_plain = url.len() <= 512 && url.chars().all(|c| c.is_ascii_graphic());
    let (scheme, rest) = url.split_once("://")?;
    let authority = rest.split('/').next()?;
    let host = match authority.strip_prefix('[') {
        Some(bracketed) => bracketed.split_once(']')?.0,
        None => authority.split(':').next()?,
    };
    let is_nowhere = host.is_empty() || host.parse().is_ok_and(|ip: IpAddr| ip.is_unspecified());
    let has_login = authority.contains('@');
    (is_plain && scheme.eq_ignore_ascii_case("opc.tcp") && !is_nowhere && !has_login)
        .then_some(host)
}

/// The URL by which the client came, which is the one that is known to work for it, through any
/// alias or forwarded port.
pub fn url_for(claimed: &str, local: SocketAddr) -> String {
    let local = SocketAddr::new(local.ip().to_canonical(), local.port());
    host(claimed).map_or_else(|| format!("opc.tcp://{local}"), |_| claimed.to_owned())
}

pub fn application(shared: &Shared, url: &str) -> ApplicationDescription {
    ApplicationDescription {
        application_uri: shared.identity.application_uri.as_str().into(),
        product_uri: PRODUCT_URI.into(),
        application_name: format!("jumo-gateway {}", shared.context.name).into(),
        application_type: ApplicationType::Server,
        gateway_server_uri: UAString::null(),
        discovery_profile_uri: UAString::null(),
        discovery_urls: Some(vec![url.into()]),
    }
}

pub fn all(shared: &Shared, url: &str) -> Vec<EndpointDescription> {
    let insecure = shared.config.allow_insecure.then_some(SecurityPolicy::None);
    let describe = |(policy, security_level): (SecurityPolicy, u8)| {
        let encryption = password_policy(policy);
        let mut tokens = vec![UserTokenPolicy {
            // An id means one policy on all of a server's endpoints.
            policy_id: format!("password-{}", encryption.to_str()).into(),
            token_type: UserTokenType::UserName,
            security_policy_uri: encryption.to_uri().into(),
            ..Default::default()
        }];
        if shared.config.anonymous != Anonymous::None {
            let anonymous = UserTokenPolicy {
                policy_id: "anonymous".into(),
                token_type: UserTokenType::Anonymous,
                ..Default::default()
            };
            tokens.insert(0, anonymous);
        }
        EndpointDescription {
            endpoint_url: url.into(),
            server: application(shared, url),
            server_certificate: ByteString::from(&shared.identity.certificate.der),
            security_mode: mode(policy),
            security_policy_uri: policy.to_uri().into(),
            user_identity_tokens: Some(tokens),
            transport_profile_uri: profiles::TRANSPORT_PROFILE_URI_BINARY.into(),
            security_level,
        }
    };
    let policies = POLICIES.into_iter().chain(insecure);
    policies.zip([3, 2, 1, 0]).map(describe).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_is_told_the_url_by_which_it_came() {
        let local = "[::ffff:10.0.0.5]:4840".parse().unwrap();
        for url in ["opc.tcp://alias:14840", "opc.tcp://[fd00::1]:4840/ua"] {
            assert_eq!(url_for(url, local), url);
        }
        for url in ["opc.tcp://0.0.0.0:4840", "opc.tcp://[::]:1", "", "x://y"] {
            assert_eq!(url_for(url, local), "opc.tcp://10.0.0.5:4840");
        }
    }
}
