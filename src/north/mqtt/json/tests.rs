//! What takes too long to bring about with a real broker.

use std::path::Path;

use super::*;
use crate::tag::{Kind, Reading, Store, TagSpec, Timestamp, Value};
use crate::testing::instrument;

struct Rig {
    json: Json,
    out: Outbox,
    store: Arc<Store>,
    kiln: Arc<Device>,
    position: u64,
    now: Instant,
    _state: tempfile::TempDir,
}

impl Rig {
    async fn online() -> Self {
        let text = "[gateway]\nname = \"p\"\n[mqtt]\nurl = \"mqtt://localhost\"\nprefix = \"p\"";
        let config = crate::config::parse(text, Path::new("gateway.toml")).unwrap();
        let (state, now) = (tempfile::tempdir().unwrap(), Instant::now());
        let tags = ["a", "b"].map(|path| TagSpec::new(path, Kind::Int32, ""));
        let mut rig = Self {
            json: Json::load(&config.mqtt[0], &Scribe::start(state.path(), "x"))
                .await
                .unwrap(),
            out: Outbox::new(None, now),
            store: Store::new(1),
            kiln: instrument("kiln", tags.into()),
            position: 1,
            now,
            _state: state,
        };
        rig.store.set_devices(vec![rig.kiln.clone()]);
        let plant = rig.store.plant();
        let sent = rig.turn(|json, turn| {
            json.begin(1, turn);
            json.plant(plant, turn);
            while json.caught_up(turn) {}
        });
        assert_eq!(sent.last().unwrap(), "status online");
        rig
    }

    /// The retained messages that it makes, as topic and value.
    fn turn(&mut self, act: impl FnOnce(&mut Json, &mut Turn)) -> Vec<String> {
        let (out, position, now) = (&mut self.out, self.position, self.now);
        act(&mut self.json, &mut Turn { out, position, now });
        let retained = self
            .out
            .take_published(now)
            .into_iter()
            .filter(|each| each.retain);
        let show = |each: rumqttc::Publish| {
            let json = serde_json::from_slice::<serde_json::Value>(&each.payload);
            let text = String::from_utf8_lossy(&each.payload).into();
            format!(
                "{} {}",
                &each.topic[2..],
                json.map_or(text, |json| json["value"].to_string())
            )
        };
        retained.map(show).collect()
    }

    fn make(&mut self, index: TagIndex, number: i64) -> Arc<Batch> {
        let reading = Reading::good(Value::Int(number));
        self.store
            .update(&self.kiln, Timestamp(0), [(index, reading)]);
        let (device, samples) = (self.kiln.clone(), vec![(index, self.kiln.sample(index))]);
        Arc::new(Batch { device, samples })
    }

    fn deliver(&mut self, batch: &Arc<Batch>, is_late: bool) -> Vec<String> {
        self.position = batch.samples[0].1.seq + 1;
        self.turn(|json, turn| {
            json.prepare(turn);
            json.samples(batch, is_late, turn);
        })
    }

    fn catch_up(&mut self) -> Vec<String> {
        self.turn(|json, turn| while json.caught_up(turn) {})
    }
}

#[tokio::test]
async fn a_value_that_was_dropped_is_made_good_before_online_is_said_again() {
    let mut rig = Rig::online().await;
    let first = rig.make(0, 1);
    assert_eq!(rig.deliver(&first, false), ["tags/kiln/a 1"]);
    rig.make(0, 2);
    let kept = rig.make(1, 3);
    rig.position = 3;
    assert_eq!(rig.turn(|json, turn| json.gap(turn)), ["status offline"]);
    assert_eq!(rig.deliver(&kept, true), ["tags/kiln/b 3"]);
    assert_eq!(rig.catch_up(), ["tags/kiln/a 2", "status online"]);
}

#[tokio::test]
async fn a_broker_that_falls_far_behind_is_told_offline_and_keeps_no_old_value() {
    let mut rig = Rig::online().await;
    let (old, current) = (rig.make(0, 1), rig.make(0, 2));
    rig.now += FAR_BEHIND;
    assert_eq!(rig.deliver(&old, true), ["status offline"]);
    assert_eq!(rig.deliver(&current, true), ["tags/kiln/a 2"]);
    assert_eq!(rig.catch_up(), ["status online"]);
}

#[tokio::test]
async fn online_waits_for_a_value_that_is_still_on_its_way_to_the_journal() {
    let mut rig = Rig::online().await;
    rig.turn(|json, turn| json.gap(turn));
    let late = rig.make(0, 1);
    assert!(rig.catch_up().is_empty());
    rig.deliver(&late, false);
    assert_eq!(rig.catch_up(), ["status online"]);
}

#[tokio::test]
async fn a_reply_is_not_split_between_two_batches() {
    let mut rig = Rig::online().await;
    rig.json.gatherer = Some(Gatherer::default());
    let first = rig.make(1, 1);
    let samples =
        [(0, 2), (1, 3)].map(|(index, number)| rig.make(index, number).samples[0].clone());
    let (device, samples) = (rig.kiln.clone(), samples.into());
    let second = Arc::new(Batch { device, samples });
    let (out, position, now) = (&mut rig.out, 4, rig.now + Duration::from_secs(1));
    let turn = &mut Turn { out, position, now };
    rig.json.samples(&first, false, turn);
    rig.json.samples(&second, false, turn);
    rig.json.goodbye(turn);
    let sizes = rig.out.take_published(now).into_iter().filter_map(|each| {
        let json: serde_json::Value = serde_json::from_slice(&each.payload).ok()?;
        Some(json["samples"].as_array()?.len())
    });
    assert_eq!(sizes.collect::<Vec<_>>(), [1, 2]);
}
