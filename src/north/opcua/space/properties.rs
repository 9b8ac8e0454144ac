//! What hangs on a device or a tag: the nameplate, the health, ranges, units and state texts.

use opcua::types::{
    Argument, DataTypeId, EnumValueType, ExtensionObject, LocalizedText, NodeId, Range, StatusCode,
    Variant,
};

use super::node::{LIST, SCALAR};
use super::{DI, Point, TYPES, units};
use crate::tag::{Cadence, Device, Kind, Origin, Reason, Signal, State, Tag, Value};

pub const HEALTH: &str = "DeviceHealth";
pub const ARGUMENTS: &str = "InputArguments";

/// Every name that a device or a tag may have below it.
pub const DEVICE: [&str; 12] = [
    HEALTH,
    "Manufacturer",
    "Model",
    "ProductCode",
    "SerialNumber",
    "SoftwareRevision",
    "HardwareRevision",
    "DeviceRevision",
    "DeviceManual",
    "RevisionCounter",
    "Line",
    "Address",
];
pub const TAG: [&str; 8] = [
    "EURange",
    "EngineeringUnits",
    "FalseState",
    "TrueState",
    "EnumStrings",
    "EnumValues",
    "ValueAsText",
    ARGUMENTS,
];

const HEALTH_ENUMERATION: u32 = 6244;

/// As DI numbers them.
#[derive(Clone, Copy)]
enum Health {
    Normal = 0,
    Failure = 1,
    CheckFunction = 2,
    MaintenanceRequired = 4,
}

pub struct Property {
    pub name: &'static str,
    pub namespace: u16,
    pub description: &'static str,
    pub data_type: NodeId,
    pub point: Point,
}

impl Property {
    pub fn rank(&self) -> i32 {
        if self.point.value.is_array() {
            LIST
        } else {
            SCALAR
        }
    }
}

fn text(text: &str) -> Point {
    Point::good(LocalizedText::from(text))
}

pub fn of_device(device: &Device, name: &str) -> Option<Property> {
    use DataTypeId::{Byte, Int32, LocalizedText, String};
    let name = DEVICE.into_iter().find(|each| *each == name)?;
    let Origin::Instrument {
        title,
        manufacturer,
        line,
        address,
        ..
    } = &device.origin
    else {
        return None;
    };
    let read = |path| {
        let index = device.tags.index_of(path)?;
        let sample = device.sample(index);
        let mut point = Point::of(&device.tags[index].kind, &sample);
        point.value = sample.reading.value().map(Value::to_string).into();
        Some(point)
    };
    let read_or_empty = |path| read(path).unwrap_or_else(|| Point::good(""));
    let (data_type, description, point) = match name {
        HEALTH => (
            Int32,
            "What the instrument's own signals say of it",
            health(device),
        ),
        "Manufacturer" => (LocalizedText, "Who made it", text(manufacturer)),
        "Model" => (LocalizedText, "The model's name", text(title)),
        "ProductCode" => (String, "What it calls itself", read("info/name")?),
        "SerialNumber" => (
            String,
            "Empty if it tells none",
            read_or_empty("info/serial_number"),
        ),
        "SoftwareRevision" => (
            String,
            "Empty if it tells none",
            read_or_empty("info/software_version"),
        ),
        "RevisionCounter" => (Int32, "-1: changes are not counted", Point::good(-1)),
        "Line" => (String, "The line that it is on", Point::good(&**line)),
        "Address" => (Byte, "Its address on the line", Point::good((*address)?)),
        _ => (
            String,
            "Empty: the instrument doesn't tell",
            Point::good(""),
        ),
    };
    Some(Property {
        name,
        namespace: if matches!(name, "Line" | "Address") {
            TYPES
        } else {
            DI
        },
        data_type: match name {
            HEALTH => NodeId::new(DI, HEALTH_ENUMERATION),
            _ => data_type.into(),
        },
        description,
        point,
    })
}

fn health(device: &Device) -> Point {
    let mut found = Vec::new();
    let mut is_waiting = device.is_online().is_none();
    let (mut is_refusing, mut has_values) = (false, false);
    for (spec, sample) in device.tags.iter().zip(device.samples()) {
        let value = sample.reading.value();
        let reason = sample.reading.quality().reason();
        found.extend(spec.signal.filter(|_| value == Some(&Value::Bool(true))));
        // A device that is back has `online` before its signals have been read again.
        is_waiting |= matches!(reason, Some(Reason::Waiting | Reason::Offline))
            && spec.signal.is_some_and(|s| s != Signal::Alarm);
        if spec.cadence == Cadence::Process {
            has_values |= value.is_some();
            match reason {
                Some(Reason::Busy) => found.push(Signal::FunctionCheck),
                Some(Reason::Locked | Reason::WrongModel) => is_refusing = true,
                _ => {}
            }
        }
    }
    let is_lost = device.is_online() == Some(false) || (is_refusing && !has_values);
    let health = if is_lost || found.contains(&Signal::Failure) {
        Health::Failure
    } else if found.contains(&Signal::FunctionCheck) {
        Health::CheckFunction
    } else if found.contains(&Signal::Maintenance) {
        Health::MaintenanceRequired
    } else if is_waiting {
        return Point::bad(StatusCode::BadWaitingForInitialData);
    } else {
        Health::Normal
    };
    Point::good(health as i32)
}

pub fn of_tag(tag: &Tag, name: &str) -> Option<Property> {
    use DataTypeId as Type;
    let name = TAG.into_iter().find(|each| *each == name)?;
    let spec = tag.spec();
    let told = || Some(tag.device.description(tag.index)).filter(|_| spec.kind.is_number());
    let bit_text = |bit: bool| match &spec.bit_texts {
        Some(texts) => text(&texts[usize::from(bit)]),
        None => text(&bit.to_string()),
    };
    let (data_type, description, point) = match (name, &spec.kind) {
        ("EURange", _) => {
            let crate::tag::Range { low, high } = told()?.range?;
            let range = Point::good(ExtensionObject::from_message(Range { low, high }));
            (
                Type::Range,
                "The engineering range, and the limits of a write",
                range,
            )
        }
        ("EngineeringUnits", _) => {
            let unit = ExtensionObject::from_message(units::information(&told()?.unit?));
            (Type::EUInformation, "The unit", Point::good(unit))
        }
        ("FalseState", Kind::Bool) => (Type::LocalizedText, "What false means", bit_text(false)),
        ("TrueState", Kind::Bool) => (Type::LocalizedText, "What true means", bit_text(true)),
        ("EnumStrings", Kind::States(states)) if count_from_zero(states) => {
            let names = states.iter().map(|state| LocalizedText::from(&*state.name));
            (
                Type::LocalizedText,
                "The states' names, from 0 on",
                Point::good(Vec::from_iter(names)),
            )
        }
        ("EnumValues", Kind::States(states)) if !count_from_zero(states) => {
            let values = Vec::from_iter(states.iter().map(enum_value));
            (
                Type::EnumValueType,
                "The states' numbers and names",
                Point::good(values),
            )
        }
        ("ValueAsText", Kind::States(states)) if !count_from_zero(states) => {
            let sample = tag.sample();
            let name = sample
                .reading
                .value()
                .map(|value| LocalizedText::from(value.to_string()));
            let mut point = Point::of(&spec.kind, &sample);
            point.value = Variant::from(name);
            (Type::LocalizedText, "The present state's name", point)
        }
        (ARGUMENTS, kind) if spec.is_action() && *kind != Kind::Bool => {
            let argument = ExtensionObject::from_message(Argument {
                name: "Value".into(),
                data_type: self::data_type(kind),
                value_rank: SCALAR,
                array_dimensions: Some(Vec::new()),
                description: (*spec.summary).into(),
            });
            (
                Type::Argument,
                "What the action takes",
                Point::good(vec![argument]),
            )
        }
        _ => return None,
    };
    Some(Property {
        name,
        namespace: 0,
        data_type: data_type.into(),
        description,
        point,
    })
}

fn enum_value(state: &State) -> ExtensionObject {
    ExtensionObject::from_message(EnumValueType {
        value: state.number.into(),
        display_name: (*state.name).into(),
        description: LocalizedText::null(),
    })
}

pub fn count_from_zero(states: &[State]) -> bool {
    states
        .iter()
        .zip(0..)
        .all(|(state, number)| state.number == number)
}

pub fn data_type(kind: &Kind) -> NodeId {
    NodeId::from(match kind {
        Kind::Float => DataTypeId::Float,
        Kind::Double => DataTypeId::Double,
        Kind::Int32 => DataTypeId::Int32,
        Kind::UInt32 | Kind::States(_) => DataTypeId::UInt32,
        Kind::Bool => DataTypeId::Boolean,
        Kind::Text => DataTypeId::String,
    })
}
