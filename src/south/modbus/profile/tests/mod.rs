use super::*;

#[test]
fn every_builtin_profile_parses_under_its_own_name() {
    for (name, text) in BUILTIN {
        let read = parse(text, Path::new(name)).unwrap_or_else(|mistakes| panic!("{mistakes}"));
        assert_eq!(read.profile.model, name);
    }
}
