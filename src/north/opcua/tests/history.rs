use super::*;
use crate::north::opcua::transport::codec;
use crate::tag::Reason;

#[tokio::test]
async fn history_comes_from_the_journal_and_takes_any_times() {
    let rig = Rig::new();
    let Context { store, journal, .. } = &rig.shared.context;
    store.listen(journal.clone());
    rig.reload(store.plant().devices().to_vec());
    let now = Timestamp::now().0;
    rig.set_at("oven/loop/value", Reading::good(Value::Float(1.0)), now);
    rig.set_at("oven/loop/value", Reading::bad(Reason::Offline), now);
    let mut client = rig.visit().await;
    let (lost, unbounded) = (StatusCode::BadNoCommunication, StatusCode::BadBoundNotFound);
    let cases = [
        (
            (10_000, i64::MAX - 1),
            vec![StatusCode::Good, lost, unbounded],
        ),
        ((i64::MIN, i64::MAX), vec![lost, StatusCode::Good]),
    ];
    for ((start, end), statuses) in cases {
        let request = HistoryReadRequest {
            request_header: client.header(),
            history_read_details: ExtensionObject::from_message(ReadRawModifiedDetails {
                start_time: start.into(),
                end_time: end.into(),
                return_bounds: true,
                ..Default::default()
            }),
            nodes_to_read: Some(vec![HistoryReadValueId {
                node_id: id_of("oven/loop/value"),
                ..Default::default()
            }]),
            ..Default::default()
        };
        let response = client.ask(request).await;
        assert!(codec::encode(&response, usize::MAX).is_ok());
        let data = response!(HistoryRead, response)
            .results
            .unwrap()
            .remove(0)
            .history_data;
        let values = data
            .into_inner_as::<HistoryData>()
            .unwrap()
            .data_values
            .unwrap();
        assert_eq!(values[0].status(), unbounded);
        assert_eq!(
            Vec::from_iter(values[1..].iter().map(DataValue::status)),
            statuses
        );
    }
}

#[tokio::test]
async fn a_client_that_takes_no_responses_has_one_made_and_keeps_nobody_waiting() {
    let rig = Rig::new();
    let (mut stalled, mut lively) = (rig.visit().await, rig.visit().await);
    let reading = |client: &Client| HistoryReadRequest {
        request_header: client.header(),
        history_read_details: ExtensionObject::from_message(ReadRawModifiedDetails::default()),
        nodes_to_read: Some(vec![HistoryReadValueId {
            node_id: id_of("oven/loop/value"),
            ..Default::default()
        }]),
        ..Default::default()
    };
    for _ in 0..20 {
        stalled.send(reading(&stalled)).await;
    }
    let unsent = stalled.answers.recv().await;
    assert_eq!(lively.status_of(reading(&lively)).await, StatusCode::Good);
    assert!(stalled.answers.is_empty());
    drop(unsent);
    response!(HistoryRead, stalled.receive().await);
}
