use super::*;

#[test]
fn a_controller_is_played_from_its_profile() {
    let mut rig = Rig::new("quantrol", 1);
    rig.write_float(0x3100, 80.0);
    rig.wait(90);
    assert_eq!(rig.read_float(0x0035), 80.0);
    assert!((rig.read_float(0x0031) - 80.0).abs() < 0.5);
    rig.write_float(0x3200, 30.0);
    assert_eq!(rig.read_float(0x0035), 30.0);
    rig.write_float(0x3200, 200_001.0);
    assert_eq!(rig.read_float(0x0035), 80.0);
    assert_eq!(rig.bus.eeprom_writes("d1"), 1);
    rig.check("01 10 0031 0002 04 0000 0000", "01 90 02");
}

#[test]
fn a_word_that_only_an_action_names_can_be_written() {
    let mut rig = Rig::new("diratron", 1);
    rig.write(0x6D00, &[1]);
    rig.tell("set 0x7000 float 3e37");
    assert_eq!(
        rig.raw(&bytes("010370000002DECB")),
        bytes("0103048E527DB451ED")
    );
}
