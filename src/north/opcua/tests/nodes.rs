use std::collections::HashSet;

use super::*;
use crate::north::opcua::space::{DI, TAGS, TYPES};
use crate::tag::{Description, Reason};

impl Client<'_> {
    async fn browse(&mut self, node_id: NodeId, page: u32) -> BrowseResult {
        let request = BrowseRequest {
            request_header: self.header(),
            requested_max_references_per_node: page,
            nodes_to_browse: Some(vec![BrowseDescription {
                node_id,
                browse_direction: BrowseDirection::Forward,
                reference_type_id: ReferenceTypeId::HierarchicalReferences.into(),
                include_subtypes: true,
                node_class_mask: 0,
                result_mask: 63,
            }]),
            ..Default::default()
        };
        response!(Browse, self.ask(request).await)
            .results
            .unwrap()
            .remove(0)
    }

    async fn browse_next(&mut self, point: ByteString, release: bool) -> BrowseResult {
        let request = BrowseNextRequest {
            request_header: self.header(),
            release_continuation_points: release,
            continuation_points: Some(vec![point]),
        };
        response!(BrowseNext, self.ask(request).await)
            .results
            .unwrap()
            .remove(0)
    }
}

#[tokio::test]
async fn each_quality_reads_with_its_status_code() {
    let rig = Rig::new();
    let mut client = rig.visit().await;
    let read = value_of(id_of("oven/loop/value"));
    assert_eq!(
        client.read(read.clone()).await.status(),
        StatusCode::BadWaitingForInitialData
    );
    let number = Value::Float(200.1);
    let cases = [
        (Reading::good(number.clone()), 0),
        (
            Reading::uncertain(number.clone(), Reason::UnderRange),
            0x4094_0500,
        ),
        (Reading::uncertain(number, Reason::OverRange), 0x4094_0600),
        (Reading::bad(Reason::UnderRange), 0x808C_0500),
        (Reading::bad(Reason::OverRange), 0x808C_0600),
        (Reading::bad(Reason::Invalid), 0x808C_0000),
        (Reading::bad(Reason::Offline), 0x8031_0000),
        (Reading::bad(Reason::Busy), 0x808D_0000),
        (Reading::bad(Reason::Unavailable), 0x8089_0000),
        (Reading::bad(Reason::Locked), 0x8089_0000),
        (Reading::bad(Reason::WrongModel), 0x8089_0000),
    ];
    for (reading, bits) in cases {
        let value = reading.value().map(|_| Variant::Float(200.1));
        rig.set_at("oven/loop/value", reading, 4_711);
        let found = client.read(read.clone()).await;
        assert_eq!((found.status().bits(), found.value), (bits, value));
        assert_eq!(
            found
                .source_timestamp
                .unwrap()
                .as_chrono()
                .timestamp_millis(),
            4_711
        );
    }
}

#[tokio::test]
async fn every_node_is_reached_and_leads_back_and_ours_are_described() {
    let rig = Rig::new();
    let space = rig.shared.space();
    let (mut pending, mut seen) = (vec![NodeId::root_folder_id()], HashSet::new());
    while let Some(id) = pending.pop() {
        if !seen.insert(id.clone()) {
            continue;
        }
        let node = space.node(&id).unwrap_or_else(|| panic!("{id} is missing"));
        assert!(id.namespace == 0 || !node.description.is_empty(), "{id}");
        for link in space.links(&id).unwrap() {
            let one_way = [
                ReferenceTypeId::HasTypeDefinition,
                ReferenceTypeId::HasModellingRule,
            ];
            if id.namespace != 0 && !one_way.map(|kind| kind as u32).contains(&link.kind) {
                let back = space.links(&link.target).unwrap();
                assert!(
                    back.iter()
                        .any(|each| each.target == id && each.forward != link.forward),
                    "{id} {link:?}"
                );
            }
            pending.push(link.target);
        }
    }
    for spec in oven_tags() {
        assert!(seen.contains(&id_of(&format!("oven/{}", spec.path))));
    }
    assert!(seen.contains(&NodeId::new(TYPES, 1103)) && seen.contains(&NodeId::new(DI, 6244)));
    assert!(!seen.contains(&ObjectId::ServerConfiguration.into()));
    assert!(
        seen.contains(
            &VariableId::Server_ServerCapabilities_OperationLimits_MaxNodesPerRead.into()
        )
    );
}

#[tokio::test]
async fn every_instance_has_what_its_type_makes_mandatory() {
    use ReferenceTypeId::{Aggregates, HasModellingRule, HasSubtype, HierarchicalReferences};
    let rig = Rig::new();
    let space = rig.shared.space();
    let along = |id: &NodeId, kind: ReferenceTypeId, forward: bool| -> Vec<NodeId> {
        let links = space.links(id).unwrap().into_iter();
        let meant = links
            .filter(|link| link.forward == forward && space.is_of_kind(link, &kind.into(), true));
        meant.map(|link| link.target).collect()
    };
    let name = |id: &NodeId| space.node(id).unwrap().browse_name.clone();
    let mandatory = [NodeId::from(ObjectId::ModellingRule_Mandatory)];
    let (mut pending, mut missing) = (vec![NodeId::objects_folder_id()], Vec::new());
    while let Some(id) = pending.pop() {
        let children = along(&id, HierarchicalReferences, true);
        let kind =
            Some(space.node(&id).unwrap().type_definition.clone()).filter(|kind| !kind.is_null());
        let kinds = std::iter::successors(kind, |kind| along(kind, HasSubtype, false).pop());
        for part in kinds.flat_map(|kind| along(&kind, Aggregates, true)) {
            let is_there = children.iter().any(|child| name(child) == name(&part));
            if !is_there && along(&part, HasModellingRule, true) == mandatory {
                missing.push(format!("{id}: {}", name(&part).name));
            }
        }
        pending.extend(children);
    }
    assert_eq!(missing, [""; 0]);
    let summary = value_of(VariableId::Server_ServerDiagnostics_ServerDiagnosticsSummary);
    assert_eq!(
        rig.visit().await.read(summary).await.status(),
        StatusCode::BadNotReadable
    );
}

#[tokio::test]
async fn the_tags_namespace_has_index_two() {
    let rig = Rig::new();
    let read = rig
        .visit()
        .await
        .read(value_of(VariableId::Server_NamespaceArray))
        .await;
    assert_eq!(
        read.value.unwrap().as_array().unwrap()[2],
        "urn:jumo-gateway:tags".into()
    );
}

#[tokio::test]
async fn pages_of_a_browse_add_up_and_a_released_point_is_void() {
    let rig = Rig::new();
    let mut client = rig.visit().await;
    let whole = client.browse(id_of("oven"), 0).await.references.unwrap();
    let mut page = client.browse(id_of("oven"), 2).await;
    let mut paged = page.references.take().unwrap();
    while !page.continuation_point.is_null() {
        page = client.browse_next(page.continuation_point, false).await;
        paged.extend(page.references.take().unwrap());
    }
    assert!(whole.len() > 10);
    assert_eq!(paged, whole);
    let point = client.browse(id_of("oven"), 2).await.continuation_point;
    client.browse_next(point.clone(), true).await;
    let void = client.browse_next(point, false).await;
    assert_eq!(void.status_code, StatusCode::BadContinuationPointInvalid);
}

#[tokio::test]
async fn a_browse_path_leads_from_objects_to_a_range() {
    let rig = Rig::new();
    let mut client = rig.visit().await;
    let names = [
        (DI, "DeviceSet"),
        (TAGS, "oven"),
        (TAGS, "loop"),
        (TAGS, "setpoint"),
        (0, "EURange"),
    ];
    let request = TranslateBrowsePathsToNodeIdsRequest {
        request_header: client.header(),
        browse_paths: Some(vec![BrowsePath {
            starting_node: NodeId::objects_folder_id(),
            relative_path: names
                .map(|(namespace, name)| QualifiedName::new(namespace, name))
                .as_slice()
                .into(),
        }]),
    };
    let response = response!(TranslateBrowsePathsToNodeIds, client.ask(request).await);
    let targets = response.results.unwrap().remove(0).targets.unwrap();
    assert_eq!(
        targets[0].target_id.node_id,
        id_of("oven/loop/setpoint.EURange")
    );
}

#[tokio::test]
async fn items_carry_their_units_ranges_and_state_texts() {
    let rig = Rig::new();
    let mut client = rig.visit().await;
    let kind = |name| {
        rig.shared
            .space()
            .node(&id_of(name))
            .unwrap()
            .type_definition
            .clone()
    };
    assert_eq!(kind("oven/loop/setpoint"), VariableTypeId::AnalogItemType);
    assert_eq!(kind("oven/online"), VariableTypeId::TwoStateDiscreteType);
    assert_eq!(kind("oven/mode"), VariableTypeId::MultiStateDiscreteType);
    assert_eq!(
        kind("oven/speed"),
        VariableTypeId::MultiStateValueDiscreteType
    );
    let unit = client.value("oven/loop/setpoint.EngineeringUnits").await;
    assert_eq!(
        unit.try_cast_to::<EUInformation>().unwrap().unit_id,
        4_408_652
    );
    assert_eq!(
        client.value("oven/online.FalseState").await,
        LocalizedText::from("offline").into()
    );
    assert_eq!(
        client
            .value("oven/mode.EnumStrings")
            .await
            .as_array()
            .unwrap()
            .len(),
        2
    );
    rig.set(
        "oven/speed",
        Kind::states([(60, "fast")]).state(60).unwrap(),
    );
    assert_eq!(client.value("oven/speed").await, Variant::UInt32(60));
    assert_eq!(
        client.value("oven/speed.ValueAsText").await,
        LocalizedText::from("fast").into()
    );

    assert_eq!(kind("oven/loop/value"), VariableTypeId::BaseAnalogType);
    let told = Description {
        label: Some("Zone 1".into()),
        unit: Some("furlong".into()),
        range: Some(tag::Range {
            low: 1.0,
            high: 2.0,
        }),
    };
    let store = &rig.shared.context.store;
    store.describe(store.plant().device("oven").unwrap(), [(0, told)]);
    assert_eq!(kind("oven/loop/value"), VariableTypeId::AnalogItemType);
    assert_eq!(
        rig.shared
            .space()
            .node(&id_of("oven/loop/value"))
            .unwrap()
            .display_name,
        "Zone 1"
    );
    let unit = client.value("oven/loop/value.EngineeringUnits").await;
    let unit = unit.try_cast_to::<EUInformation>().unwrap();
    assert_eq!((unit.unit_id, unit.display_name), (-1, "furlong".into()));
}

#[tokio::test]
async fn health_follows_the_gravest_signal() {
    let rig = Rig::new();
    let mut client = rig.visit().await;
    rig.set("oven/online", Value::Bool(true));
    assert_eq!(client.value("oven.DeviceHealth").await, Variant::Empty);
    rig.set("oven/status/error", Value::Bool(false));
    rig.set("oven/status/alarm", Value::Bool(true));
    let steps = [
        (
            "oven/status/paper_end",
            Reading::good(Value::Bool(false)),
            0,
        ),
        ("oven/status/paper_end", Reading::good(Value::Bool(true)), 4),
        ("oven/loop/value", Reading::bad(Reason::Busy), 2),
        ("oven/status/error", Reading::good(Value::Bool(true)), 1),
        ("oven/status/error", Reading::good(Value::Bool(false)), 2),
        ("oven/online", Reading::good(Value::Bool(false)), 1),
    ];
    for (name, reading, health) in steps {
        rig.set_at(name, reading, 0);
        assert_eq!(
            client.value("oven.DeviceHealth").await,
            Variant::Int32(health),
            "{name}"
        );
    }
}

#[tokio::test]
async fn a_device_that_is_back_is_not_called_normal_before_its_signals_are_read() {
    let rig = Rig::new();
    rig.set("oven/status/paper_end", Value::Bool(false));
    rig.set_at("oven/status/error", Reading::bad(Reason::Offline), 0);
    rig.set("oven/online", Value::Bool(true));
    let health = rig
        .visit()
        .await
        .read(value_of(id_of("oven.DeviceHealth")))
        .await;
    assert_eq!(health.status(), StatusCode::BadWaitingForInitialData);
}

#[tokio::test]
async fn an_index_range_counts_characters_and_may_be_anything() {
    let rig = Rig::new();
    let mut client = rig.visit().await;
    rig.set("oven/info/serial_number", Value::text("°C½"));
    assert_eq!(client.value("oven.SerialNumber").await, "°C½".into());
    let cases = [
        (NumericRange::Range(0, 1), Some("°C")),
        (NumericRange::Range(1, u32::MAX), Some("C½")),
        (NumericRange::Index(u32::MAX), None),
    ];
    for (index_range, part) in cases {
        let asked = ReadValueId {
            index_range,
            ..value_of(id_of("oven/info/serial_number"))
        };
        let read = client.read(asked).await;
        assert_eq!(
            (read.status().is_good(), read.value),
            (part.is_some(), part.map(Variant::from))
        );
    }
}
