//! One fault of the line at a time.

use std::sync::Arc;
use std::time::Instant;

use super::super::command::Command;
use super::super::link::{Heard, Link};
use super::super::query::Query;
use super::*;

/// Three recorders, each with its number as every value, read once.
fn numbered(keys: &str) -> Rig {
    let mut rig = bus(3, keys, 1);
    for n in 1..=3 {
        for channel in 1..=6 {
            rig.control(&format!("r{n} set X CH{channel} = +00{n}.{channel}"));
        }
    }
    within(&mut rig, 120.0, |rig| {
        !rig.reading("r3/input_reports").is_waiting()
    });
    rig.samples();
    rig.sent.clear();
    rig
}

/// The values are constant, so a sample of one that is good must be its own.
#[track_caller]
fn assert_no_value_moved(rig: &Rig) {
    for (tag, sample) in rig.samples() {
        let value = sample
            .reading
            .value()
            .filter(|_| tag.contains("channel") && tag.ends_with("/value"));
        let own = format!("{}.{}", &tag[1..2], tag.get(10..11).unwrap_or_default());
        assert!(
            value.is_none_or(|value| value.to_string() == own),
            "{tag} = {value:?}"
        );
    }
}

/// The longest time between two reads of a recorder's first channel.
fn longest_gap(rig: &Rig, address: u8) -> Duration {
    let reads = ["?GR1\r", "?X CH1\r"].map(|it| format!("*{address:02} {it}").into_bytes());
    let times = rig.sent.iter().filter(|(_, bytes)| reads.contains(bytes));
    let times: Vec<Instant> = times.map(|(time, _)| *time).chain([rig.now]).collect();
    times
        .windows(2)
        .map(|pair| pair[1] - pair[0])
        .max()
        .unwrap()
}

#[test]
fn a_late_reply_never_shows_under_a_neighbour_even_if_its_sender_then_dies() {
    let mut rig = numbered("poll = \"0s\"");
    for dies in [false, true] {
        for delay in (2_000..8_000).step_by(283).chain([25_000]) {
            rig.control("clear");
            within(&mut rig, 10.0, |rig| {
                rig.quality("r1/channel1/value") == Quality::Good
            });
            rig.run_seconds(1.0);
            rig.sent.clear();
            rig.control(&format!("r1 late {delay}ms once on ?GR1"));
            within(&mut rig, 35.0, |rig| {
                rig.sent.last().is_some_and(|last| last.1 == b"*01 ?GR1\r")
            });
            if dies {
                rig.control("r1 dead");
            }
            rig.run_for(Duration::from_millis(delay + 3_000));
            assert_no_value_moved(&rig);
        }
    }
}

#[test]
fn a_late_setting_never_shows_under_another() {
    for delay in (2_000..6_500).step_by(150) {
        let mut rig = alone("");
        for channel in 1..=6 {
            rig.control(&format!("set FILT CH{channel} = +00{channel}.0"));
        }
        rig.control(&format!("late {delay}ms once on ?FILT CH2"));
        rig.run_seconds(40.0);
        for (tag, sample) in rig
            .samples()
            .iter()
            .filter(|(tag, _)| tag.ends_with("/filter"))
        {
            assert!(
                sample
                    .reading
                    .value()
                    .is_none_or(|it| it.to_string() == tag[9..10])
            );
        }
        assert_eq!(shown(&rig, "r/channel2/filter"), "2");
    }
}

#[test]
fn the_others_stay_good_and_fresh_beside_a_dead_one_which_returns_by_itself() {
    for (prefix, last_words) in [("on", "?GR1"), ("off", "?GR1"), ("off", "?GR2")] {
        let mut rig = numbered("timeout = \"500ms\"");
        rig.control(&format!("prefix {prefix}"));
        rig.run_seconds(2.0);
        rig.control(&format!("r2 lose-reply on {last_words}"));
        rig.sent.clear();
        within(&mut rig, 2.0, |rig| {
            count(rig, &format!("*02 {last_words}")) == 1
        });
        rig.control("r2 dead");
        rig.run_seconds(400.0);
        assert_eq!(rig.quality("r2/channel1/value"), OFFLINE);
        assert_eq!(rig.quality("r2/chart_speed"), OFFLINE);
        let is_bad_neighbour = |(tag, sample): &(String, crate::tag::Sample)| {
            !tag.starts_with("r2") && sample.reading.value().is_none()
        };
        assert_eq!(rig.samples().into_iter().find(is_bad_neighbour), None);
        assert!(longest_gap(&rig, 1).max(longest_gap(&rig, 3)) < Duration::from_millis(2500));
        rig.control("clear");
        within(&mut rig, 7.0, |rig| {
            rig.quality("r2/channel1/value") == Quality::Good
        });
        assert_no_value_moved(&rig);
    }
}

#[test]
fn one_of_several_dead_ones_returns_and_the_rest_stay_offline() {
    let mut rig = numbered("");
    rig.control("dead");
    rig.run_seconds(120.0);
    rig.control("clear");
    rig.control("r1 dead");
    rig.control("r3 dead");
    rig.control("r2 slow 700ms");
    rig.samples();
    within(&mut rig, 90.0, |rig| {
        rig.quality("r2/channel1/value") == Quality::Good
    });
    let samples = rig.samples();
    let online: Vec<_> = samples
        .iter()
        .filter(|(tag, _)| tag.ends_with("/online"))
        .collect();
    assert!(matches!(online[..], [(tag, _)] if tag == "r2/online"));
}

#[test]
fn echo_pieces_noise_and_other_addresses_replies_cost_no_value() {
    for fault in ["echo", "pieces", "noise", "stray", "foreign address"] {
        for prefix in ["prefix on", "prefix off"] {
            let mut rig = numbered("");
            rig.control(prefix);
            rig.control(fault);
            rig.control("r2 set X CH1 = +777.7");
            rig.run_seconds(30.0);
            let samples = rig.samples();
            let channels = samples
                .iter()
                .filter(|(tag, _)| tag.contains("/channel") && !tag.ends_with("alarm"));
            let channels: Vec<_> = channels.map(|(tag, _)| tag.as_str()).collect();
            assert_eq!(channels, ["r2/channel1/value"], "{fault}, {prefix}");
            assert_eq!(shown(&rig, "r2/channel1/value"), "777.7");
            let counter = match fault {
                // A stray that a request cuts in two is no frame any more.
                "noise" | "stray" => "noise",
                "foreign address" => "stray_frames",
                _ => "requests",
            };
            let counted = rig.number(&format!("_line/bus/{counter}"));
            assert!(counted > 0.0, "{fault}");
        }
    }
}

#[test]
fn after_a_minute_of_babble_the_values_are_back() {
    let mut rig = numbered("");
    rig.control("babble 60s");
    rig.run_seconds(59.0);
    assert_eq!(rig.quality("r1/channel1/value"), OFFLINE);
    within(&mut rig, 10.0, |rig| {
        (1..=3).all(|n| rig.quality(&format!("r{n}/channel6/value")) == Quality::Good)
    });
    assert_no_value_moved(&rig);
}

#[test]
fn a_read_that_keeps_failing_loses_its_value_alone_and_gets_it_back() {
    for fault in ["corrupt", "lose-reply", "error 85", "error 83", "error 80"] {
        for (command, tag, other) in [
            ("?FILT CH2", "r/channel2/filter", "r/channel1/value"),
            ("?GR1", "r/channel1/value", "r/channel2/filter"),
        ] {
            let mut rig = connected();
            rig.control(&format!("{fault} on {command}"));
            within(&mut rig, 310.0, |rig| rig.reading(tag).value().is_none());
            rig.run_seconds(60.0);
            assert_eq!(rig.quality(other), Quality::Good, "{fault} on {command}");
            assert_eq!(shown(&rig, "r/online"), "true");
            let problem = shown(&rig, "r/diagnostics/problem");
            assert!(
                problem.contains(command) || fault == "error 83",
                "{problem}"
            );
            rig.control("clear");
            within(&mut rig, 310.0, |rig| rig.quality(tag) == Quality::Good);
        }
    }
}

#[test]
fn a_device_that_only_ever_complains_is_offline_and_does_not_fill_the_line() {
    let mut rig = connected();
    rig.control("error 85");
    within(&mut rig, 5.0, |rig| {
        rig.quality("r/channel1/value") == OFFLINE
    });
    rig.run_seconds(30.0);
    rig.sent.clear();
    rig.run_seconds(60.0);
    assert!(rig.sent.len() < 120, "{}", rig.sent.len());
}

#[test]
fn a_recorder_that_knows_only_a_few_commands_is_read_and_written() {
    let known = ["GR1", "GR2", "FEEDP", "PLOTS"];
    let keywords = Query::all().into_iter().chain([Query::Events, Query::Code]);
    let mut keywords: Vec<_> = keywords.map(Query::keyword).collect();
    keywords.extend(["DEC DI", "PLOTAREA"].map(String::from));
    // As the start of a command, `P` would also stand for `PLOTS`.
    keywords.retain(|it| it != "P" && !known.iter().any(|known| it.starts_with(known)));
    for code in [83, 85] {
        let mut rig = bus(2, WRITABLE, 1);
        for keyword in &keywords {
            rig.control(&format!("r1 error {code} on ?{keyword}"));
        }
        within(&mut rig, 5.0, |rig| {
            rig.quality("r1/channel1/value") == Quality::Good
        });
        within(&mut rig, 60.0, |rig| {
            rig.quality("r1/channel1/plot") == Quality::Good
        });
        rig.run_seconds(120.0);
        rig.samples();
        rig.run_seconds(600.0);
        let mut samples = rig.samples().into_iter();
        assert_eq!(samples.find(|(_, it)| it.reading.value().is_none()), None);
        assert_eq!(rig.quality("r1/channel1/name"), UNAVAILABLE);
        assert!(rig.write("r1/chart_speed", "20").is_ok());
        let outcome = rig.write("r1/channel1/filter", "5.1");
        assert_eq!(outcome.verdict, crate::tag::Verdict::Refused);
        assert_eq!(programmed(&rig), ["*01 FEEDP 20"]);
    }
}

/// Two recorders of one line, both in step.
fn links(now: Instant) -> [Link; 2] {
    let bus = Arc::default();
    [1, 2].map(|n| {
        let mut link = Link::new(Arc::clone(&bus), Some(n), Duration::from_secs(2));
        link.request(now, None, false);
        assert_eq!(link.hear(b"000000000000001 00\r"), Heard::InStep);
        link
    })
}

#[test]
fn a_reply_that_is_cut_short_and_the_line_after_it_make_no_value() {
    let now = Instant::now();
    let [mut late, mut next] = links(now);
    let mut hears = |query, replies: [&[u8]; 2]| {
        next.request(now, None, false);
        next.hear(b"000000000000001 00\r");
        replies.map(|reply| {
            next.request(now, Some(Command::Read(query)), false);
            next.hear(reply)
        })
    };
    let doubted = [Heard::Nothing, Heard::Failed(None)];
    assert_eq!(
        hears(Query::Name(1), [b"'Inl*31 'Oven'\r", b"'Inlet'\r"]),
        doubted
    );
    let with_apostrophe = hears(Query::Name(1), [b"'Oven's top'\r"; 2]);
    assert!(matches!(
        with_apostrophe,
        [Heard::Nothing, Heard::Answer(_)]
    ));
    late.request(now, Some(Command::Read(Query::ChartSpeed)), false);
    late.silence();
    assert_eq!(
        hears(Query::Counter(1), [b"ON 1120\r", b"ON 17\r"]),
        doubted
    );
}

#[test]
fn the_tail_of_a_late_reply_is_not_taken_for_a_value() {
    let now = Instant::now();
    let [mut late, mut next] = links(now);
    late.request(now, Some(Command::Read(Query::Values)), false);
    late.silence();
    next.overhear(b"1+001.1 2");
    next.request(now, Some(Command::Read(Query::Filter(1))), false);
    assert_eq!(next.hear(b"+001.2\r"), Heard::Failed(None));
    assert!(!next.is_in_step());
}

#[test]
fn characters_left_in_the_recorders_buffer_change_nothing_that_was_not_asked_for() {
    let mut rig = connected();
    for (speed, left_over) in (1..).zip(["?G", "P ", "?", "FE", "C9", "FEEDP 1", "P 'x"]) {
        for writes_next in [false, true] {
            rig.run_seconds(1.5);
            rig.bus.receive(rig.now, left_over.as_bytes());
            if writes_next {
                assert!(rig.write("r/chart_speed", &speed.to_string()).is_ok());
            }
        }
    }
    assert_eq!(rig.bus.writes("r").len(), 7);
    assert!(
        rig.samples()
            .iter()
            .all(|(_, sample)| sample.reading.value().is_some())
    );
}
