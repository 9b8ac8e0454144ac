use super::*;
use crate::sim::{Effect, Fate};

const IDENTITY: &str = "01 03 0000 0001";

#[test]
fn a_reply_comes_in_pieces_and_ends_at_its_wire_time() {
    let mut rig = Rig::new("logoscreen-500", 1);
    let pieces = rig.timed(&wrap(&bytes("01 03 002F 0012"), None));
    let sizes: Vec<_> = pieces.iter().map(|(_, piece)| piece.len()).collect();
    assert_eq!(sizes, [16, 16, 9]);
    // 8 and 41 characters of 10 bits at 38400 baud, and 12.5 ms between them.
    assert_eq!(pieces[2].0.as_micros(), 25_260);
}

#[test]
fn the_longer_pause_of_the_last_and_the_next_device_holds() {
    let models = [
        ("logoscreen", Some(1)),
        ("logoscreen-500", Some(2)),
        ("imago-500", Some(3)),
    ];
    let request = |address: u8| wrap(&[address, 3, 0, 0, 0, 1], None);
    for (first, second, micros) in [(1, 1, 912), (2, 1, 25_000), (1, 2, 25_000), (3, 1, 10_000)] {
        for (early, ignored) in [(20, 1), (0, 0)] {
            let mut rig = Rig::on(Port::Serial("bus".into()), &models);
            rig.raw(&request(first));
            rig.now += Duration::from_micros(micros - early);
            rig.bus.receive(rig.now, &request(second));
            assert_eq!(rig.drain().len() as u64, 1 - ignored);
            assert_eq!(rig.bus.too_soon(), ignored);
        }
    }
}

#[test]
fn a_request_during_a_reply_is_ignored() {
    let mut rig = Rig::new("logoscreen", 1);
    let request = wrap(&bytes(IDENTITY), None);
    rig.bus.receive(rig.now, &request);
    rig.bus.receive(rig.now + millis(5), &request);
    assert_eq!(rig.drain().len(), 1);
    assert_eq!(rig.bus.overlapped(), 1);
}

#[test]
fn each_model_refuses_in_its_own_way() {
    let mut rig = Rig::new("logoscreen", 1);
    rig.check("01 03 0000 0080", "01 83 01");
    rig.check("01 06 0033 0001", "01 86 01");
    rig.check("01 03 0031 0002", "01 83 02");
    rig.check("01 03 0000 0000", "");
    rig.check("02 03 0000 0001", "");
    rig.tell("model logoscreen-500");
    rig.check("01 03 0000 0080", "01 83 02");
    rig.check("01 06 0035 0001", "01 86 02");
    rig.check("01 05 0330 1234", "01 85 03");
    rig.tell("model imago-500");
    rig.check("01 06 00CE 0001", "01 86 08");
    rig.check("01 01 0000 0001", "01 81 01");
    rig.check("01 03 4000 0004", "01 83 02");
}

#[test]
fn jbus_adds_one_to_each_address() {
    let mut rig = Rig::new("logoscreen-500", 1);
    rig.tell("protocol jbus");
    rig.check(IDENTITY, "01 83 02");
    rig.check("01 03 0001 0001", "01 03 02 0012");
    rig.write(0x34, &[1]);
    assert_eq!(rig.bus.words("d1", 0x33, 1), [1]);
}

#[test]
fn unlisted_words_are_refused_answered_or_met_with_silence() {
    let mut rig = Rig::new("logoscreen", 1);
    rig.bus.set_words("d1", 0x31, &[5]);
    rig.check("01 03 0031 0002", "01 83 02");
    rig.tell("gaps silent");
    rig.check("01 03 0031 0002", "");
    rig.tell("gaps answer");
    rig.check("01 03 0031 0002", "01 03 04 0005 0000");
    rig.tell("refuse 0x32");
    rig.check("01 03 0031 0002", "01 83 02");
}

#[test]
fn the_lock_returns_after_ten_quiet_seconds() {
    let mut rig = Rig::new("logoscreen-500", 1);
    rig.tell("password 1234");
    rig.check(IDENTITY, "01 83 03");
    assert_eq!(rig.read(0x7008, 1), [1]);
    rig.check("01 06 7000 04D2", "01 86 02");
    rig.write(0x7007, &[1234]);
    for _ in 0..3 {
        rig.wait(9);
        assert_eq!(rig.read(0, 1), [18]);
    }
    rig.wait(10);
    rig.check(IDENTITY, "01 83 03");
}

#[test]
fn a_wrong_password_blocks_the_right_one_for_ten_seconds() {
    let mut rig = Rig::new("logoscreen-500", 1);
    rig.tell("password 1234");
    rig.tell("password-address 0x7000");
    rig.check("01 06 7007 04D2", "01 86 02");
    rig.check("01 06 7000 0001", "01 86 03");
    rig.wait(9);
    rig.check("01 06 7000 04D2", "01 86 03");
    assert_eq!(rig.bus.early_passwords("d1"), 1);
    rig.wait(1);
    rig.write(0x7000, &[1234]);
    rig.tell("firmware old");
    rig.check("01 03 7008 0001", "01 83 02");
}

#[test]
fn channels_move_an_alarm_comes_and_goes_and_one_probe_is_broken() {
    let mut rig = Rig::new("logoscreen-500", 1);
    let mut seen = Vec::new();
    for _ in 0..20 {
        rig.wait(2);
        seen.push((rig.read_float(0x35), rig.read(0x34, 1)[0]));
        assert_eq!(rig.read_float(0x3F), 200_000.0);
    }
    assert!(seen.windows(2).all(|pair| pair[0].0 != pair[1].0));
    assert!(
        [0, 0x200]
            .iter()
            .all(|alarms| seen.iter().any(|each| each.1 == *alarms))
    );
    rig.bus.freeze();
    assert_eq!(rig.read(0x35, 24), rig.read(0x35, 24));
}

#[test]
fn a_restless_plant_changes_every_number_at_each_read() {
    let mut rig = Rig::new("logoscreen-500", 1);
    rig.tell("plant restless");
    for (address, width) in [(0x35, 2), (0x66, 4)] {
        let (first, second) = (rig.read(address, 6 * width), rig.read(address, 6 * width));
        let mut pairs = first.chunks(width.into()).zip(second.chunks(width.into()));
        assert!(pairs.all(|(first, second)| first != second));
    }
}

#[test]
fn the_record_holds_what_was_read_and_written() {
    let mut rig = Rig::new("logoscreen-500", 1);
    rig.bus.set_float("d1", 0x37, 20.0);
    rig.read(0x35, 12);
    rig.check("01 05 0330 FF00", "01 05 0330 FF00");
    let held: Vec<_> = rig
        .bus
        .held("d1", 0x37, 2)
        .map(|(_, words)| words)
        .collect();
    assert_eq!(held, [[0, 0x41A0]]);
    let wrote = Effect::Wrote {
        address: 0x33,
        words: vec![1],
    };
    assert_eq!(rig.bus.writes("d1")[0].1, wrote);
    let fates: Vec<_> = rig
        .bus
        .take_exchanges()
        .iter()
        .map(|each| each.fate)
        .collect();
    assert_eq!(fates, [Fate::Answered; 2]);
    assert!(rig.bus.exchanges().is_empty());
    assert_eq!(rig.tell("d1 get 0x37 float"), "20");
}
