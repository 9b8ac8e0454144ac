//! The address space: a fixed model of types, and the plant's nodes, made up when asked for.

mod export;
mod model;
mod node;
mod place;
mod point;
mod properties;
mod server_object;
mod units;

use std::borrow::Cow;
use std::sync::Arc;

use opcua::types::{
    AttributeId, Identifier, NodeId, NumericRange, QualifiedName, ReadValueId, StatusCode,
};

use crate::tag::{Plant, Tag, Timestamp};
use place::Place;

pub use export::export_nodeset;
pub use model::Model;
pub use node::{Link, Node};
pub use point::{EARLIEST, Point, date_time};

pub const PRODUCT_URI: &str = "urn:jumo-gateway";

/// SCADA projects store these indices.
pub const TAGS: u16 = 2;
pub const DI: u16 = 3;
pub const TYPES: u16 = 4;

const UA_URI: &str = "http://opcfoundation.org/UA/";
const TAGS_URI: &str = "urn:jumo-gateway:tags";
const DI_URI: &str = "http://opcfoundation.org/UA/DI/";
const TYPES_URI: &str = "urn:jumo-gateway:types";

/// The address space at one moment of the configuration.
pub struct Space<'a> {
    model: &'a Model,
    pub plant: Arc<Plant>,
}

/// An attribute of a node, or a part of one.
pub struct Target {
    pub node: NodeId,
    pub attribute: AttributeId,
    pub range: Option<Box<NumericRange>>,
}

impl Target {
    pub fn parse(asked: ReadValueId) -> Result<Self, StatusCode> {
        let attribute = AttributeId::from_u32(asked.attribute_id);
        let attribute = attribute.map_err(|_| StatusCode::BadAttributeIdInvalid)?;
        match (asked.data_encoding.name.as_ref(), attribute) {
            ("", _) | ("Default Binary", AttributeId::Value) => Ok(Self {
                node: asked.node_id,
                attribute,
                range: Some(asked.index_range)
                    .filter(NumericRange::has_range)
                    .map(Box::new),
            }),
            (_, AttributeId::Value) => Err(StatusCode::BadDataEncodingUnsupported),
            _ => Err(StatusCode::BadDataEncodingInvalid),
        }
    }
}

pub fn id_of(name: &str) -> NodeId {
    NodeId::new(TAGS, name.to_owned())
}

/// The text of a NodeId in the tags' namespace.
pub fn name_of(id: &NodeId) -> Option<&str> {
    match &id.identifier {
        Identifier::String(name) if id.namespace == TAGS => Some(name.as_ref()),
        _ => None,
    }
}

impl<'a> Space<'a> {
    pub fn new(model: &'a Model, plant: Arc<Plant>) -> Self {
        Self { model, plant }
    }

    fn place(&self, id: &NodeId) -> Option<Place> {
        Place::find(&self.plant, name_of(id)?)
    }

    pub fn tag(&self, id: &NodeId) -> Option<Tag> {
        self.plant.tag(name_of(id)?)
    }

    /// The action behind a method, called on its parent or on its device.
    pub fn action(&self, object: &NodeId, method: &NodeId) -> Option<Tag> {
        let place = self.place(method)?;
        let parent = place.parent();
        match place {
            Place::Method(tag) if *object == parent || *object == id_of(&tag.device.name) => {
                Some(tag)
            }
            _ => None,
        }
    }

    pub fn node(&self, id: &NodeId) -> Option<Cow<'a, Node>> {
        match self.place(id) {
            Some(place) => Some(Cow::Owned(place.node())),
            None => self.model.node(id).map(Cow::Borrowed),
        }
    }

    pub fn links(&self, id: &NodeId) -> Option<Vec<Link>> {
        if let Some(place) = self.place(id) {
            return Some(place.links(&self.plant));
        }
        let mut links = self.model.links(id)?.to_vec();
        links.extend(place::anchored_at(id, &self.plant));
        Some(links)
    }

    /// A null `kind` stands for any.
    pub fn is_of_kind(&self, link: &Link, kind: &NodeId, or_subtype: bool) -> bool {
        let is = |kind| link.kind == kind || (or_subtype && self.model.is_subtype(link.kind, kind));
        kind.is_null() || (kind.namespace == 0 && kind.as_u32().is_some_and(is))
    }

    pub fn is_named(&self, id: &NodeId, name: &QualifiedName) -> bool {
        // Spares us making up a node for each of a thousand devices.
        let may_be = |text: &str| text.ends_with(name.name.as_ref()) || text.contains('.');
        name_of(id).is_none_or(may_be)
            && self.node(id).is_some_and(|node| node.browse_name == *name)
    }

    /// An error says that there is nothing to read; a bad point, that there is no value now.
    pub fn read(&self, target: &Target, may_write: bool) -> Result<Point, StatusCode> {
        let mut point = match (target.attribute, self.place(&target.node)) {
            (AttributeId::Value, Some(place)) => place.value()?,
            (AttributeId::Value, None) => self.model.value(&target.node)?,
            (attribute, _) => {
                let node = self
                    .node(&target.node)
                    .ok_or(StatusCode::BadNodeIdUnknown)?;
                let value = node.attribute(attribute, may_write);
                Point::good(value.ok_or(StatusCode::BadAttributeIdInvalid)?)
            }
        };
        if target.attribute == AttributeId::Value {
            point.time.get_or_insert_with(Timestamp::now);
        }
        Ok(match &target.range {
            Some(range) => point.part(range),
            None => point,
        })
    }
}
