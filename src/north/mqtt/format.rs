//! What a session asks of `json`, `json-batch` and `sparkplug`. A format does no I/O.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rumqttc::LastWill;

use super::commands::Commands;
use super::link::{Message, Outbox};
use crate::tag::{Batch, Device, Plant};

/// A broker that is further behind than this does not have the current values.
pub const FAR_BEHIND: Duration = Duration::from_secs(10);

pub struct Turn<'a> {
    pub out: &'a mut Outbox,
    /// Every sample below this `seq` has been handed to the format, or is lost.
    pub position: u64,
    pub now: Instant,
}

pub struct Subscription {
    pub filter: String,
    pub purpose: Purpose,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Something that the user has asked for depends on it.
    Needed,
    Optional,
    /// One of our own topics: see [`Echo`](super::echo::Echo).
    Echo,
}

/// The format wants this connection closed and a new one made.
pub struct Reconnect;

pub trait Format: Send {
    /// Asked once for each CONNECT.
    fn will(&mut self) -> LastWill;
    fn subscriptions(&self) -> Vec<Subscription>;
    /// The broker has accepted a connection. Samples below `live_from` are its backlog.
    fn begin(&mut self, live_from: u64, turn: &mut Turn);
    fn receive(
        &mut self,
        message: &Message,
        commands: &mut Commands,
        turn: &mut Turn,
    ) -> Result<(), Reconnect>;

    /// Why it takes no samples now.
    fn obstacle(&self) -> Option<&str> {
        None
    }
    /// Sends a part of what must go ahead of any sample. False when there is nothing.
    fn prepare(&mut self, turn: &mut Turn) -> bool;
    fn plant(&mut self, plant: Arc<Plant>, turn: &mut Turn);
    /// It has new labels, units or ranges. It may have left the plant since.
    fn described(&mut self, device: Arc<Device>, turn: &mut Turn);
    fn samples(&mut self, batch: &Arc<Batch>, is_late: bool, turn: &mut Turn);
    fn gap(&mut self, turn: &mut Turn);
    /// No sample is waiting. Sends a part of what else there is, or says false.
    fn caught_up(&mut self, turn: &mut Turn) -> bool;
    /// The first sample that it has taken but not sent, and when it will send it.
    fn held(&self) -> Option<(u64, Instant)>;
    /// How a command ended, as JSON.
    fn answer(&mut self, tag: &str, result: &str, turn: &mut Turn);
    /// Whether the samples that it sends are the current ones.
    fn is_live(&self) -> bool;
    /// Says what the will would.
    fn goodbye(&mut self, turn: &mut Turn);
}

/// This very device, and not just one of its name.
pub fn is_in(plant: &Plant, device: &Device) -> bool {
    plant
        .device(&device.name)
        .is_some_and(|same| same.id == device.id)
}
