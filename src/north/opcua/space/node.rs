//! A node and its attributes.

use opcua::types::{
    AttributeId, LocalizedText, NodeClass, NodeId, QualifiedName, ReferenceTypeId, Variant,
};

pub const READ: u8 = 1;
pub const WRITE: u8 = 2;
pub const HISTORY: u8 = 4;
pub const SCALAR: i32 = -1;
pub const LIST: i32 = 1;

#[derive(Debug, Clone)]
pub struct Node {
    pub id: NodeId,
    pub browse_name: QualifiedName,
    pub display_name: String,
    pub description: String,
    /// Null unless it is an object or a variable.
    pub type_definition: NodeId,
    pub class: Class,
}

#[derive(Debug, Clone)]
pub enum Class {
    Object {
        notifies: bool,
    },
    Variable {
        data_type: NodeId,
        rank: i32,
        access: u8,
    },
    Method {
        executable: bool,
        writes: bool,
    },
    ObjectType {
        is_abstract: bool,
    },
    VariableType {
        is_abstract: bool,
        data_type: NodeId,
        rank: i32,
    },
    ReferenceType {
        is_abstract: bool,
        symmetric: bool,
        inverse_name: String,
    },
    DataType {
        is_abstract: bool,
        definition: Option<Variant>,
    },
}

/// A reference, seen from one of its ends.
#[derive(Debug, Clone, PartialEq)]
pub struct Link {
    /// A reference type of the standard.
    pub kind: u32,
    pub forward: bool,
    pub target: NodeId,
}

impl Link {
    pub fn to(kind: ReferenceTypeId, target: impl Into<NodeId>) -> Self {
        Self {
            kind: kind as u32,
            forward: true,
            target: target.into(),
        }
    }

    pub fn back(kind: ReferenceTypeId, source: impl Into<NodeId>) -> Self {
        Self {
            forward: false,
            ..Self::to(kind, source)
        }
    }
}

impl Node {
    pub fn node_class(&self) -> NodeClass {
        match self.class {
            Class::Object { .. } => NodeClass::Object,
            Class::Variable { .. } => NodeClass::Variable,
            Class::Method { .. } => NodeClass::Method,
            Class::ObjectType { .. } => NodeClass::ObjectType,
            Class::VariableType { .. } => NodeClass::VariableType,
            Class::ReferenceType { .. } => NodeClass::ReferenceType,
            Class::DataType { .. } => NodeClass::DataType,
        }
    }

    /// Any but the value.
    pub fn attribute(&self, attribute: AttributeId, may_write: bool) -> Option<Variant> {
        use {AttributeId as A, Class::*};
        let text = |text: &String| LocalizedText::from(text).into();
        Some(match (attribute, &self.class) {
            (A::NodeId, _) => self.id.clone().into(),
            (A::NodeClass, _) => (self.node_class() as i32).into(),
            (A::BrowseName, _) => self.browse_name.clone().into(),
            (A::DisplayName, _) => text(&self.display_name),
            (A::Description, _) => text(&self.description),
            (A::WriteMask | A::UserWriteMask, _) => 0u32.into(),
            (A::EventNotifier, Object { notifies }) => u8::from(*notifies).into(),
            (A::DataType, Variable { data_type, .. } | VariableType { data_type, .. }) => {
                data_type.clone().into()
            }
            (A::ValueRank, Variable { rank, .. } | VariableType { rank, .. }) => (*rank).into(),
            (A::ArrayDimensions, Variable { rank, .. } | VariableType { rank, .. }) => {
                let open_lengths = usize::try_from(*rank).map(|rank| vec![0u32; rank]);
                open_lengths.map(Variant::from).unwrap_or_default()
            }
            (A::UserAccessLevel, Variable { access, .. }) if !may_write => (access & !WRITE).into(),
            (A::AccessLevel | A::UserAccessLevel, Variable { access, .. }) => (*access).into(),
            (A::AccessLevelEx, Variable { access, .. }) => u32::from(*access).into(),
            (A::MinimumSamplingInterval, Variable { .. }) => 0f64.into(),
            (A::Historizing, Variable { access, .. }) => (access & HISTORY != 0).into(),
            (A::UserExecutable, Method { writes: true, .. }) if !may_write => false.into(),
            (A::Executable | A::UserExecutable, Method { executable, .. }) => (*executable).into(),
            (
                A::IsAbstract,
                ObjectType { is_abstract }
                | VariableType { is_abstract, .. }
                | ReferenceType { is_abstract, .. }
                | DataType { is_abstract, .. },
            ) => (*is_abstract).into(),
            (A::Symmetric, ReferenceType { symmetric, .. }) => (*symmetric).into(),
            (A::InverseName, ReferenceType { inverse_name, .. }) => text(inverse_name),
            (A::DataTypeDefinition, DataType { definition, .. }) => definition.clone()?,
            _ => return None,
        })
    }
}
