//! Writes and actions, and the truth about each.

use chrono::{Local, TimeDelta};

use super::*;
use crate::tag::{Value, Verdict};

#[test]
fn every_programmable_parameter_is_written_and_read_back() {
    let mut rig = connected();
    for (path, value, keyword, held, needs_bracket) in [
        ("chart_speed", "20", "FEEDP", "20", false),
        ("channel2/plot", "false", "PLOTS CH2", "OFFP", false),
        ("channel3/filter", "5.1", "FILT CH3", "+005.1", true),
        (
            "channel1/limit1",
            "-12.5",
            "LIMR CH1",
            "-012.5 +800.0",
            true,
        ),
        ("channel1/limit2", "90", "LIMR CH1", "-012.5 +090.0", true),
        ("clock/date", "1990-12-31", "DATE", "31.12.90", true),
        ("clock/time", "13:59", "TIME", "13:59", true),
        (
            "clock/summer_time_start",
            "2027-03-28T02:00",
            "TIMEB",
            "28.03.27 02:00",
            true,
        ),
        (
            "clock/summer_time_end",
            "2027-10-31T03:00",
            "TIMEE",
            "31.10.27 03:00",
            true,
        ),
    ] {
        let tag = format!("r/{path}");
        rig.sent.clear();
        let outcome = rig.write(&tag, value);
        assert!(outcome.is_ok(), "{path}: {outcome:?}");
        assert_eq!(outcome.value.unwrap().to_string(), value);
        assert_eq!(shown(&rig, &tag), value);
        assert_eq!(rig.bus.setting("r", keyword), held);
        rig.run_seconds(0.5);
        assert_eq!(programmed(&rig).len(), if needs_bracket { 3 } else { 1 });
        assert!(!rig.bus.bracket_open("r"));
    }
}

#[test]
fn a_write_is_the_next_request_and_no_older_value_follows_it() {
    let mut rig = alone(&format!("poll = \"0s\"\n{WRITABLE}"));
    rig.run_seconds(2.0);
    rig.sent.clear();
    assert!(rig.write("r/chart_speed", "60").is_ok());
    assert_eq!(commands(&rig)[..3], ["?FEEDP", "?FEEDP", "FEEDP 60"]);
    rig.samples();
    rig.run_seconds(60.0);
    assert!(rig.samples().iter().all(|(tag, _)| tag != "r/chart_speed"));
}

#[test]
fn a_value_that_is_held_is_not_written_and_a_runaway_script_stops_at_the_budget() {
    let mut rig = connected();
    for _ in 0..100 {
        assert_eq!(
            rig.write("r/channel1/filter", "1.5").value,
            Some(Value::Double(1.5))
        );
    }
    assert_eq!(programmed(&rig), [""; 0]);
    let verdicts: Vec<_> = (1..=60)
        .map(|n| rig.write("r/chart_speed", &n.to_string()).verdict)
        .collect();
    assert_eq!(
        verdicts,
        [vec![Verdict::Ok; 50], vec![Verdict::WearLimit; 10]].concat()
    );
    assert_eq!(programmed(&rig).len(), 50);
}

#[test]
fn a_spent_budget_opens_no_bracket() {
    let mut rig = alone(&format!("eeprom_writes_per_day = 0\n{WRITABLE}"));
    rig.run_seconds(1.0);
    assert_eq!(
        rig.write("r/channel1/filter", "2").verdict,
        Verdict::WearLimit
    );
    assert_eq!(programmed(&rig), [""; 0]);
}

#[test]
fn the_other_limit_is_kept_as_the_recorder_holds_it_now() {
    let mut rig = connected();
    rig.control("set LIMR CH1 = +011.0 +022.0");
    assert!(rig.write("r/channel1/limit2", "33").is_ok());
    assert_eq!(rig.bus.setting("r", "LIMR CH1"), "+011.0 +033.0");
    assert_eq!(shown(&rig, "r/channel1/limit1"), "11");
}

#[test]
fn a_value_that_does_not_fit_never_reaches_the_wire() {
    let mut rig = connected();
    for (path, value) in [
        ("print_text", "x'\rFEEDP 0"),
        ("channel1/limit1", "123.456"),
    ] {
        assert_eq!(
            rig.write(&format!("r/{path}"), value).verdict,
            Verdict::BadValue
        );
    }
    rig.run_seconds(5.0);
    assert!(
        commands(&rig)
            .iter()
            .all(|it| it.starts_with('?') && !it.contains("LIMR"))
    );
}

#[test]
fn each_way_to_fail_has_its_result() {
    for (fault, verdict, held) in [
        ("ignore-write once", Verdict::Mismatch, Some(120)),
        ("error 81 once on write", Verdict::OutOfRange, Some(120)),
        ("error 82 once on write", Verdict::Refused, Some(120)),
        ("error 85 once on write", Verdict::Refused, Some(120)),
        ("error 80 once on write", Verdict::Busy, None),
        ("keys on", Verdict::Busy, None),
        ("lose-ack once", Verdict::Ok, Some(60)),
        ("late 3s once on write", Verdict::Ok, Some(60)),
        ("corrupt once on write", Verdict::Ok, Some(60)),
        (
            "lose-request once on write",
            Verdict::Unconfirmed,
            Some(120),
        ),
        ("dead after 2", Verdict::Unconfirmed, None),
        ("unplug", Verdict::Offline, None),
    ] {
        let mut rig = connected();
        rig.run_seconds(0.5);
        rig.control(fault);
        let outcome = rig.write("r/chart_speed", "60");
        assert_eq!(
            (outcome.verdict, outcome.value),
            (verdict, held.map(Value::Int)),
            "{fault}"
        );
        rig.control("clear");
        rig.run_seconds(20.0);
        assert!(count(&rig, "FEEDP 60") <= 1, "{fault}");
    }
}

#[test]
fn a_write_that_waited_too_long_is_never_sent() {
    let mut rig = connected();
    rig.control("slow 1900ms");
    let tickets = ["60", "70"].map(|speed| rig.submit("r/chart_speed", speed).unwrap());
    assert_eq!(
        tickets.map(|ticket| rig.wait(ticket).verdict)[1],
        Verdict::Expired
    );
    rig.run_seconds(20.0);
    assert_eq!(count(&rig, "FEEDP 70"), 0);
}

#[test]
fn a_text_is_printed_and_the_next_is_busy_until_it_is_on_the_chart() {
    let mut rig = connected();
    assert!(rig.write("r/print_text", "batch 17").is_ok());
    assert_eq!(rig.write("r/print_text", "batch 18").verdict, Verdict::Busy);
    assert_eq!(shown(&rig, "r/print_busy"), "true");
    within(&mut rig, 4.5, |rig| shown(rig, "r/print_busy") == "false");
    assert_eq!(rig.bus.printed("r"), ["batch 17"]);
}

#[test]
fn a_text_is_never_sent_twice() {
    for (faults, verdict, printed) in [
        (["lose-ack once", "print-time 10s"], Verdict::Ok, 1),
        (["lose-ack once", "print-time 1s"], Verdict::Unconfirmed, 1),
        (
            ["lose-request once on write", "print-time 10s"],
            Verdict::Unconfirmed,
            0,
        ),
    ] {
        let mut rig = connected();
        faults.iter().for_each(|fault| drop(rig.control(fault)));
        assert_eq!(rig.write("r/print_text", "batch 17").verdict, verdict);
        rig.run_seconds(20.0);
        assert_eq!(programmed(&rig), ["P 'batch 17'"]);
        assert_eq!(rig.bus.printed("r").len(), printed);
    }
}

#[test]
fn the_clock_is_set_to_local_time_in_one_bracket_unless_it_is_right() {
    let mut rig = connected();
    assert!(rig.write("r/clock/date", "1999-01-01").is_ok());
    assert!(rig.write("r/clock/time", "01:07").is_ok());
    rig.run_seconds(3.0);
    rig.sent.clear();
    // Ten past the hour is not midnight in any time zone.
    rig.clock_step_ms = 10 * 60_000;
    let local = rig.moment().time.utc().with_timezone(&Local) + TimeDelta::seconds(30);
    assert!(rig.write("r/clock/set", "true").is_ok());
    rig.run_seconds(3.0);
    assert!(rig.write("r/clock/set", "true").is_ok());
    let set = ["TIME %H:%M", "DATE %d.%m.%y"].map(|it| local.format(it).to_string());
    assert_eq!(
        programmed(&rig),
        ["C9200 ON", &set[0], &set[1], "C9200 OFF"]
    );
}

#[test]
fn a_gateway_that_does_not_know_the_time_sets_no_clock() {
    let mut rig = connected();
    rig.clock_step_ms = -rig.moment().time.0;
    assert_eq!(rig.write("r/clock/set", "true").verdict, Verdict::Refused);
    assert_eq!(programmed(&rig), [""; 0]);
}
