use super::*;
use crate::north::opcua::limits;

#[tokio::test]
async fn by_default_there_is_no_session_without_encryption() {
    let rig = Rig::with(config::Opcua {
        allow_insecure: false,
        ..settings()
    });
    let mut client = rig.connect();
    let offered = response!(
        GetEndpoints,
        client.ask(GetEndpointsRequest::default()).await
    );
    let modes = offered
        .endpoints
        .unwrap()
        .into_iter()
        .map(|each| each.security_mode);
    assert_eq!(
        Vec::from_iter(modes),
        [MessageSecurityMode::SignAndEncrypt; 3]
    );
    assert_eq!(
        client.create_session().await,
        StatusCode::BadSecurityPolicyRejected
    );
    assert_eq!(client.standing().await, StatusCode::BadSessionIdInvalid);
}

#[tokio::test]
async fn anonymous_clients_get_what_the_configuration_says() {
    let with = |anonymous| {
        Rig::with(config::Opcua {
            anonymous,
            ..settings()
        })
    };
    let written = with(Anonymous::Read)
        .visit()
        .await
        .write("oven/loop/setpoint", 1)
        .await;
    assert_eq!(written, StatusCode::BadUserAccessDenied);
    let closed = with(Anonymous::None);
    let mut client = closed.connect();
    client.create_session().await;
    assert_eq!(
        client.activate(ExtensionObject::null()).await,
        StatusCode::BadIdentityTokenRejected
    );
    assert_eq!(client.standing().await, StatusCode::BadSessionNotActivated);
}

#[tokio::test]
async fn a_password_that_is_wrong_clear_damaged_or_replayed_is_refused() {
    let rig = Rig::new();
    let earlier = rig.log_in("shift").await;
    let mut client = rig.connect();
    client.create_session().await;
    let raw = |password: &[u8], algorithm: &str| {
        ExtensionObject::from_message(UserNameIdentityToken {
            user_name: "shift".into(),
            password: password.into(),
            encryption_algorithm: algorithm.into(),
            ..Default::default()
        })
    };
    let cases = [
        (
            client.password("shift", "wrong one"),
            StatusCode::BadUserAccessDenied,
        ),
        (
            earlier.password("shift", "right one"),
            StatusCode::BadUserAccessDenied,
        ),
        (
            raw(b"part of a block", "rsa"),
            StatusCode::BadUserAccessDenied,
        ),
        (raw(b"right one", ""), StatusCode::BadIdentityTokenRejected),
    ];
    for (token, status) in cases {
        assert_eq!(client.activate(token).await, status);
        assert_eq!(client.standing().await, StatusCode::BadSessionNotActivated);
    }
}

#[tokio::test]
async fn a_reload_changes_the_rights_of_an_open_session() {
    let rig = Rig::new();
    let mut client = rig.log_in("shift").await;
    let mut demoted = users();
    demoted[0].role = Role::Viewer;
    rig.shared.context.users.replace(&demoted);
    assert_eq!(
        client.write("oven/loop/setpoint", 1).await,
        StatusCode::BadUserAccessDenied
    );
    rig.shared.context.users.replace(&[]);
    assert_eq!(client.standing().await, StatusCode::BadSessionIdInvalid);
}

#[tokio::test]
async fn a_session_cannot_be_moved_by_another_user_or_certificate() {
    let rig = Rig::new();
    let mut owner = rig.log_in("shift").await;
    let mut other = rig.connect();
    (other.token, other.nonce) = (owner.token.clone(), owner.nonce.clone());
    assert_eq!(
        other.activate(ExtensionObject::null()).await,
        StatusCode::BadIdentityTokenRejected
    );
    other.peer.certificate = Some(Arc::new(identity(1).certificate));
    let token = other.password("shift", "right one");
    assert_eq!(
        other.activate(token).await,
        StatusCode::BadSecureChannelIdInvalid
    );
    assert_eq!(owner.standing().await, StatusCode::Good);
}

#[tokio::test]
async fn sessions_have_a_limit_that_unused_ones_do_not_count_against() {
    let rig = Rig::new();
    let mut idler = rig.connect();
    for _ in 0..2 * limits::SESSIONS {
        assert_eq!(idler.create_session().await, StatusCode::Good);
    }
    let mut clients = Vec::new();
    for _ in 0..limits::SESSIONS {
        clients.push(rig.visit().await);
    }
    assert_eq!(
        rig.connect().create_session().await,
        StatusCode::BadTooManySessions
    );
    rig.shared
        .state
        .lock()
        .disconnect(clients[0].peer.channel, false);
    rig.visit().await;
    assert_eq!(clients[1].standing().await, StatusCode::Good);
    rig.shared
        .state
        .lock()
        .expire_sessions(Instant::now() + Duration::from_secs(3_601));
    assert_eq!(clients[1].standing().await, StatusCode::BadSessionIdInvalid);
}

#[tokio::test]
async fn the_id_of_a_token_policy_means_the_same_on_every_endpoint() {
    let rig = Rig::new();
    let offered = response!(
        GetEndpoints,
        rig.connect().ask(GetEndpointsRequest::default()).await
    );
    let endpoints = offered.endpoints.unwrap().into_iter();
    let policies = Vec::from_iter(endpoints.flat_map(|each| each.user_identity_tokens.unwrap()));
    assert_eq!(policies.len(), 8);
    for one in &policies {
        assert!(
            policies
                .iter()
                .all(|other| other.policy_id != one.policy_id || other == one)
        );
    }
}

#[tokio::test]
async fn on_a_secure_channel_both_ends_prove_that_they_hold_their_keys() {
    let (rig, own) = (Rig::new(), identity(1));
    let (server, policy) = (
        &rig.shared.identity.certificate,
        SecurityPolicy::Basic256Sha256,
    );
    let mut client = rig.connect();
    client.peer.policy = policy;
    client.peer.certificate = Some(Arc::new(own.certificate.clone()));
    let create = |certificate: &[u8], nonce: &[u8]| CreateSessionRequest {
        client_certificate: certificate.into(),
        client_nonce: nonce.into(),
        ..Default::default()
    };
    let (leaf, nonce) = (&own.certificate.der[..], &[7; 32][..]);
    for (request, status) in [
        (
            create(&server.der, nonce),
            StatusCode::BadSecurityChecksFailed,
        ),
        (create(leaf, &nonce[1..]), StatusCode::BadNonceInvalid),
    ] {
        assert_eq!(client.status_of(request).await, status);
    }
    let chain = [leaf, &server.der].concat();
    let created = response!(CreateSession, client.ask(create(&chain, nonce)).await);
    let (signed, proof) = ([leaf, nonce].concat(), created.server_signature.signature);
    policy
        .asymmetric_verify_signature(&server.key, &signed, proof.as_ref())
        .unwrap();

    client.token = created.authentication_token;
    let shown = ByteString::from(&server.der);
    let sound =
        opcua::crypto::create_signature_data(&own.key, policy, &shown, &created.server_nonce);
    let sound = sound.unwrap().signature.as_ref().to_vec();
    let refused = StatusCode::BadApplicationSignatureInvalid;
    // The last is a replay: each activation has a nonce of its own.
    for (signature, status) in [
        (&[][..], refused),
        (&sound[1..], refused),
        (&[0xFF; 256], refused),
        (&[1; 4_096], refused),
        (&sound, StatusCode::Good),
        (&sound, refused),
    ] {
        let mut request = ActivateSessionRequest {
            request_header: client.header(),
            ..Default::default()
        };
        request.client_signature.signature = signature.into();
        assert_eq!(client.status_of(request).await, status);
    }
}
