use super::*;
use crate::north::opcua::space::TYPES;
use crate::tag::Reason;

fn field(name: &str) -> SimpleAttributeOperand {
    SimpleAttributeOperand::new_value(ObjectTypeId::BaseEventType, name)
}

impl Client<'_> {
    async fn listen(
        &mut self,
        notifier: impl Into<NodeId>,
        fields: &[&str],
        where_clause: ContentFilter,
    ) -> StatusCode {
        let select_clauses = Some(fields.iter().map(|name| field(name)).collect());
        let parameters = MonitoringParameters {
            filter: ExtensionObject::from_message(EventFilter {
                select_clauses,
                where_clause,
            }),
            ..Default::default()
        };
        let subscription = self.subscribe().await;
        let target = ReadValueId::new(notifier.into(), AttributeId::EventNotifier);
        self.monitor(subscription, target, parameters)
            .await
            .status_code
    }
}

#[tokio::test]
async fn alarms_and_losses_are_told_once_by_the_device_and_by_the_server() {
    let rig = Rig::new();
    rig.reload(
        ["oven", "other"]
            .map(|name| instrument(name, oven_tags()))
            .into(),
    );
    rig.set("oven/status/paper_end", Value::Bool(true));
    let (mut at_device, mut at_server) = (rig.visit().await, rig.visit().await);
    let fields = ["SourceName", "Active", "Online"];
    at_device
        .listen(id_of("oven"), &fields, ContentFilter::default())
        .await;
    at_server
        .listen(ObjectId::Server, &fields, ContentFilter::default())
        .await;
    rig.set("oven/online", Value::Bool(true));
    rig.set("oven/status/alarm", Value::Bool(true));
    rig.set("oven/online", Value::Bool(false));
    rig.set_at("oven/status/alarm", Reading::bad(Reason::Offline), 0);
    rig.set("oven/online", Value::Bool(true));
    rig.set("oven/status/alarm", Value::Bool(true));
    rig.set("oven/status/paper_end", Value::Bool(false));
    rig.set("other/status/alarm", Value::Bool(true));
    let alarm = |name: &str, active: bool| vec![name.into(), active.into(), Variant::Empty];
    let link = |online: bool| vec!["oven".into(), Variant::Empty, online.into()];
    let mut told = vec![
        alarm("oven/status/alarm", true),
        link(false),
        link(true),
        alarm("oven/status/paper_end", false),
    ];
    assert_eq!(at_device.notifications().await.1, told);
    told.push(alarm("other/status/alarm", true));
    assert_eq!(at_server.notifications().await.1, told);
}

#[tokio::test]
async fn a_where_clause_picks_by_type_severity_and_source() {
    let rig = Rig::new();
    let write_type = || Operand::literal(NodeId::new(TYPES, 1103));
    let of = |name| Operand::SimpleAttributeOperand(field(name));
    let builder = ContentFilterBuilder::new;
    let grave = builder()
        .and(Operand::element(1), Operand::element(2))
        .gte(of("Severity"), Operand::literal(700))
        .eq(
            of("SourceNode"),
            Operand::literal(id_of("oven/status/error")),
        );
    let written = vec![Variant::from("oven/loop/setpoint"), "shift".into()];
    let cases = [
        (builder().of_type(write_type()), written.clone()),
        (
            builder().in_list(of("EventType"), vec![write_type()]),
            written,
        ),
        (grave, vec!["oven/status/error".into(), Variant::Empty]),
    ];
    let mut listeners = Vec::new();
    for (clause, wanted) in cases {
        let mut client = rig.visit().await;
        client
            .listen(ObjectId::Server, &["SourceName", "User"], clause.build())
            .await;
        listeners.push((client, wanted));
    }
    rig.set("oven/status/alarm", Value::Bool(true));
    rig.set("oven/status/error", Value::Bool(true));
    rig.set("oven/status/error", Value::Bool(false));
    rig.log_in("shift")
        .await
        .write("oven/loop/setpoint", 5)
        .await;
    for (mut client, wanted) in listeners {
        assert_eq!(client.notifications().await.1, [wanted]);
    }
}

#[tokio::test]
async fn a_clause_that_loops_or_a_node_without_events_is_refused() {
    let rig = Rig::new();
    let mut client = rig.visit().await;
    let looping = ContentFilterBuilder::new().not(Operand::element(0)).build();
    assert_eq!(
        client.listen(ObjectId::Server, &["Time"], looping).await,
        StatusCode::BadEventFilterInvalid
    );
    let silent = client
        .listen(id_of("oven/loop"), &["Time"], ContentFilter::default())
        .await;
    assert_eq!(silent, StatusCode::BadNotReadable);
}

#[tokio::test]
async fn events_and_health_agree_with_an_inverted_tag() {
    let rig = Rig::new();
    let mut tags = oven_tags();
    tags.iter_mut()
        .for_each(|spec| spec.invert = &*spec.path == "status/error");
    rig.reload(vec![instrument("oven", tags)]);
    rig.set("oven/online", Value::Bool(true));
    rig.set("oven/status/paper_end", Value::Bool(false));
    let mut client = rig.visit().await;
    client
        .listen(id_of("oven"), &["Active"], ContentFilter::default())
        .await;
    for (bit, health) in [(false, 1), (true, 0)] {
        rig.set("oven/status/error", Value::Bool(bit));
        let shown = client.value("oven/status/error").await;
        assert_eq!(shown, Variant::from(!bit));
        assert_eq!(client.notifications().await.1, [[shown]]);
        assert_eq!(
            client.value("oven.DeviceHealth").await,
            Variant::Int32(health)
        );
    }
}

#[tokio::test]
async fn a_clause_cannot_hold_much_memory() {
    let rig = Rig::new();
    let mut client = rig.visit().await;
    let cases = [
        (Variant::from("oven/loop/setpoint"), 500, StatusCode::Good),
        (
            "x".repeat(1_000).into(),
            500,
            StatusCode::BadEventFilterInvalid,
        ),
        (
            vec![true; 1_000].into(),
            1,
            StatusCode::BadEventFilterInvalid,
        ),
    ];
    for (literal, count, status) in cases {
        let source = Operand::SimpleAttributeOperand(field("SourceName"));
        let list = Vec::from_iter((0..count).map(|_| Operand::literal(literal.clone())));
        let clause = ContentFilterBuilder::new().in_list(source, list).build();
        assert_eq!(
            client.listen(ObjectId::Server, &["Time"], clause).await,
            status
        );
    }
}

#[tokio::test]
async fn wide_events_that_are_never_acknowledged_are_not_kept_by_the_thousand() {
    let rig = Rig::new();
    let mut client = rig.visit().await;
    client
        .listen(ObjectId::Server, &["Absent"; 256], ContentFilter::default())
        .await;
    for number in 0..400 {
        rig.set("oven/status/alarm", Value::Bool(number % 2 == 0));
    }
    let mut heard = 0;
    while heard < 400 {
        let response = response!(Publish, client.publish().await);
        assert_eq!(response.available_sequence_numbers.unwrap().len(), 1);
        let (_, lists) = response.notification_message.into_notifications().unwrap();
        let count = lists[0].events.as_ref().unwrap().len();
        assert!(count <= 100, "{count}");
        heard += count;
    }
}
