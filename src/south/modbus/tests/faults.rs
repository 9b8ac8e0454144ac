//! A wire that misbehaves.

use super::*;
use crate::tag::{Value, Verdict};

fn twins(more: &str) -> Rig {
    let mut rig = with_profile(TWINS, more, 1);
    rig.bus.set_float("own", 0x10, 20.0);
    rig.bus.set_float("own", 0x20, 77.0);
    rig
}

#[track_caller]
fn assert_twins_never_mixed(rig: &Rig) {
    for (tag, sample) in rig.samples() {
        match (&*tag, sample.reading.value()) {
            ("own/first", Some(value)) => assert_eq!(*value, Value::Float(20.0)),
            ("own/second", Some(value)) => assert_eq!(*value, Value::Float(77.0)),
            _ => {}
        }
    }
    assert_eq!(
        (rig.number("own/first"), rig.number("own/second")),
        (20.0, 77.0)
    );
}

#[test]
fn a_late_reply_never_shows_under_the_next_read_however_late_it_is() {
    for late in (150..1500).step_by(7).chain([5000, 30_000]) {
        let mut rig = twins("poll = \"0s\"");
        rig.run_seconds(0.3);
        rig.control(&format!("own late {late}ms once on 0x10"));
        rig.run_for(Duration::from_millis(late) + seconds(7));
        assert_twins_never_mixed(&rig);
    }
}

#[test]
fn a_stray_frame_that_passes_for_the_probes_reply_lets_no_late_reply_through() {
    for late in (150..700).step_by(11) {
        let mut rig = twins("poll = \"0s\"");
        rig.run_seconds(0.3);
        rig.control("own foreign function");
        rig.control(&format!("own late {late}ms once on 0x10"));
        rig.run_seconds(3.0);
        assert_twins_never_mixed(&rig);
    }
}

#[test]
fn a_device_that_is_always_slower_than_the_time_out_shows_no_wrong_value() {
    let mut rig = twins("poll = \"0s\"");
    rig.control("own slow 260ms");
    rig.run_seconds(60.0);
    rig.control("own slow off");
    rig.run_seconds(20.0);
    assert_twins_never_mixed(&rig);
}

#[test]
fn a_reply_left_by_a_crashed_gateway_is_not_taken() {
    for moment in 0..40 {
        let mut rig = twins("poll = \"0s\"");
        rig.control("own slow 100ms");
        rig.run_for(seconds(1) + Duration::from_millis(moment * 6));
        rig.crash_and_restart();
        rig.run_seconds(3.0);
        assert_twins_never_mixed(&rig);
    }
}

#[test]
fn a_device_with_one_read_and_one_function_gets_back_in_step() {
    let profile = "functions = [3]\ntimeout = \"200ms\"\n[tags]\nonly = { address = 5, type = \"uint16\", summary = \"Only\" }";
    let mut rig = started(with_profile(profile, "", 1));
    rig.control("own lose-reply once");
    rig.bus.set_words("own", 5, &[321]);
    rig.run_seconds(2.0);
    assert_eq!(rig.number("own/only"), 321.0);
}

#[test]
fn modbus_tcp_drops_and_counts_a_late_reply() {
    let line = "[[line]]\nname = \"bus\"\nport = \"modbus-tcp://127.0.0.1:1\"\nbaud = 38400\n";
    let mut rig = started(Rig::new(&format!(
        "{line}{}",
        device("a", "logoscreen", 1, "timeout = \"200ms\"")
    )));
    rig.samples();
    rig.control("a late 260ms once");
    rig.run_seconds(10.0);
    assert_eq!(rig.number("a/diagnostics/timeouts"), 1.0);
    assert_eq!(rig.number("_line/bus/stray_frames"), 1.0);
    assert!(
        rig.samples()
            .iter()
            .all(|(_, sample)| sample.reading.quality() != OFFLINE)
    );
}

#[test]
fn foreign_frames_pieces_echo_and_noise_cost_no_time_out() {
    let faults = [
        ("foreign address", "stray_frames"),
        ("foreign function", "stray_frames"),
        ("foreign length", "stray_frames"),
        ("stray", "stray_frames"),
        ("noise", "noise"),
        ("pieces", "requests"),
        ("echo", "requests"),
    ];
    for (fault, counter) in faults {
        let mut rig = twins("");
        rig.control(fault);
        rig.run_seconds(15.0);
        assert_twins_never_mixed(&rig);
        assert_eq!(rig.number("_line/bus/timeouts"), 0.0, "{fault}");
        assert_eq!(rig.number("_line/bus/checksum_errors"), 0.0, "{fault}");
        assert!(
            rig.number(&format!("_line/bus/{counter}")) > 10.0,
            "{fault}"
        );
        assert_eq!(rig.value("_line/bus/echo"), Value::Bool(fault == "echo"));
    }
}

#[test]
fn a_damaged_reply_is_counted_and_asked_for_again_without_waiting_for_the_time_out() {
    let mut rig = started(one("logoscreen-500", "poll = \"0s\""));
    rig.control("a corrupt once");
    rig.sent.clear();
    rig.run_seconds(10.0);
    assert_eq!(rig.number("a/diagnostics/checksum_errors"), 1.0);
    assert_eq!(rig.number("a/diagnostics/timeouts"), 0.0);
    assert!(
        rig.sent
            .windows(2)
            .all(|pair| pair[1].0 - pair[0].0 < Duration::from_millis(200))
    );
}

#[test]
fn the_echo_of_a_write_is_never_its_acknowledgement() {
    let profile = r#"
        functions = [1, 3, 5, 6]
        timeout = "200ms"
        [tags]
        level = { address = 1, type = "uint16", summary = "Level" }
        [actions]
        word = { steps = [{ address = 9, write = 1 }], summary = "By function 6" }
        coil = { steps = [{ table = "coil", address = 9, write = 1 }], summary = "By function 5" }
    "#;
    for action in ["own/word", "own/coil"] {
        let mut rig = with_profile(profile, "writable = [\"word\", \"coil\"]", 1);
        rig.control("echo");
        let mut rig = started(rig);
        assert!(rig.write(action, "true").is_ok());
        rig.control("own dead");
        assert_eq!(rig.write(action, "true").verdict, Verdict::Unconfirmed);

        let mut plain = started(with_profile(profile, "writable = [\"word\", \"coil\"]", 1));
        assert!(plain.write(action, "true").is_ok());
    }
}

#[test]
fn an_echo_with_a_zero_behind_it_is_not_a_reply() {
    // The request for two words at 0x0400, and a zero, has the length and checksum of its reply.
    let profile = "functions = [3]\nword_order = \"low-first\"\ntimeout = \"200ms\"\n[tags]\nlevel = { address = 0x400, type = \"uint32\", summary = \"Level\" }";
    let mut rig = with_profile(profile, "", 1);
    rig.bus.set_words("own", 0x400, &[7, 0]);
    rig.control("echo");
    rig.control("noise");
    rig.run_seconds(60.0);
    assert_eq!(count_samples(&rig, "level"), 1);
    assert_eq!(rig.number("own/level"), 7.0);
}

#[test]
fn an_echoing_adapter_with_nothing_behind_it_is_offline() {
    let mut rig = one("logoscreen", "");
    rig.control("echo");
    rig.control("a dead");
    rig.run_seconds(10.0);
    assert_eq!(rig.quality("a/channel1/value"), OFFLINE);
    assert_eq!(count_samples(&rig, "channel1/value"), 1);
}

#[test]
fn a_minute_of_babble_is_counted_and_survived() {
    let mut rig = started(twins(""));
    rig.control("babble 60s");
    rig.run_seconds(10.0);
    assert_eq!(rig.quality("own/first"), OFFLINE);
    rig.run_seconds(56.0);
    assert_twins_never_mixed(&rig);
    assert!(rig.number("_line/bus/noise") > 200_000.0);
    assert_eq!(rig.value("_line/bus/connected"), Value::Bool(true));
}

#[test]
fn a_port_that_goes_in_mid_frame_is_offline_at_once_and_comes_back() {
    let mut rig = started(one(
        "logoscreen-500",
        "poll = \"0s\"\nwritable = [\"modbus_flag\"]",
    ));
    rig.run_seconds(0.031);
    rig.control("unplug");
    rig.run_seconds(0.001);
    assert_eq!(rig.quality("a/channel1/value"), OFFLINE);
    assert_eq!(rig.write("a/modbus_flag", "true").verdict, Verdict::Offline);
    rig.run_seconds(30.0);
    rig.control("replug");
    rig.run_seconds(1.0);
    assert_eq!(rig.quality("a/channel1/value"), Quality::Good);
    assert_eq!(rig.quality("a/info/name"), Quality::Good);
    assert!(rig.bus.writes("a").is_empty());
}

#[test]
fn two_failures_are_no_outage_and_three_are() {
    for (failures, goes_offline) in [(2, false), (3, true)] {
        let mut rig = started(one("logoscreen", ""));
        rig.samples();
        rig.control(&format!("a lose-request count {failures}"));
        rig.run_seconds(10.0);
        assert_eq!(count_samples(&rig, "online") > 0, goes_offline);
        assert_eq!(rig.quality("a/channel1/value"), Quality::Good);
    }
}

#[test]
fn a_cut_cable_takes_31_devices_offline_in_the_time_of_a_few_time_outs() {
    let devices =
        (1..=31).map(|address| device(&format!("d{address}"), "logoscreen-500", address, ""));
    let mut rig = Rig::new(&format!("{LINE}{}", devices.collect::<String>()));
    rig.run_seconds(20.0);
    rig.control("dead");
    rig.run_seconds(15.0);
    for address in 1..=31 {
        assert_eq!(rig.quality(&format!("d{address}/channel1/value")), OFFLINE);
    }
}
