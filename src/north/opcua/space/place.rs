//! The plant's nodes. Each is found by its name in the tag model, and stored nowhere.

use std::collections::HashSet;
use std::sync::Arc;

use opcua::types::ReferenceTypeId::{
    HasComponent, HasNotifier, HasProperty, HasTypeDefinition, Organizes,
};
use opcua::types::{
    NodeId, ObjectId, ObjectTypeId, QualifiedName, ReferenceTypeId, StatusCode, VariableTypeId,
};

use super::node::{Class, HISTORY, Link, Node, READ, SCALAR, WRITE};
use super::properties::{self, ARGUMENTS, HEALTH, Property};
use super::{DI, Point, TAGS, TYPES, id_of};
use crate::tag::{Device, Kind, Origin, Plant, Tag};

const LINES: &str = "_line";
/// After an action's name and a dot, as a property's name is.
const METHOD: &str = "Method";

pub const DEVICE_SET: u32 = 5001;
const INSTRUMENT_TYPE: u32 = 1001;
const GROUP_TYPE: u32 = 1010;
const LINE_TYPE: u32 = 1011;
const GATEWAY_TYPE: u32 = 1012;
/// How a model's name starts, and the type of its family.
const FAMILIES: [(&str, u32); 3] = [("logoscreen", 1002), ("logoprint", 1003), ("imago", 1004)];

pub enum Place {
    Lines,
    Device(Arc<Device>),
    /// With the start that its tags' paths share.
    Group(Arc<Device>, String),
    Tag(Tag),
    Method(Tag),
    /// With the name of its device or tag.
    Property(String, Property),
}

/// The references from a fixed node into the plant.
pub fn anchored_at(id: &NodeId, plant: &Plant) -> Vec<Link> {
    let is_instrument = |origin: &Origin| matches!(origin, Origin::Instrument { .. });
    if *id == NodeId::new(DI, DEVICE_SET) {
        devices(plant, HasComponent, is_instrument)
    } else if *id == ObjectId::Server {
        devices(plant, HasNotifier, is_instrument)
    } else if *id == ObjectId::ObjectsFolder {
        let gateway = devices(plant, Organizes, |origin| *origin == Origin::Gateway);
        [vec![Link::to(Organizes, id_of(LINES))], gateway].concat()
    } else {
        Vec::new()
    }
}

fn devices(plant: &Plant, kind: ReferenceTypeId, is_meant: fn(&Origin) -> bool) -> Vec<Link> {
    let meant = plant.devices().iter().filter(|each| is_meant(&each.origin));
    meant
        .map(|each| Link::to(kind, id_of(&each.name)))
        .collect()
}

impl Place {
    pub fn find(plant: &Plant, name: &str) -> Option<Self> {
        if let Some(tag) = plant.tag(name) {
            return Some(Self::Tag(tag));
        }
        if let Some(device) = plant.device(name) {
            return Some(Self::Device(device.clone()));
        }
        if let Some((device, path)) = plant.split(name)
            && device
                .tags
                .iter()
                .any(|spec| below(&spec.path, path).is_some())
        {
            return Some(Self::Group(device.clone(), path.to_owned()));
        }
        let Some((owner, suffix)) = name.rsplit_once('.') else {
            return (name == LINES).then_some(Self::Lines);
        };
        let property = match plant.tag(owner) {
            Some(tag) if suffix == METHOD => {
                return tag.spec().is_action().then_some(Self::Method(tag));
            }
            Some(tag) => properties::of_tag(&tag, suffix),
            None => properties::of_device(plant.device(owner)?, suffix),
        };
        Some(Self::Property(owner.to_owned(), property?))
    }

    fn name(&self) -> String {
        match self {
            Self::Lines => LINES.to_owned(),
            Self::Device(device) => device.name.to_string(),
            Self::Group(device, path) => format!("{}/{path}", device.name),
            Self::Tag(tag) => tag.name(),
            Self::Method(tag) => format!("{}.{METHOD}", tag.name()),
            Self::Property(owner, property) => format!("{owner}.{}", property.name),
        }
    }

    pub fn parent(&self) -> NodeId {
        self.link_to_parent().target
    }

    fn link_to_parent(&self) -> Link {
        let name = self.name();
        let above = name.rsplit_once('/').map(|(above, _)| id_of(above));
        let above = above.unwrap_or_else(|| ObjectId::ObjectsFolder.into());
        match self {
            Self::Device(device) if device.is_instrument() => {
                Link::back(HasComponent, NodeId::new(DI, DEVICE_SET))
            }
            Self::Lines | Self::Device(_) => Link::back(Organizes, above),
            Self::Group(..) | Self::Tag(_) | Self::Method(_) => Link::back(HasComponent, above),
            Self::Property(owner, property) => match property.name {
                ARGUMENTS => Link::back(HasProperty, id_of(&format!("{owner}.{METHOD}"))),
                name => Link::back(property_link(name), id_of(owner)),
            },
        }
    }

    pub fn links(&self, plant: &Plant) -> Vec<Link> {
        let property =
            |owner: &str, name| Link::to(property_link(name), id_of(&format!("{owner}.{name}")));
        let tag_properties = |tag: &Tag, of_method: bool| {
            let names = properties::TAG
                .into_iter()
                .filter(|name| (*name == ARGUMENTS) == of_method);
            let present = names.filter(|name| properties::of_tag(tag, name).is_some());
            present
                .map(|name| property(&tag.name(), name))
                .collect::<Vec<_>>()
        };
        let mut links = match self {
            Self::Lines => devices(plant, Organizes, |origin| {
                matches!(origin, Origin::Line { .. })
            }),
            Self::Device(device) => {
                let mut links = children(device, "");
                let names = properties::DEVICE.into_iter();
                let present = names.filter(|name| properties::of_device(device, name).is_some());
                links.extend(present.map(|name| property(&device.name, name)));
                links.extend(
                    device
                        .is_instrument()
                        .then(|| Link::back(HasNotifier, ObjectId::Server)),
                );
                links
            }
            Self::Group(device, path) => children(device, path),
            Self::Tag(tag) => [
                tag_properties(tag, false),
                children(&tag.device, &tag.spec().path),
            ]
            .concat(),
            Self::Method(tag) => tag_properties(tag, true),
            Self::Property(..) => Vec::new(),
        };
        let kind = Some(self.type_definition()).filter(|kind| !kind.is_null());
        links.extend(kind.map(|kind| Link::to(HasTypeDefinition, kind)));
        links.push(self.link_to_parent());
        links
    }

    fn type_definition(&self) -> NodeId {
        let ours = |number| NodeId::new(TYPES, number);
        match self {
            Self::Lines => ObjectTypeId::FolderType.into(),
            Self::Device(device) => ours(match &device.origin {
                Origin::Instrument { model, .. } => {
                    let family = FAMILIES.iter().find(|(start, _)| model.starts_with(start));
                    family.map_or(INSTRUMENT_TYPE, |(_, kind)| *kind)
                }
                Origin::Line { .. } => LINE_TYPE,
                Origin::Gateway => GATEWAY_TYPE,
            }),
            Self::Group(..) => ours(GROUP_TYPE),
            Self::Tag(tag) => item_type(tag).into(),
            Self::Method(_) => NodeId::null(),
            Self::Property(_, Property { name: HEALTH, .. }) => {
                VariableTypeId::BaseDataVariableType.into()
            }
            Self::Property(..) => VariableTypeId::PropertyType.into(),
        }
    }

    pub fn node(&self) -> Node {
        let name = self.name();
        let last = name.rsplit('/').next().unwrap_or_default();
        let mut node = Node {
            id: id_of(&name),
            browse_name: QualifiedName::new(TAGS, last),
            display_name: last.to_owned(),
            description: String::new(),
            type_definition: self.type_definition(),
            class: Class::Object { notifies: false },
        };
        match self {
            Self::Lines => node.description = "The diagnostics of each line".into(),
            Self::Group(..) => node.description = format!("The tags of {name}"),
            Self::Device(device) => {
                let notifies = device.is_instrument();
                node.class = Class::Object { notifies };
                node.description = describe(&device.origin);
            }
            Self::Tag(tag) => {
                let spec = tag.spec();
                let reading = if spec.is_action() { 0 } else { READ | HISTORY };
                node.class = Class::Variable {
                    data_type: properties::data_type(&spec.kind),
                    rank: SCALAR,
                    access: reading | if spec.writable { WRITE } else { 0 },
                };
                node.description = spec.summary.to_string();
                let label = tag.device.description(tag.index).label;
                node.display_name = label.as_deref().unwrap_or(last).to_owned();
            }
            Self::Method(tag) => {
                let spec = tag.spec();
                node.display_name = method_name(&spec.path);
                node.browse_name = QualifiedName::new(TAGS, node.display_name.as_str());
                node.description = spec.summary.to_string();
                node.class = Class::Method {
                    executable: spec.writable,
                    writes: true,
                };
            }
            Self::Property(_, property) => {
                node.display_name = property.name.to_owned();
                node.browse_name = QualifiedName::new(property.namespace, property.name);
                node.description = property.description.to_owned();
                node.class = Class::Variable {
                    data_type: property.data_type.clone(),
                    rank: property.rank(),
                    access: READ,
                };
            }
        }
        node
    }

    pub fn value(self) -> Result<Point, StatusCode> {
        match self {
            Self::Tag(tag) if tag.spec().is_action() => Ok(Point::bad(StatusCode::BadNotReadable)),
            Self::Tag(tag) => Ok(Point::of(&tag.spec().kind, &tag.sample())),
            Self::Property(_, property) => Ok(property.point),
            _ => Err(StatusCode::BadAttributeIdInvalid),
        }
    }
}

fn property_link(name: &str) -> ReferenceTypeId {
    if name == HEALTH {
        HasComponent
    } else {
        HasProperty
    }
}

/// The rest of a path below a group.
fn below<'a>(path: &'a str, group: &str) -> Option<&'a str> {
    path.strip_prefix(group)?.strip_prefix('/')
}

/// The groups, tags and methods right below a group, or below the device for an empty one.
fn children(device: &Device, group: &str) -> Vec<Link> {
    let (mut seen, mut links) = (HashSet::new(), Vec::new());
    for spec in device.tags.iter() {
        let path = &*spec.path;
        let Some(rest) = (if group.is_empty() {
            Some(path)
        } else {
            below(path, group)
        }) else {
            continue;
        };
        let deeper = rest.find('/').map_or(0, |slash| rest.len() - slash);
        let child = &path[..path.len() - deeper];
        let link = |suffix: &str| {
            Link::to(
                HasComponent,
                id_of(&format!("{}/{child}{suffix}", device.name)),
            )
        };
        if seen.insert(child) {
            links.push(link(""));
        }
        if deeper == 0 && spec.is_action() {
            links.push(link(&format!(".{METHOD}")));
        }
    }
    links
}

/// `print_text` gives `PrintText`.
fn method_name(path: &str) -> String {
    let words = path
        .rsplit('/')
        .next()
        .unwrap_or_default()
        .split(['_', '-']);
    let letters = words.flat_map(|word| word.chars().enumerate());
    let capitalise = |(place, letter): (usize, char)| match place {
        0 => letter.to_ascii_uppercase(),
        _ => letter,
    };
    letters.map(capitalise).collect()
}

fn describe(origin: &Origin) -> String {
    match origin {
        Origin::Instrument {
            title,
            line,
            address,
            ..
        } => match address {
            Some(address) => format!("{title} at address {address} on the line {line}"),
            None => format!("{title} on the line {line}"),
        },
        Origin::Line { name, .. } => format!("The diagnostics of the line {name}"),
        Origin::Gateway => "The diagnostics of the gateway, its journal and its brokers".into(),
    }
}

fn item_type(tag: &Tag) -> VariableTypeId {
    match &tag.spec().kind {
        Kind::Bool => VariableTypeId::TwoStateDiscreteType,
        Kind::States(states) if properties::count_from_zero(states) => {
            VariableTypeId::MultiStateDiscreteType
        }
        Kind::States(_) => VariableTypeId::MultiStateValueDiscreteType,
        Kind::Text => VariableTypeId::DataItemType,
        _ => {
            let description = tag.device.description(tag.index);
            match (description.range, description.unit) {
                (Some(_), _) => VariableTypeId::AnalogItemType,
                (None, Some(_)) => VariableTypeId::AnalogUnitType,
                (None, None) => VariableTypeId::BaseAnalogType,
            }
        }
    }
}
