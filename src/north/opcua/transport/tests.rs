use std::time::Instant;

use opcua::core::RequestMessage;
use opcua::core::comms::security_header::AsymmetricSecurityHeader;
use opcua::core::comms::tcp_types::HelloMessage;
use opcua::types::{
    ByteString, CallMethodRequest, CallRequest, CreateMonitoredItemsRequest, DataValue,
    EventFilter, ExtensionObject, MonitoredItemCreateRequest, MonitoringParameters, NodeId,
    OpenSecureChannelRequest, ReadValueId, RequestHeader, SecurityTokenRequestType,
    SimpleAttributeOperand, SimpleBinaryEncodable, Variant, WriteRequest, WriteValue,
};
use proptest::prelude::*;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use super::channel::{Channel, Opening};
use super::*;
use crate::north::opcua::endpoints;
use crate::north::opcua::tests::{Rig, identity};

fn bytes_of(request: impl Into<RequestMessage>) -> Vec<u8> {
    codec::encode(&request.into(), usize::MAX).unwrap()
}

fn write_of(value: Variant) -> Vec<u8> {
    bytes_of(WriteRequest {
        request_header: RequestHeader {
            request_handle: 77,
            ..RequestHeader::dummy()
        },
        nodes_to_write: Some(vec![WriteValue {
            value: DataValue::value_only(value),
            ..Default::default()
        }]),
    })
}

fn monitoring(items: usize, filter: ExtensionObject) -> Vec<u8> {
    let item = MonitoredItemCreateRequest {
        item_to_monitor: ReadValueId::new_value(NodeId::new(2, "kiln1/channel1/value")),
        requested_parameters: MonitoringParameters {
            filter,
            ..Default::default()
        },
        ..Default::default()
    };
    bytes_of(CreateMonitoredItemsRequest {
        items_to_create: Some(vec![item; items]),
        ..Default::default()
    })
}

#[test]
fn endless_nesting_is_refused_and_the_largest_real_request_is_not() {
    // A variant that holds a data value that holds a variant; diagnostics within diagnostics.
    for (opening, level) in [(&[][..], &[23, 1][..]), (&[25], &[0x40])] {
        let mut body = write_of(Variant::Boolean(true));
        body.truncate(body.len() - 2);
        body.extend([opening, &level.repeat(250_000), &[0]].concat());
        assert_eq!(
            codec::decode(&body).err(),
            Some((77, StatusCode::BadDecodingError))
        );
    }
    let deadband = ExtensionObject::from_message(opcua::types::DataChangeFilter::default());
    assert!(codec::decode(&monitoring(limits::OPERATIONS, deadband)).is_ok());
}

fn greeted() -> Channel {
    let hello = HelloMessage::new("opc.tcp://gate", 8_192, 8_192, 0, 0).encode_to_vec();
    Channel::greet(7, &hello).unwrap().0
}

fn chunk(kind: &[u8], security: &[u8], sequence: u32, body: &[u8]) -> Vec<u8> {
    let [channel, sequence, request] = [7, sequence, 1].map(u32::to_le_bytes);
    let mut chunk = [kind, &[0; 4], &channel, security, &sequence, &request, body].concat();
    let size = chunk.len();
    seal::set_size(&mut chunk, size);
    chunk
}

fn opening(
    policy: SecurityPolicy,
    request_type: SecurityTokenRequestType,
    sequence: u32,
) -> Vec<u8> {
    let (server, client) = (identity(0), identity(1));
    let claims = AsymmetricSecurityHeader {
        security_policy_uri: policy.to_uri().into(),
        // With an issuer behind it, as some clients send it.
        sender_certificate: [&*client.certificate.der, &server.certificate.der]
            .concat()
            .into(),
        receiver_certificate_thumbprint: ByteString::from(&server.certificate.thumbprint),
    };
    let body = bytes_of(OpenSecureChannelRequest {
        request_type,
        security_mode: endpoints::mode(policy),
        client_nonce: vec![1; 32].into(),
        requested_lifetime: 60_000,
        ..Default::default()
    });
    let claims = claims.encode_to_vec();
    let plain = chunk(b"OPNF", &claims, sequence, &body);
    match policy {
        SecurityPolicy::None => plain,
        _ => seal::asymmetric(
            policy,
            (&client.key, &server.certificate.key),
            plain,
            12 + claims.len(),
        )
        .unwrap(),
    }
}

fn open(channel: &mut Channel, chunk: &[u8]) -> Result<Vec<u8>, StatusCode> {
    let opened = Opening::parse(chunk)
        .and_then(|claims| channel.open(chunk, claims, &identity(0), Instant::now()));
    opened.map_err(|fault| fault.0)
}

#[test]
fn a_secure_channel_takes_nothing_forged_or_weaker() {
    use SecurityTokenRequestType::{Issue, Renew};
    let policy = SecurityPolicy::Basic256Sha256;
    let sound = opening(policy, Issue, 1);
    let mut flipped = sound.clone();
    flipped[8] ^= 1;
    for forged in [
        &flipped,
        &sound[..sound.len() - 1],
        &sound[..sound.len() - 256],
    ] {
        assert_eq!(
            open(&mut greeted(), forged),
            Err(StatusCode::BadSecurityChecksFailed)
        );
    }
    let old = opening(SecurityPolicy::Basic128Rsa15, Issue, 1);
    assert_eq!(
        open(&mut greeted(), &old),
        Err(StatusCode::BadSecurityPolicyRejected)
    );

    let mut channel = greeted();
    open(&mut channel, &sound).unwrap();
    for length in 0..70 {
        let clear = chunk(b"MSGF", &1u32.to_le_bytes(), 2, &vec![0; length]);
        assert!(
            channel.receive(&clear, 1_000).is_err()
                && channel.receive(&clear[..length.min(20)], 1_000).is_err()
        );
    }
    let downgrade = opening(SecurityPolicy::None, Renew, 2);
    assert_eq!(
        open(&mut channel, &downgrade),
        Err(StatusCode::BadSecurityChecksFailed)
    );
    assert!(open(&mut channel, &opening(policy, Renew, 2)).is_ok());
}

#[test]
fn chunks_join_in_sequence_within_a_limit_and_across_a_renewal() {
    use SecurityTokenRequestType::{Issue, Renew};
    let mut channel = greeted();
    open(
        &mut channel,
        &opening(SecurityPolicy::None, Issue, u32::MAX - 2),
    )
    .unwrap();
    open(
        &mut channel,
        &opening(SecurityPolicy::None, Renew, u32::MAX - 1),
    )
    .unwrap();
    assert_eq!(channel.send(1, b"x", Instant::now()).unwrap()[12], 1);
    let mut take = |kind: &[u8], token: u32, sequence, body: &[u8]| {
        let taken = channel.receive(&chunk(kind, &token.to_le_bytes(), sequence, body), 4);
        taken.map_err(|fault| fault.0)
    };
    assert_eq!(take(b"MSGC", 1, u32::MAX, b"ab"), Ok(None));
    assert_eq!(take(b"MSGF", 2, 5, b"cd"), Ok(Some((1, b"abcd".into()))));
    assert_eq!(
        take(b"MSGF", 1, 6, b""),
        Err(StatusCode::BadTcpSecureChannelUnknown)
    );
    assert_eq!(
        take(b"MSGF", 2, 5, b""),
        Err(StatusCode::BadSequenceNumberInvalid)
    );
    assert_eq!(
        take(b"MSGF", 2, 6, b"large"),
        Err(StatusCode::BadRequestTooLarge)
    );
    assert_eq!(channel.send(1, b"x", Instant::now()).unwrap()[12], 2);
    assert!(!channel.has_lapsed(Instant::now()));
    assert!(channel.has_lapsed(Instant::now() + Duration::from_secs(86)));
}

#[test]
fn a_flood_from_one_address_pushes_out_its_own_oldest_connection() {
    let seat = |(channel, (host, has_session))| {
        Arc::new(Seat {
            channel,
            address: IpAddr::from([10, 0, 0, host]),
            has_session: AtomicBool::new(has_session),
            leave: CancellationToken::new(),
        })
    };
    let seats = [(1, false), (2, true), (2, false), (2, false)];
    let seats = Vec::from_iter((0..).zip(seats).map(seat));
    assert_eq!(least_deserving(&seats).unwrap().channel, 2);
    assert!(least_deserving(&seats[1..2]).is_none());
}

#[tokio::test]
async fn a_chunk_of_impossible_size_ends_the_connection_with_an_error() {
    use tokio::io::AsyncWriteExt;
    let (rig, stopping) = (Rig::new(), CancellationToken::new());
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let serving = tokio::spawn(serve(listener, rig.shared.clone(), stopping.clone()));
    for size in [0, u32::MAX] {
        let (mut socket, mut reply) = (TcpStream::connect(address).await.unwrap(), Vec::new());
        socket
            .write_all(&[*b"HELF", size.to_le_bytes()].concat())
            .await
            .unwrap();
        socket.read_to_end(&mut reply).await.unwrap();
        assert_eq!(
            reply[8..12],
            StatusCode::BadTcpMessageTooLarge.bits().to_le_bytes()
        );
    }
    stopping.cancel();
    serving.await.unwrap();
}

proptest! {
    #![proptest_config(crate::testing::proptest_config())]

    #[test]
    fn a_sealed_chunk_opens_only_whole(body in prop::collection::vec(any::<u8>(), 0..80), at: prop::sample::Index) {
        let policy = SecurityPolicy::Aes256Sha256RsaPss;
        let keys = policy.make_secure_channel_keys(&[1; 32], &[2; 32]);
        let plain = chunk(b"MSGF", &[0; 4], 1, &body);
        let mut sealed = seal::symmetric(policy, &keys, plain.clone(), 16).unwrap();
        prop_assert!(sealed.len() <= plain.len() + seal::overhead(policy));
        prop_assert_eq!(seal::open_symmetric(policy, &keys, &sealed, 16), Some(plain[16..].to_vec()));
        prop_assert_eq!(seal::open_symmetric(policy, &keys, &sealed[..at.index(sealed.len())], 16), None);
        *at.get_mut(&mut sealed) ^= 1;
        prop_assert_eq!(seal::open_symmetric(policy, &keys, &sealed, 16), None);
    }

    #[test]
    fn damaged_requests_are_decoded_or_refused(damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..6)) {
        let filter = EventFilter {
            select_clauses: Some(vec![SimpleAttributeOperand::new_value(NodeId::new(0, 2041), "Time")]),
            ..Default::default()
        };
        let call = CallRequest {
            methods_to_call: Some(vec![CallMethodRequest {
                input_arguments: Some(vec![opcua::types::DateTime::now().into(), vec![1, 2].into()]),
                ..Default::default()
            }]),
            ..Default::default()
        };
        for mut body in [write_of("text".into()), monitoring(2, ExtensionObject::from_message(filter)), bytes_of(call)] {
            prop_assert!(codec::decode(&body).is_ok());
            damage.iter().for_each(|(at, byte)| *at.get_mut(&mut body) = *byte);
            prop_assert!(codec::decode(&body).err().is_none_or(|(_, status)| status.is_bad()));
        }
    }
}
