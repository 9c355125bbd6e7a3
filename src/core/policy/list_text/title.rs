//! Notices a list that calls itself an allowlist. Its lines look just like a blocklist's.

use super::Parsed;
use crate::core::config::Location;

/// A title stands among this many first lines.
pub const HEAD_LINES: usize = 30;
const MAX_TITLE: usize = 80;

fn words(text: &str) -> Vec<String> {
    text.split(|c: char| !c.is_alphanumeric()).map(str::to_lowercase).collect()
}

fn says_allowlist(text: &str) -> bool {
    let words = words(text);
    let is_kind = |word: &str| matches!(word, "allow" | "white" | "pass");
    words.windows(2).any(|pair| is_kind(&pair[0]) && pair[1].starts_with("list"))
        || words.iter().any(|word| {
            word.contains("allowlist") || word.contains("whitelist") || word.starts_with("passlist")
        })
}

/// A file's name is so short that one word says as much.
fn is_named_allowlist(name: &str) -> bool {
    says_allowlist(name)
        || words(name).iter().any(|it| matches!(&**it, "allow" | "allowed" | "unblock"))
}

/// The title, if this comment has one that says so. The first comment with words in it counts as one.
pub fn of_allowlist(comment: &str, is_first: bool) -> Option<String> {
    let text = comment.trim_matches(|c: char| !c.is_alphanumeric());
    let is_label = |label: &str| matches!(&*label.trim().to_lowercase(), "title" | "name");
    let title = match text.split_once(':') {
        Some((label, title)) if is_label(label) => title.trim(),
        _ if is_first => text,
        _ => return None,
    };
    let shown = || title.chars().filter(|c| !c.is_control()).take(MAX_TITLE).collect();
    says_allowlist(title).then(shown)
}

impl Parsed {
    /// A warning if this was read as a blocklist, although its title, its name or its source says that
    /// it is an allowlist.
    pub fn doubt_kind(&self, name: &str, location: &Location) -> Option<String> {
        let source = match location {
            Location::Url(url) => url.splitn(4, '/').nth(3).unwrap_or_default(),
            Location::File(path) => path.rsplit('/').next().unwrap_or_default(),
        };
        let sign = match &self.allowlist_title {
            _ if self.report.names + self.report.patterns == 0 => return None,
            Some(title) => format!("its title, `{title}`,"),
            None if is_named_allowlist(name) => "its name".into(),
            None if is_named_allowlist(source) => "its source".into(),
            None => return None,
        };
        Some(format!(
            "the list {name} blocks its names, although {sign} says that it is an allowlist; \
             to allow them, use `beehive blocklist add --allowlist`"
        ))
    }
}
