//! Writes: each is carried out once, or not at all, and answered.

use serde_json::json;

use super::*;

const SETPOINT: &str = "oven/controller1/ram_setpoint";
const WRITES: &str = "accept_writes = true";

fn ready(options: &str) -> (Rig, Process) {
    let rig = Rig::new(&format!("{KILN}{OVEN}"), options);
    let gateway = rig.run_until_online();
    rig.next(0, "tags/oven/online");
    (rig, gateway)
}

impl Rig {
    fn set(&self, tag: &str, payload: &str) -> Json {
        let from = self.proxy.count();
        self.publish(&format!("jumo/plant1/set/{tag}"), false, [payload]);
        self.next(from, &format!("result/{tag}")).1.json()
    }

    /// By the audit log, which has every write that reached an instrument.
    fn writes(&self) -> usize {
        let log = std::fs::read_to_string(self.site.path("state/audit/writes.jsonl"));
        log.unwrap_or_default().lines().count()
    }
}

#[test]
fn a_write_is_answered_after_its_new_value_and_works_after_a_broker_restart() {
    let (mut rig, _gateway) = ready(WRITES);
    let result = rig.set(SETPOINT, r#"{"value":25.5,"id":"a1"}"#);
    assert_eq!(result, json!({"id": "a1", "result": "ok", "value": 25.5}));
    let is_new = |sent: &Sent| sent.is(&format!("tags/{SETPOINT}")) && sent.json()["value"] == 25.5;
    assert!(
        rig.proxy.wait(0, "the value", is_new).0 < rig.next(0, &format!("result/{SETPOINT}")).0
    );

    let from = rig.proxy.count();
    rig.restart_broker();
    rig.online(from);
    assert_eq!(
        rig.set(SETPOINT, "30"),
        json!({"result": "ok", "value": 30.0})
    );
}

#[test]
fn a_command_that_cannot_be_carried_out_is_told_why() {
    let (rig, _gateway) = ready(WRITES);
    let oversized = "1".repeat(500_000);
    for (tag, payload, result, message) in [
        ("oven/nothing", "1", "unknown_tag", "no tag"),
        ("kiln/modbus_flag", "true", "not_writable", "`writable`"),
        (SETPOINT, "1201", "out_of_range", "1200"),
        (SETPOINT, "warm", "bad_value", "JSON"),
        (SETPOINT, &oversized, "bad_value", "larger than"),
        (
            SETPOINT,
            r#"{"value":1,"expires":"2020-01-01T00:00:00Z"}"#,
            "expired",
            "`expires`",
        ),
        ("oven/program/start", "1", "bad_value", "needs an id"),
    ] {
        let answer = rig.set(tag, payload);
        assert_eq!(answer["result"], result, "{answer}");
        assert!(
            answer["message"].as_str().unwrap().contains(message),
            "{answer}"
        );
    }
    assert_eq!((rig.writes(), rig.proxy.connections()), (0, 1));
}

#[test]
fn writes_are_denied_unless_the_broker_is_trusted_with_them() {
    let (rig, _gateway) = ready("");
    assert_eq!(rig.set(SETPOINT, "20")["result"], "denied");
    assert_eq!(rig.writes(), 0);
}

#[test]
fn a_retained_or_queued_command_is_not_carried_out() {
    let (rig, mut gateway) = ready(WRITES);
    gateway.stop();
    let topic = format!("jumo/plant1/set/{SETPOINT}");
    rig.publish(&topic, true, ["11"]);
    rig.publish(&topic, false, ["12"]);
    let from = rig.proxy.count();
    let _gateway = rig.run_until_online();
    assert_eq!(
        rig.next(from, &format!("result/{SETPOINT}")).1.json()["result"],
        "expired"
    );
    assert_eq!(rig.set(SETPOINT, "13")["result"], "ok");
    assert_eq!(rig.writes(), 1);
}

#[test]
fn an_id_that_comes_again_gets_its_result_again_even_after_a_restart() {
    let (mut rig, mut gateway) = ready(WRITES);
    rig.simulate("oven slow 200ms");
    let (command, from) = (r#"{"value":3,"id":"p1"}"#, rig.proxy.count());
    rig.publish("jumo/plant1/set/oven/program/start", false, [command; 2]);
    let (place, first) = rig.next(from, "result/oven/program/start");
    assert_eq!(first.json()["result"], "ok");
    assert_eq!(
        rig.next(place + 1, "result/oven/program/start").1.json(),
        first.json()
    );
    rig.simulate("oven slow off");

    gateway.stop();
    let _gateway = rig.run_until_online();
    assert_eq!(rig.set("oven/program/start", command), first.json());
    assert_eq!(rig.writes(), 1);
    assert_eq!(rig.set(SETPOINT, command)["result"], "ok");
    assert_eq!(rig.writes(), 2);
}

#[test]
fn a_flood_stops_neither_the_polls_nor_the_connection() {
    let (rig, _gateway) = ready(WRITES);
    let from = rig.proxy.count();
    let (client, mut connection) = Client::new(rig.client_options(), 5000);
    let topic = format!("jumo/plant1/set/{SETPOINT}");
    for number in 0..4000 {
        let value = (number % 1000).to_string();
        client
            .publish(&topic, QoS::AtLeastOnce, false, value)
            .unwrap();
    }
    let events = connection.iter().map(Result::unwrap);
    events
        .filter(|event| matches!(event, Event::Incoming(Packet::PubAck(_))))
        .nth(3999);

    let results = format!("result/{SETPOINT}");
    let (place, _) = rig.proxy.wait(from, "a refusal", |sent| {
        sent.is(&results) && sent.json()["result"] == "busy"
    });
    assert_eq!(rig.next(place, CHANNEL).1.json()["quality"], "good");
    // While it lasts, a command may get no answer at all.
    wait_for("the flood's end", || {
        rig.publish("jumo/plant1/set/oven/nothing", false, ["1"]);
        let mut sent = rig.proxy.sent().into_iter();
        sent.find(|sent| sent.is("result/oven/nothing") && sent.json()["result"] == "unknown_tag")
    });
    assert_eq!(rig.proxy.connections(), 1);
}

#[test]
fn a_large_retained_message_on_a_slow_link_does_not_keep_the_connection_down() {
    let rig = Rig::new(KILN, &format!("{WRITES}\nkeep_alive = \"6s\""));
    rig.publish("jumo/plant1/set/kiln/x", true, [vec![b'1'; 1_000_000]]);
    rig.proxy.slow_down();
    let _gateway = rig.run_until_online();
    rig.next(0, "result/kiln/x");
    assert_eq!(rig.proxy.connections(), 1);
}
