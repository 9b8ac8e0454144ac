//! The address space as a NodeSet2 file: our types and the plant's nodes, which need only DI.

use std::sync::Arc;

use opcua::types::{
    Argument, EUInformation, EnumValueType, ExtensionObject, LocalizedText, NodeId, ObjectId,
    Range, ReferenceTypeId, Variant,
};

use super::node::{Class, HISTORY, LIST, Link, Node};
use super::place::{self, Place};
use super::{DI, DI_URI, Model, Space, TAGS, TAGS_URI, TYPES, TYPES_URI, UA_URI};
use crate::tag::Plant;

/// Hands the text to `write` piece by piece, since a large plant's is large.
pub fn export_nodeset(
    plant: Arc<Plant>,
    mut write: impl FnMut(&str) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let model = Model::load("")?;
    let space = Space::new(&model, plant);
    write(&format!(
        r#"<?xml version="1.0" encoding="utf-8"?>
<UANodeSet xmlns="{UA_URI}2011/03/UANodeSet.xsd" xmlns:ua="{UA_URI}2008/02/Types.xsd">
  <NamespaceUris>
    <Uri>{TYPES_URI}</Uri>
    <Uri>{TAGS_URI}</Uri>
    <Uri>{DI_URI}</Uri>
  </NamespaceUris>
  <Models>
    <Model ModelUri="{TYPES_URI}" Version="1.0.0" PublicationDate="{PUBLISHED}">{REQUIRED}</Model>
    <Model ModelUri="{TAGS_URI}" Version="1.0.0" PublicationDate="{PUBLISHED}"/>
  </Models>
"#
    ))?;
    let mut pending = Vec::new();
    for root in [
        ObjectId::ObjectsFolder.into(),
        NodeId::new(DI, place::DEVICE_SET),
    ] {
        pending.extend(
            place::anchored_at(&root, &space.plant)
                .into_iter()
                .rev()
                .map(|link| link.target),
        );
    }
    pending.extend(Vec::from_iter(model.ids_in(TYPES)).into_iter().rev());
    while let Some(id) = pending.pop() {
        let (Some(node), Some(links)) = (space.node(&id), space.links(&id)) else {
            continue;
        };
        let value = match space.place(&id) {
            Some(Place::Property(_, property)) => property.point.value,
            _ => Variant::Empty,
        };
        write(&element(&node, &links, &value))?;
        let children = links
            .into_iter()
            .filter(|link| link.forward && link.target.namespace == TAGS);
        pending.extend(children.rev().map(|link| link.target));
    }
    write("</UANodeSet>\n")
}

const PUBLISHED: &str = "2026-12-20T00:00:00Z";
const REQUIRED: &str = r#"
      <RequiredModel ModelUri="http://opcfoundation.org/UA/" Version="1.04" PublicationDate="2019-05-01T00:00:00Z"/>
      <RequiredModel ModelUri="http://opcfoundation.org/UA/DI/" Version="1.02" PublicationDate="2019-05-01T00:00:00Z"/>
    "#;

fn escape(text: &str) -> String {
    let is_allowed = |c: &char| !c.is_control() && !matches!(c, '\u{fffe}' | '\u{ffff}');
    let text: String = text.chars().filter(is_allowed).collect();
    let entities = [
        ('&', "&amp;"),
        ('<', "&lt;"),
        ('>', "&gt;"),
        ('"', "&quot;"),
    ];
    entities.iter().fold(text, |text, (special, entity)| {
        text.replace(*special, entity)
    })
}

/// The file has no namespace of a server, so the types take its index and all others keep theirs.
fn index_in_file(namespace: u16) -> u16 {
    if namespace == TYPES { 1 } else { namespace }
}

fn id_text(id: &NodeId) -> String {
    let in_file = NodeId::new(index_in_file(id.namespace), id.identifier.clone());
    escape(&in_file.to_string())
}

fn element(node: &Node, links: &[Link], value: &Variant) -> String {
    let (name, mut attributes) = match &node.class {
        Class::Variable {
            data_type,
            rank,
            access,
        } => {
            let dimensions = if *rank == LIST {
                r#" ArrayDimensions="0""#
            } else {
                ""
            };
            let attributes = format!(
                r#" DataType="{}" ValueRank="{rank}"{dimensions} AccessLevel="{access}" UserAccessLevel="{access}" Historizing="{}""#,
                id_text(data_type),
                access & HISTORY != 0
            );
            ("UAVariable", attributes)
        }
        Class::Method { executable, .. } => (
            "UAMethod",
            format!(r#" Executable="{executable}" UserExecutable="{executable}""#),
        ),
        Class::ObjectType { is_abstract } => {
            ("UAObjectType", format!(r#" IsAbstract="{is_abstract}""#))
        }
        Class::Object { notifies: true } => ("UAObject", r#" EventNotifier="1""#.to_owned()),
        _ => ("UAObject", String::new()),
    };
    let holding =
        [ReferenceTypeId::HasComponent, ReferenceTypeId::HasProperty].map(|kind| kind as u32);
    if let Some(parent) = links
        .iter()
        .find(|link| !link.forward && holding.contains(&link.kind))
    {
        attributes += &format!(r#" ParentNodeId="{}""#, id_text(&parent.target));
    }
    let namespace = match index_in_file(node.browse_name.namespace_index) {
        0 => String::new(),
        index => format!("{index}:"),
    };
    let mut text = format!(
        "  <{name} NodeId=\"{}\" BrowseName=\"{namespace}{}\"{attributes}>\n    \
         <DisplayName>{}</DisplayName>\n    <Description>{}</Description>\n    <References>\n",
        id_text(&node.id),
        escape(node.browse_name.name.as_ref()),
        escape(&node.display_name),
        escape(&node.description),
    );
    for Link {
        kind,
        forward,
        target,
    } in links
    {
        let direction = if *forward {
            ""
        } else {
            r#" IsForward="false""#
        };
        let target = id_text(target);
        text += &format!(
            "      <Reference ReferenceType=\"i={kind}\"{direction}>{target}</Reference>\n"
        );
    }
    text += "    </References>\n";
    if let Some(value) = variant(value) {
        text += &format!("    <Value>{}\n    </Value>\n", indented(&value, "      "));
    }
    text + &format!("  </{name}>\n")
}

fn tagged(name: &str, content: impl std::fmt::Display) -> String {
    format!("<ua:{name}>{content}</ua:{name}>")
}

/// On lines of their own, without which some importers take the element for empty.
fn nested(name: &str, children: impl IntoIterator<Item = String>) -> String {
    tagged(
        name,
        format!(
            "{}\n",
            String::from_iter(children.into_iter().map(|child| indented(&child, "  ")))
        ),
    )
}

fn indented(text: &str, margin: &str) -> String {
    text.lines()
        .map(|line| format!("\n{margin}{line}"))
        .collect()
}

fn localized(name: &str, text: &LocalizedText) -> String {
    nested(name, [tagged("Text", escape(text.text.as_ref()))])
}

/// The kinds of value that properties have.
fn variant(value: &Variant) -> Option<String> {
    Some(match value {
        Variant::Byte(number) => tagged("Byte", number),
        Variant::Int32(number) => tagged("Int32", number),
        Variant::String(text) => tagged("String", escape(text.as_ref())),
        Variant::LocalizedText(text) => localized("LocalizedText", text),
        Variant::ExtensionObject(object) => structure(object)?,
        Variant::Array(array) => {
            let list = match array.values.first()? {
                Variant::LocalizedText(_) => "ListOfLocalizedText",
                _ => "ListOfExtensionObject",
            };
            nested(list, array.values.iter().filter_map(variant))
        }
        _ => return None,
    })
}

fn structure(object: &ExtensionObject) -> Option<String> {
    let (name, encoding, fields) = if let Some(range) = object.inner_as::<Range>() {
        let fields = vec![tagged("Low", range.low), tagged("High", range.high)];
        ("Range", ObjectId::Range_Encoding_DefaultXml, fields)
    } else if let Some(unit) = object.inner_as::<EUInformation>() {
        let fields = vec![
            tagged("NamespaceUri", unit.namespace_uri.as_ref()),
            tagged("UnitId", unit.unit_id),
            localized("DisplayName", &unit.display_name),
            localized("Description", &unit.description),
        ];
        (
            "EUInformation",
            ObjectId::EUInformation_Encoding_DefaultXml,
            fields,
        )
    } else if let Some(state) = object.inner_as::<EnumValueType>() {
        let fields = vec![
            tagged("Value", state.value),
            localized("DisplayName", &state.display_name),
        ];
        (
            "EnumValueType",
            ObjectId::EnumValueType_Encoding_DefaultXml,
            fields,
        )
    } else {
        let argument = object.inner_as::<Argument>()?;
        let fields = vec![
            tagged("Name", escape(argument.name.as_ref())),
            nested(
                "DataType",
                [tagged("Identifier", id_text(&argument.data_type))],
            ),
            tagged("ValueRank", argument.value_rank),
            localized("Description", &argument.description),
        ];
        ("Argument", ObjectId::Argument_Encoding_DefaultXml, fields)
    };
    let type_id = nested("TypeId", [tagged("Identifier", id_text(&encoding.into()))]);
    Some(nested(
        "ExtensionObject",
        [type_id, nested("Body", [nested(name, fields)])],
    ))
}
