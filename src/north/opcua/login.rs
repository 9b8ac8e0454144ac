//! Creating, activating and closing sessions, and checking each request against its session.

use std::sync::Arc;
use std::time::{Duration, Instant};

use opcua::crypto::{SecurityPolicy, create_signature_data, random};
use opcua::types::{
    ActivateSessionRequest, ActivateSessionResponse, AnonymousIdentityToken, ByteString,
    CloseSessionRequest, CloseSessionResponse, CreateSessionRequest, CreateSessionResponse,
    ExtensionObject, NodeId, RequestHeader, SignatureData, StatusCode, UserNameIdentityToken,
};

use super::certificate::Certificate;
use super::services::{Served, good};
use super::sessions::{Bookmarks, Session, SessionId, Who};
use super::transport::{Peer, decrypt_rsa};
use super::{Shared, endpoints, limits};
use crate::config::{Anonymous, Role};
use crate::north::users::{Login, Refusal};

const NONCE_BYTES: usize = 32;

/// The session behind a request, with its rights as they are now.
#[derive(Clone)]
pub struct Visitor {
    pub session: SessionId,
    pub who: Who,
    pub may_write: bool,
    pub max_response_bytes: usize,
    pub bookmarks: Arc<Bookmarks>,
}

pub fn check(shared: &Shared, peer: &Peer, header: &RequestHeader) -> Result<Visitor, StatusCode> {
    let mut state = shared.state.lock();
    let session = state.sessions.get(&header.authentication_token)?;
    if session.channel != Some(peer.channel) {
        return Err(StatusCode::BadSecureChannelIdInvalid);
    }
    let who = session
        .who
        .clone()
        .ok_or(StatusCode::BadSessionNotActivated)?;
    let may_write = match &session.login {
        None => Some(shared.config.anonymous == Anonymous::Write),
        Some(login) => shared
            .context
            .users
            .role_of(login)
            .map(|role| role == Role::Operator),
    };
    let Some(may_write) = may_write else {
        // A reload has removed the user, or changed the password.
        let id = session.id;
        state.close_sessions(true, |each| each.id == id);
        return Err(StatusCode::BadSessionIdInvalid);
    };
    session.last_request = Instant::now();
    Ok(Visitor {
        session: session.id,
        max_response_bytes: session.max_response_bytes,
        bookmarks: session.bookmarks.clone(),
        who,
        may_write,
    })
}

pub async fn create(shared: &Arc<Shared>, peer: &Peer, request: CreateSessionRequest) -> Served {
    let url = endpoints::url_for(request.endpoint_url.as_ref(), peer.local);
    let server_signature = match &peer.certificate {
        Some(client) => prove_ourselves(shared, peer.policy, client, &request).await?,
        None if shared.config.allow_insecure => SignatureData::null(),
        None => {
            shared.notices.warn(format!(
                "refused an OPC UA session without security from {}; choose SignAndEncrypt in \
                 the client, or set allow_insecure",
                peer.address
            ));
            return Err(StatusCode::BadSecurityPolicyRejected);
        }
    };
    let ours = &shared.identity.certificate;
    if let Some(host) = endpoints::host(&url).filter(|host| !ours.holds(host))
        && peer.certificate.is_some()
    {
        shared.notices.warn(format!(
            "an OPC UA client came by the name {host}, which the server's certificate does not \
             hold; stricter clients will refuse that. See `hostnames` in [opcua]"
        ));
    }
    let (shortest, longest) = limits::SESSION_TIMEOUT_MS.into_inner();
    let timeout_ms = match request.requested_session_timeout {
        asked if asked > 0.0 => asked.clamp(shortest, longest),
        _ => longest,
    };
    let nonce = random::byte_string(NONCE_BYTES);
    let mut state = shared.state.lock();
    let id = state.sessions.next_id();
    let token = state.add_session(Session {
        id,
        channel: Some(peer.channel),
        certificate: peer.certificate.as_ref().map(|client| client.id()),
        nonce: nonce.clone(),
        who: None,
        login: None,
        timeout: Duration::from_millis(timeout_ms as u64),
        last_request: Instant::now(),
        max_response_bytes: match request.max_response_message_size {
            0 => usize::MAX,
            most => most as usize,
        },
        bookmarks: Arc::default(),
    });
    drop(state);
    let authentication_token = token.inspect_err(|_| {
        let message = format!("refused an OPC UA session: {} are open", limits::SESSIONS);
        shared.notices.warn(message);
    })?;
    let response = CreateSessionResponse {
        response_header: good(&request.request_header),
        session_id: NodeId::new(1, id),
        authentication_token,
        revised_session_timeout: timeout_ms,
        server_nonce: nonce,
        server_certificate: ByteString::from(&ours.der),
        server_endpoints: Some(endpoints::all(shared, &url)),
        server_software_certificates: Some(Vec::new()),
        server_signature,
        max_request_message_size: limits::REQUEST_BYTES as u32,
    };
    Ok(response.into())
}

async fn prove_ourselves(
    shared: &Arc<Shared>,
    policy: SecurityPolicy,
    client: &Certificate,
    request: &CreateSessionRequest,
) -> Result<SignatureData, StatusCode> {
    if !request.client_certificate.as_ref().starts_with(&client.der) {
        return Err(StatusCode::BadSecurityChecksFailed);
    }
    if request.client_nonce.as_ref().len() < NONCE_BYTES {
        return Err(StatusCode::BadNonceInvalid);
    }
    let (leaf, nonce) = (ByteString::from(&client.der), request.client_nonce.clone());
    let signer = shared.clone();
    let sign = move || create_signature_data(&signer.identity.key, policy, &leaf, &nonce);
    Ok(shared.key_turns.run(sign).await??)
}

pub async fn activate(
    shared: &Arc<Shared>,
    peer: &Peer,
    request: ActivateSessionRequest,
) -> Served {
    let token = &request.request_header.authentication_token;
    let nonce = {
        let mut state = shared.state.lock();
        let session = state.sessions.get(token)?;
        let may_move = session.who.is_some()
            && session.certificate == peer.certificate.as_ref().map(|client| client.id());
        if session.channel != Some(peer.channel) && !may_move {
            return Err(StatusCode::BadSecureChannelIdInvalid);
        }
        session.nonce.clone()
    };
    if let Some(client) = &peer.certificate {
        let signed = [&shared.identity.certificate.der, nonce.as_ref()].concat();
        let signature = request.client_signature.signature.as_ref();
        let verified = peer
            .policy
            .asymmetric_verify_signature(&client.key, &signed, signature);
        verified.map_err(|_| StatusCode::BadApplicationSignatureInvalid)?;
    }
    let login = identify(shared, peer, &request.user_identity_token, &nonce).await?;
    let who = match &login {
        Some(login) => Who::User(login.name.as_str().into()),
        None => Who::Anonymous(peer.certificate.as_ref().map(|client| client.id())),
    };

    let mut state = shared.state.lock();
    let session = state.sessions.get(token)?;
    let moves = session.channel != Some(peer.channel);
    if session.nonce != nonce || (moves && session.who.as_ref() != Some(&who)) {
        return Err(StatusCode::BadIdentityTokenRejected);
    }
    tracing::debug!(
        "OPC UA session {} from {}: {who:?}",
        session.id,
        peer.address
    );
    let server_nonce = random::byte_string(NONCE_BYTES);
    session.nonce = server_nonce.clone();
    session.channel = Some(peer.channel);
    session.last_request = Instant::now();
    session.who = Some(who.clone());
    session.login = login;
    let id = session.id;
    state.hub.set_owner(id, &who);
    if moves {
        state
            .hub
            .cancel_requests(id, StatusCode::BadSecureChannelIdInvalid);
    }
    let response = ActivateSessionResponse {
        response_header: good(&request.request_header),
        server_nonce,
        ..Default::default()
    };
    Ok(response.into())
}

/// `None` is an anonymous client that may come in.
async fn identify(
    shared: &Arc<Shared>,
    peer: &Peer,
    token: &ExtensionObject,
    nonce: &ByteString,
) -> Result<Option<Login>, StatusCode> {
    let refuse = |status, why: &str| {
        let message = format!("refused an OPC UA login from {}: {why}", peer.address);
        shared.notices.warn(message);
        Err(status)
    };
    if token.is_null() || token.inner_is::<AnonymousIdentityToken>() {
        if shared.config.anonymous == Anonymous::None {
            return refuse(
                StatusCode::BadIdentityTokenRejected,
                "anonymous is \"none\"",
            );
        }
        return Ok(None);
    }
    let Some(login) = token.inner_as::<UserNameIdentityToken>() else {
        return refuse(StatusCode::BadIdentityTokenInvalid, "users need a password");
    };
    let password = match (login.encryption_algorithm.is_empty(), &peer.certificate) {
        (true, None) => {
            return refuse(
                StatusCode::BadIdentityTokenRejected,
                "it sent its password in clear",
            );
        }
        (true, Some(_)) => Some(login.password.as_ref().to_vec()),
        (false, _) => {
            let policy = endpoints::password_policy(peer.policy);
            let (reader, cipher) = (shared.clone(), login.password.clone());
            let decrypt = move || decrypt_rsa(policy, &reader.identity.key, cipher.as_ref());
            let plain = shared.key_turns.run(decrypt).await?;
            plain.and_then(|plain| Some(unwrap_password(&plain, nonce.as_ref())?.to_vec()))
        }
    };
    // What can't be decrypted is a wrong password like any other, so that it tells nothing.
    let password = password.and_then(|bytes| String::from_utf8(bytes).ok());
    let (users, name) = (&shared.context.users, login.user_name.as_ref());
    let attempt = users.check(name, password.as_deref().unwrap_or(""), Some(peer.address));
    match attempt.await {
        Ok(login) if password.is_some() => Ok(Some(login)),
        Err(Refusal::Busy) => Err(StatusCode::BadServerTooBusy),
        _ => Err(StatusCode::BadUserAccessDenied),
    }
}

/// A length, the password, the session's nonce and perhaps padding (Part 4, 7.41.2.2).
fn unwrap_password<'a>(plain: &'a [u8], nonce: &[u8]) -> Option<&'a [u8]> {
    let (length, rest) = plain.split_first_chunk()?;
    rest.get(..u32::from_le_bytes(*length) as usize)?
        .strip_suffix(nonce)
}

pub fn close(shared: &Shared, peer: &Peer, request: CloseSessionRequest) -> Served {
    let mut state = shared.state.lock();
    let session = state
        .sessions
        .get(&request.request_header.authentication_token)?;
    if session.channel != Some(peer.channel) {
        return Err(StatusCode::BadSecureChannelIdInvalid);
    }
    let id = session.id;
    state.close_sessions(request.delete_subscriptions, |each| each.id == id);
    let response_header = good(&request.request_header);
    Ok(CloseSessionResponse { response_header }.into())
}
