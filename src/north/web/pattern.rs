//! A tag's name, a folder above it, or a glob for either.

/// `*` and `?` stay inside one segment. Like a shell's dot files, the gateway's own devices,
/// which start with `_`, must be asked for.
#[derive(Debug, Clone)]
pub struct Pattern(Vec<String>);

impl Pattern {
    pub fn new(text: &str) -> Self {
        let segments = text.trim().trim_end_matches('/').split('/');
        Self(segments.map(String::from).collect())
    }

    /// Whether any tag of the device could match.
    pub fn reaches(&self, device: &str) -> bool {
        let asks_for_own = self.0.first().is_some_and(|first| first.starts_with('_'));
        let mut pairs = self.0.iter().zip(device.split('/'));
        device.starts_with('_') == asks_for_own && pairs.all(|(glob, name)| fits(glob, name))
    }

    pub fn matches(&self, device: &str, path: &str) -> bool {
        let mut names = path.split('/');
        let mut globs = self.0.iter().skip(device.split('/').count());
        self.reaches(device) && globs.all(|glob| names.next().is_some_and(|name| fits(glob, name)))
    }
}

fn fits(glob: &str, name: &str) -> bool {
    let (glob, name) = (glob.as_bytes(), name.as_bytes());
    let (mut at_glob, mut at_name) = (0, 0);
    let mut last_star = None;
    while at_name < name.len() {
        match (glob.get(at_glob), last_star) {
            (Some(b'*'), _) => {
                at_glob += 1;
                last_star = Some((at_glob, at_name));
            }
            (Some(&byte), _) if byte == b'?' || byte == name[at_name] => {
                at_glob += 1;
                at_name += 1;
            }
            (_, Some((after_star, from))) => {
                (at_glob, at_name) = (after_star, from + 1);
                last_star = Some((at_glob, at_name));
            }
            (_, None) => return false,
        }
    }
    glob[at_glob..].iter().all(|byte| *byte == b'*')
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_pattern_is_a_name_a_folder_or_a_glob() {
        let finds = |pattern| Pattern::new(pattern).matches("kiln1", "channel12/value");
        for pattern in [
            "kiln1/channel12/value",
            "kiln1",
            "kiln1/channel12/",
            "*",
            "k*1/*/val?e",
        ] {
            assert!(finds(pattern), "{pattern}");
        }
        for pattern in [
            "",
            "kiln",
            "kiln1/channel1",
            "*/value",
            "kiln1/channel12/value/x",
        ] {
            assert!(!finds(pattern), "{pattern}");
        }
    }

    #[test]
    fn the_gateways_own_devices_must_be_asked_for() {
        let finds = |pattern| Pattern::new(pattern).matches("_line/kilns", "load");
        assert!(
            ["_line", "_*", "_line/*/load", "_line/kilns"]
                .into_iter()
                .all(finds)
        );
        assert!(
            !["*", "*/kilns/load", "_line/load", "_gateway"]
                .into_iter()
                .any(finds)
        );
    }

    fn fits_slowly(glob: &[u8], name: &[u8]) -> bool {
        match (glob, name) {
            ([], _) => name.is_empty(),
            ([b'*', rest @ ..], _) => (0..=name.len()).any(|cut| fits_slowly(rest, &name[cut..])),
            ([one, rest @ ..], [first, others @ ..]) => {
                (*one == b'?' || one == first) && fits_slowly(rest, others)
            }
            (_, []) => false,
        }
    }

    proptest! {
        #![proptest_config(crate::testing::proptest_config())]

        #[test]
        fn a_glob_agrees_with_trying_every_split(glob in "[ab*?]{0,6}", name in "[ab]{0,6}") {
            prop_assert_eq!(fits(&glob, &name), fits_slowly(glob.as_bytes(), name.as_bytes()));
        }
    }
}
