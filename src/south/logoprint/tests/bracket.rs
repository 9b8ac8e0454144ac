//! Whatever happens, the chart runs again.

use super::*;
use crate::tag::{Ticket, Verdict};

fn open_bracket(rig: &mut Rig) -> Ticket {
    let ticket = rig.submit("r/channel1/filter", "5.1").unwrap();
    within(rig, 1.0, |rig| rig.bus.bracket_open("r"));
    ticket
}

#[track_caller]
fn assert_records_again(rig: &mut Rig, seconds: f64) {
    within(rig, seconds, |rig| !rig.bus.bracket_open("r"));
    within(rig, 10.0, |rig| {
        rig.quality("r/channel1/value") == Quality::Good
    });
    rig.run_seconds(40.0);
    assert!(!rig.bus.bracket_open("r"));
    assert_eq!(shown(rig, "r/status/programming"), "false");
    assert_eq!(shown(rig, "r/diagnostics/problem"), "");
}

#[test]
fn values_are_busy_from_its_opening_to_the_end_of_the_waiting_phase() {
    let mut rig = connected();
    let ticket = open_bracket(&mut rig);
    assert_eq!(rig.quality("r/channel1/value"), BUSY);
    assert_eq!(shown(&rig, "r/status/programming"), "true");
    assert!(rig.wait(ticket).is_ok());
    rig.run_seconds(1.9);
    assert_eq!(rig.quality("r/channel1/high_alarm"), BUSY);
    assert_eq!(shown(&rig, "r/channel1/filter"), "5.1");
    assert_records_again(&mut rig, 0.0);
    let all = commands(&rig);
    let opening = all.iter().position(|it| it == "C9200 ON").unwrap();
    assert_eq!(
        all[opening..][..4],
        ["C9200 ON", "FILT CH1 5.1", "?FILT CH1", "C9200 OFF"]
    );
    assert!(
        rig.samples()
            .iter()
            .all(|(tag, _)| tag != "r/online" && tag != "r/diagnostics/problem")
    );
}

#[test]
fn writes_that_wait_together_share_it_and_a_text_waits_for_its_end() {
    let mut rig = connected();
    let mut writes = vec![
        ("r/channel1/filter".to_owned(), "2"),
        ("r/print_text".into(), "hi"),
    ];
    writes.extend((1..=6).map(|n| (format!("r/channel{n}/limit1"), "0")));
    let tickets: Vec<_> = writes
        .iter()
        .map(|(tag, it)| rig.submit(tag, it).unwrap())
        .collect();
    for ticket in tickets {
        let outcome = rig.wait(ticket);
        assert!(outcome.is_ok(), "{outcome:?}");
    }
    assert_eq!(programmed(&rig)[8..], ["C9200 OFF", "P 'hi'"]);
    assert_eq!(count(&rig, "C9200 ON"), 1);
}

#[test]
fn a_stream_of_writes_does_not_hold_it_open() {
    let mut rig = alone(&format!("eeprom_writes_per_day = 100000\n{WRITABLE}"));
    rig.run_seconds(15.0);
    let (mut tickets, mut open_for, mut longest) = (Vec::new(), 0, 0);
    rig.samples();
    for n in 0..600 {
        tickets.push(rig.submit("r/channel1/filter", &(n % 90).to_string()));
        rig.run_seconds(0.1);
        open_for = if rig.bus.bracket_open("r") {
            open_for + 1
        } else {
            0
        };
        longest = longest.max(open_for);
    }
    assert!((90..=105).contains(&longest), "{longest}");
    let is_good_value = |(tag, sample): &(String, crate::tag::Sample)| {
        tag == "r/channel1/value" && sample.reading.value().is_some()
    };
    assert!(rig.samples().iter().any(is_good_value));
    assert_records_again(&mut rig, 20.0);
}

#[test]
fn it_is_closed_after_a_refusal() {
    let mut rig = connected();
    assert_eq!(
        rig.write("r/channel1/filter", "500").verdict,
        Verdict::OutOfRange
    );
    assert_records_again(&mut rig, 0.1);
    assert_eq!(programmed(&rig), ["C9200 ON", "FILT CH1 500", "C9200 OFF"]);
}

#[test]
fn it_is_closed_whichever_request_or_reply_is_lost_late_or_damaged() {
    let faults = [
        "lose-request",
        "lose-reply",
        "late 2500ms",
        "corrupt",
        "truncate",
        "error 85",
    ];
    for fault in faults {
        for command in ["C9200 ON", "FILT", "?FILT", "C9200 OFF"] {
            for times in [1, 2, 5] {
                let mut rig = connected();
                let after = u8::from(command == "?FILT");
                let fault = format!("{fault} count {times} after {after} on {command}");
                println!("{fault}");
                rig.control(&fault);
                let outcome = rig.write("r/channel1/filter", "5.1");
                let is_held = rig.bus.setting("r", "FILT CH1") == "+005.1";
                assert!(outcome.is_ok() == is_held || outcome.verdict == Verdict::Unconfirmed);
                assert!(
                    outcome.is_ok() || times > 1 || command == "FILT",
                    "{outcome:?}"
                );
                rig.run_seconds(20.0);
                assert_records_again(&mut rig, 0.0);
                assert!(count(&rig, "FILT CH1 5.1") <= 1);
            }
        }
    }
}

#[test]
fn it_is_closed_though_no_reply_gets_through_any_more() {
    let mut rig = connected();
    let ticket = open_bracket(&mut rig);
    rig.control("lose-reply");
    assert_eq!(rig.wait(ticket).verdict, Verdict::Unconfirmed);
    within(&mut rig, 0.1, |rig| !rig.bus.bracket_open("r"));
}

#[test]
fn it_is_closed_when_a_dead_recorder_or_a_lost_port_is_back() {
    for (away, back) in [("dead", "dead off"), ("unplug", "replug")] {
        let mut rig = connected();
        let ticket = open_bracket(&mut rig);
        rig.control(away);
        assert!(!rig.wait(ticket).is_ok());
        rig.run_seconds(60.0);
        assert_eq!(rig.quality("r/channel1/value"), OFFLINE);
        assert!(rig.bus.bracket_open("r"));
        rig.control(back);
        assert_records_again(&mut rig, 8.0);
    }
}

#[test]
fn it_is_closed_at_a_shutdown_at_any_moment_even_if_replies_have_stopped() {
    for fault in ["clear", "lose-reply"] {
        for delay in 0..25 {
            let mut rig = connected();
            let tickets =
                ["1", "2"].map(|n| rig.submit(&format!("r/channel{n}/filter"), "5.1").unwrap());
            rig.run_for(Duration::from_millis(delay * 20));
            rig.control(fault);
            rig.stop();
            assert!(!rig.bus.bracket_open("r"), "{:?}", commands(&rig));
            for (n, mut ticket) in (1..).zip(tickets) {
                let verdict = ticket.outcome().unwrap().verdict;
                let is_held = rig.bus.setting("r", &format!("FILT CH{n}")) == "+005.1";
                assert_eq!(
                    is_held,
                    matches!(verdict, Verdict::Ok | Verdict::Unconfirmed)
                );
            }
        }
    }
}

#[test]
fn a_long_timeout_leaves_time_to_close_it_at_a_shutdown() {
    let mut rig = alone(&format!("timeout = \"60s\"\n{WRITABLE}"));
    rig.run_seconds(1.0);
    rig.control("lose-reply on FILT");
    open_bracket(&mut rig);
    rig.run_seconds(0.5);
    rig.stop();
    assert!(!rig.bus.bracket_open("r"));
}

#[test]
fn it_is_closed_after_a_crash_and_restart() {
    let mut rig = connected();
    open_bracket(&mut rig);
    rig.crash_and_restart();
    assert_records_again(&mut rig, 3.0);
    assert_eq!(programmed(&rig), ["C9200 ON", "C9200 OFF"]);
}

#[test]
fn a_gateway_that_may_write_nothing_leaves_it_alone() {
    let mut rig = alone("");
    rig.control("set C9200 = ON");
    rig.run_seconds(60.0);
    assert_eq!(rig.quality("r/channel1/value"), BUSY);
    assert_eq!(programmed(&rig), [""; 0]);
}

#[test]
fn the_operators_keys_take_over_at_any_moment() {
    for delay in 0..12 {
        let mut rig = connected();
        let ticket = open_bracket(&mut rig);
        rig.run_for(Duration::from_millis(delay * 15));
        rig.control("keys on");
        let verdict = rig.wait(ticket).verdict;
        let is_held = rig.bus.setting("r", "FILT CH1") == "+005.1";
        match is_held {
            true => assert!(matches!(verdict, Verdict::Ok | Verdict::Unconfirmed)),
            false => assert_eq!(verdict, Verdict::Busy),
        }
        rig.run_seconds(40.0);
        assert_eq!(rig.quality("r/chart_speed"), BUSY);
        rig.control("keys off");
        assert_records_again(&mut rig, 0.0);
        assert_eq!(count(&rig, "C9200 ON"), 1);
    }
}

#[test]
fn it_works_beside_a_dead_recorder_whose_knocks_could_get_any_error() {
    let mut rig = bus(2, WRITABLE, 1);
    rig.control("r2 dead");
    rig.control("r1 set C9200 = ON");
    rig.run_seconds(30.0);
    assert!(!rig.bus.bracket_open("r1"));
    assert!(rig.write("r1/channel1/filter", "5.1").is_ok());
    assert_eq!(
        rig.write("r1/channel1/filter", "500").verdict,
        Verdict::OutOfRange
    );
    rig.run_seconds(6.0);
    assert!(rig.write("r1/print_text", "hi").is_ok());
    assert_eq!(rig.quality("r1/channel1/value"), Quality::Good);
    assert_eq!(shown(&rig, "r2/online"), "false");
}
