//! What providers write in their exports that the standard format lacks, or reads otherwise.

use super::lexer::Word;

/// Whether `text` is a timestamp such as `[AGE:3700001]` or `[Aging:3700001]`, which Windows adds to
/// the records that clients have registered.
pub(super) fn is_ageing_stamp(text: &str) -> bool {
    let inside = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    inside.and_then(|inside| inside.split_once(':')).is_some_and(|(word, hours)| {
        ["age", "aging"].iter().any(|it| it.eq_ignore_ascii_case(word))
            && hours.parse::<u64>().is_ok()
    })
}

/// The name that an export means by `word`, if that is not the one that it has written, and a warning.
pub(super) fn name_as_meant(word: Word) -> (Option<Vec<u8>>, Option<String>) {
    // GoDaddy appends `.@` for the origin, and Route 53 writes `*` in octal.
    let text = word.text.strip_suffix(b".@").filter(|it| !it.ends_with(b"\\")).unwrap_or(word.text);
    let wildcard = text.strip_prefix(br"\052").filter(|it| it.is_empty() || it.starts_with(b"."));
    if wildcard.is_some() || text != word.text {
        let meant = wildcard.map_or_else(|| text.into(), |rest| [b"*", rest].concat());
        let note = format!("{} is taken to mean {}", word.shown(), Word::bare(&meant).shown());
        return (Some(meant), Some(note));
    }
    let doubt = text.windows(4).find_map(octal_meaning).map(|(decimal, octal)| {
        format!(
            "in {}, an escape is decimal and means `{decimal}`; if Route 53 wrote it for `{octal}`, write `\\{octal}` instead",
            word.shown()
        )
    });
    (None, doubt)
}

/// Both readings of an escape that is needless in decimal, and would be needed in octal.
fn octal_meaning(escape: &[u8]) -> Option<(char, char)> {
    let digits = str::from_utf8(escape.strip_prefix(b"\\")?).ok()?;
    let [decimal, octal] =
        [10, 8].map(|radix| u8::from_str_radix(digits, radix).ok().map(char::from));
    decimal.filter(char::is_ascii_alphanumeric).zip(octal.filter(char::is_ascii_punctuation))
}
