use super::*;

fn on_rs232() -> Rig {
    Rig::on(Port::Serial("bus".into()), &[("logoprint-c200", None)])
}

#[track_caller]
fn converse(rig: &mut Rig, steps: &[(&str, &str)]) {
    for (command, answer) in steps {
        assert_eq!(rig.say(command), *answer, "{command}");
    }
}

#[test]
fn answers_every_keyword() {
    let mut rig = on_rs232();
    let of_channels = "X PLOTS FILT STATE WORDN UNIT TYP DECDI SCALE LIMR REL1 REL2 LIMT1 LIMT2 LIMF PLOTA OFFS EXTC COUNT";
    let others = "ERR AL REL DSW GR1 GR2 VERS FEEDP C9200 DATE TIME TIMEB TIMEE PIEZO UNITW BTXT ETXT REL1 REL2 FEEDL FEEDE FEEDT QUIT DREP PREP MREP ECDIR P";
    let of_channels = of_channels
        .split(' ')
        .map(|keyword| format!("?{keyword} CH4"));
    for query in of_channels.chain(others.split(' ').map(|keyword| format!("?{keyword}"))) {
        let answer = rig.say(&query);
        assert!(
            !answer.is_empty() && !answer.starts_with('?'),
            "{query}: {answer}"
        );
    }
}

#[test]
fn the_groups_are_made_of_their_parts() {
    let mut rig = on_rs232();
    for command in [
        "set X CH1 = +123.1",
        "set X CH2 = <-050.0",
        "set STATE CH3 = OFF",
        "probe 4 over",
        "probe 5 invalid",
        "set STATE CH6 = OFF",
        "set AL = 100110000101",
        "set ERR = 0010",
        "set REL = 001",
    ] {
        rig.tell(command);
    }
    let steps = [
        ("?GR1", "1+123.1 2 < -050.0 4 >>>>>>> 5+****"),
        ("?GR2", "0010 100110000101 001 001000000000001 12"),
        ("?X CH3", "?Error 83"),
    ];
    converse(&mut rig, &steps);
    rig.tell("blanks off");
    assert_eq!(rig.say("?GR1"), "1+123.1 2<-050.0 4>>>>>>> 5+****");
}

#[test]
fn keeps_to_the_rules_of_syntax() {
    let mut rig = on_rs232();
    let steps = [
        ("\n  feedp   +005. \n", "OK"),
        ("?FEEDP", "5"),
        ("FEEDP 00005", "?Error 85"),
        ("FEEDP                         5", "?Error 85"),
        ("X CH1 5", "?Error 82"),
        ("?X CH7", "?Error 85"),
        ("?EXTC CH5", "?Error 85"),
        ("PLOTS CH1 OFF", "?Error 85"),
        ("junk\x04PLOTS CH1 OFFP", "OK"),
        ("?DEC DI CH1", "XXX.X 'C'"),
        ("?PLOTAREA CH1", "+000.0 +100.0"),
    ];
    converse(&mut rig, &steps);
    assert_eq!(rig.raw(&[b'x'; 100]), b"?Error 85\r");
    rig.tell("spelling text");
    assert_eq!(rig.say("?DECDI CH1"), "?Error 85");
}

#[test]
fn parameters_need_the_bracket_and_a_wait_follows_it() {
    let mut rig = on_rs232();
    let steps = [
        ("FILT CH3 5.1", "?Error 80"),
        ("C9200 ON", "OK"),
        ("?GR1", "?Error 80"),
        ("FILT CH3 5.1", "OK"),
        ("FILT CH3 -1", "?Error 81"),
        ("LIMR CH1 5.0 +100.0", "OK"),
        ("DATE 31.12.90", "OK"),
        ("TIME 13:59", "OK"),
        ("DATE 31.02.90", "?Error 85"),
        ("?FILT CH3", "+005.1"),
        ("C9200 OFF", "OK"),
        ("?C9200", "?Error 80"),
    ];
    converse(&mut rig, &steps);
    rig.wait(2);
    converse(
        &mut rig,
        &[("?C9200", "OFF"), ("?DATE", "31.12.90"), ("?TIME", "13:59")],
    );
    assert_eq!(rig.bus.setting("d1", "LIMR CH1"), "+005.0 +100.0");
}

#[test]
fn the_operators_keys_take_the_bracket_over() {
    let mut rig = on_rs232();
    rig.say("C9200 ON");
    assert!(rig.bus.bracket_open("d1"));
    rig.tell("keys on");
    assert!(!rig.bus.bracket_open("d1"));
    assert_eq!(rig.say("?FEEDP"), "?Error 80");
    rig.tell("keys off");
    rig.wait(2);
    assert_eq!(rig.say("?FEEDP"), "120");
}

#[test]
fn the_text_buffer_holds_one_text() {
    let mut rig = on_rs232();
    let steps = [
        ("P '12345678901234567'", "?Error 81"),
        ("P 'Batch  7'", "OK"),
        ("P 'more'", "BUSY"),
        ("?P", "BUSY"),
        ("?DSW", "000000010000001 07"),
    ];
    converse(&mut rig, &steps);
    rig.wait(2);
    assert_eq!(rig.say("?P"), "READY");
    assert_eq!(rig.bus.printed("d1"), ["Batch  7"]);
}

#[test]
fn on_a_bus_only_the_addressed_recorder_answers() {
    let mut rig = Rig::new("logoprint-c240", 11);
    converse(
        &mut rig,
        &[
            ("?FEEDP", ""),
            ("*12 ?FEEDP", ""),
            ("*11 ?TYP CH1", "*11 4...20 mA"),
        ],
    );
    rig.tell("prefix off");
    rig.tell("foreign once on ?FEEDP");
    converse(
        &mut rig,
        &[("*11 ?PIEZO", "ON"), ("*11 ?FEEDP", "*31 031\r120")],
    );
}
