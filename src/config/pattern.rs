//! A tag's path or a glob, in any letter case. `*` stays inside one segment.

use crate::source::did_you_mean;
use crate::tag::TagSpec;

pub fn is_glob(pattern: &str) -> bool {
    pattern.contains('*')
}

pub fn matches(pattern: &str, path: &str) -> bool {
    let mut segments = path.split('/');
    let fits = |part: &str| {
        segments
            .next()
            .is_some_and(|segment| fits(part.as_bytes(), segment.as_bytes()))
    };
    pattern.split('/').all(fits) && segments.next().is_none()
}

fn fits(part: &[u8], segment: &[u8]) -> bool {
    let mut pieces = part.split(|byte| *byte == b'*');
    let first = pieces.next().unwrap_or_default();
    let Some(last) = pieces.next_back() else {
        return part.eq_ignore_ascii_case(segment);
    };
    let Some(inner) = segment.len().checked_sub(first.len() + last.len()) else {
        return false;
    };
    let (head, rest) = segment.split_at(first.len());
    let (mut middle, tail) = rest.split_at(inner);
    head.eq_ignore_ascii_case(first)
        && tail.eq_ignore_ascii_case(last)
        && pieces.filter(|piece| !piece.is_empty()).all(|piece| {
            let found = middle
                .windows(piece.len())
                .position(|each| each.eq_ignore_ascii_case(piece));
            found
                .inspect(|place| middle = &middle[place + piece.len()..])
                .is_some()
        })
}

/// The message and the likely fix for a pattern that matches none of a model's tags.
pub fn no_match(pattern: &str, model: &str, specs: &[TagSpec]) -> (String, String) {
    let paths = || specs.iter().map(|spec| &*spec.path);
    let is_known = |pattern: &String| paths().any(|path| matches(pattern, path));
    let tail = pattern.split_once('/').map(|(_, tail)| tail.to_owned());
    let help = if let Some(deeper) = Some(format!("{pattern}/*")).filter(is_known) {
        format!("did you mean `{deeper}`? `*` stays inside one segment of a path")
    } else if let Some(tail) = tail.filter(|tail| !is_glob(tail) && is_known(tail)) {
        format!("did you mean `{tail}`, with nothing before it?")
    } else {
        Some(did_you_mean(pattern, paths()))
            .filter(|help| !help.is_empty())
            .unwrap_or("`jumo-gateway profile tags MODEL` lists a model's tags".into())
    };
    (
        format!("`{pattern}` matches no tag of the model {model}"),
        help,
    )
}
