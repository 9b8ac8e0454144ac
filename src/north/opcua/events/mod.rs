//! Events: alarms that come and go, devices lost and back, writes, and reloads.

mod filter;

use std::collections::HashSet;
use std::sync::Arc;

use opcua::crypto::random;
use opcua::types::{ByteString, LocalizedText, NodeId, ObjectId, ObjectTypeId, Variant};

use super::space::{TYPES, date_time, id_of};
use crate::tag::{
    AuditRecord, Device, Plant, Sample, Signal, TagIndex, Timestamp, Value, Verdict, diagnostics,
};

pub use filter::Filter;

const ALARM_TYPE: u32 = 1101;
const CONNECTION_TYPE: u32 = 1102;
const WRITE_TYPE: u32 = 1103;

/// Of news that needs nobody to act.
const ROUTINE: u16 = 100;

#[derive(Debug)]
pub struct Happening {
    /// The device that reports it, besides the server.
    pub device: Option<Arc<str>>,
    kind: NodeId,
    id: ByteString,
    source: NodeId,
    source_name: String,
    time: Timestamp,
    message: String,
    severity: u16,
    /// The fields that its type adds.
    details: Vec<(&'static str, Variant)>,
}

impl Happening {
    fn new(kind: NodeId, source_name: &str, time: Timestamp, message: String) -> Self {
        Self {
            device: source_name.split('/').next().map(Arc::from),
            kind,
            id: random::byte_string(16),
            source: id_of(source_name),
            source_name: source_name.to_owned(),
            time,
            message,
            severity: ROUTINE,
            details: Vec::new(),
        }
    }

    pub fn model_change() -> Self {
        let kind = ObjectTypeId::BaseModelChangeEventType.into();
        Self {
            device: None,
            source: ObjectId::Server.into(),
            ..Self::new(
                kind,
                "Server",
                Timestamp::now(),
                "the devices have changed".into(),
            )
        }
    }

    pub fn write(record: &AuditRecord) -> Self {
        let AuditRecord {
            user,
            tag,
            old,
            new,
            ..
        } = record;
        let result = record.result.name();
        let side = format!("{:?}", record.side).to_lowercase();
        let message = format!("write of {new} to {tag} by {user} ({side}): {result}");
        let as_text = |value: &serde_json::Value| match value {
            serde_json::Value::Null => Variant::Empty,
            serde_json::Value::String(text) => text.as_str().into(),
            other => other.to_string().into(),
        };
        Self {
            severity: if record.result == Verdict::Ok {
                ROUTINE
            } else {
                300
            },
            details: vec![
                ("User", user.as_str().into()),
                ("Side", side.into()),
                ("Result", result.into()),
                ("OldValue", as_text(old)),
                ("NewValue", as_text(new)),
            ],
            ..Self::new(NodeId::new(TYPES, WRITE_TYPE), tag, record.time, message)
        }
    }

    fn is_a(&self, kind: &NodeId) -> bool {
        self.kind == *kind || *kind == ObjectTypeId::BaseEventType
    }

    fn field(&self, name: &str) -> Variant {
        match name {
            "EventId" => self.id.clone().into(),
            "EventType" => self.kind.clone().into(),
            "SourceNode" => self.source.clone().into(),
            "SourceName" => self.source_name.as_str().into(),
            "Time" | "ReceiveTime" => date_time(self.time).into(),
            "Message" => LocalizedText::from(&self.message).into(),
            "Severity" => self.severity.into(),
            _ => {
                let detail = self.details.iter().find(|(each, _)| *each == name);
                detail.map(|(_, value)| value.clone()).unwrap_or_default()
            }
        }
    }
}

/// The names of the signals that stand, and of `online` for each device that is lost.
#[derive(Default)]
pub struct Troubles(HashSet<String>);

impl Troubles {
    /// A sample without a value changes nothing: an alarm doesn't go because its device does.
    pub fn note(&mut self, device: &Device, index: TagIndex, sample: &Sample) -> Option<Happening> {
        let spec = &device.tags[index];
        if spec.signal.is_none() && &*spec.path != diagnostics::ONLINE {
            return None;
        }
        let (value, name) = (sample.reading.value()?, device.tag_name(index));
        // A signal stands while it is true, and a loss while `online` is false.
        let stands = *value == Value::Bool(spec.signal.is_some());
        let is_news = if stands {
            self.0.insert(name.clone())
        } else {
            self.0.remove(&name)
        };
        if !is_news {
            return None;
        }
        let (kind, source, message, detail) = if spec.signal.is_some() {
            let change = if stands { "came" } else { "went" };
            let message = format!("{name} {change}: {}", device.label(index));
            (
                ALARM_TYPE,
                name.as_str(),
                message,
                ("Active", stands.into()),
            )
        } else {
            let state = if stands { "offline" } else { "online again" };
            let message = format!("{} is {state}", device.name);
            (
                CONNECTION_TYPE,
                &*device.name,
                message,
                ("Online", (!stands).into()),
            )
        };
        Some(Happening {
            severity: match spec.signal {
                _ if !stands => ROUTINE,
                None | Some(Signal::Failure) => 800,
                Some(Signal::Alarm) => 700,
                Some(Signal::Maintenance) => 400,
                Some(Signal::FunctionCheck) => 300,
            },
            details: vec![detail],
            ..Happening::new(NodeId::new(TYPES, kind), source, sample.time, message)
        })
    }

    /// For when samples have passed unseen.
    pub fn catch_up(&mut self, plant: &Plant) -> Vec<Happening> {
        let mut happenings = Vec::new();
        for device in plant.devices() {
            let samples = device.samples().into_iter().enumerate();
            happenings
                .extend(samples.filter_map(|(index, sample)| self.note(device, index, &sample)));
        }
        happenings
    }

    pub fn forget_removed(&mut self, plant: &Plant) {
        self.0.retain(|name| plant.tag(name).is_some());
    }
}
