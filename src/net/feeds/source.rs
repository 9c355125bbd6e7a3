//! Where a list comes from, and what it is called.

use std::path::PathBuf;
use std::str::FromStr;

use url::Url;

use crate::core::policy::Location;
use crate::core::ring::Id;

const MAX_NAME: usize = 64;
const MAX_LOCATION: usize = 2_048;

/// A list as a command or a setting names it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    Url(Url),
    /// The path is absolute.
    File(PathBuf),
}

pub fn parse_url(text: &str) -> Result<Url, String> {
    match Url::parse(text.trim()) {
        Ok(_) if text.len() > MAX_LOCATION => Err(format!("a URL may have {MAX_LOCATION} bytes")),
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
        Ok(_) => Err("expected a file, or a URL that starts with https:// or http://".into()),
        Err(cause) => Err(format!("not a URL: {cause}")),
    }
}

impl FromStr for Source {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let path = match Url::parse(text) {
            Ok(url) if url.scheme() == "file" => {
                url.to_file_path().unwrap_or_else(|()| text.into())
            }
            _ if text.contains("://") => return parse_url(text).map(Self::Url),
            _ => text.into(),
        };
        std::path::absolute(path).map(Self::File).map_err(|cause| cause.to_string())
    }
}

impl Source {
    pub fn location(&self) -> Location {
        match self {
            Self::Url(url) => Location::Url(url.to_string()),
            Self::File(path) => Location::File(path.display().to_string()),
        }
    }

    /// The name of a list in the settings. It depends on the source alone, so every node that names
    /// that source means the same list.
    pub(super) fn list_name(&self) -> String {
        long_name(&self.location())
    }
}

/// A name that no other source gives.
pub(super) fn long_name(location: &Location) -> String {
    let (Location::Url(text) | Location::File(text)) = location;
    format!("{}-{:.6}", short_name(location), Id::of_name(text.as_bytes()))
}

fn is_name_character(c: char) -> bool {
    c.is_alphanumeric() || matches!(c, '-' | '_' | '.')
}

/// Checks the name of a list or a group.
pub fn check_name(name: &str) -> Result<(), String> {
    if (1..=MAX_NAME).contains(&name.len())
        && name.chars().all(|c| is_name_character(c) || c == ' ')
        && name.trim() == name
    {
        return Ok(());
    }
    Err(format!("a name has 1 to {MAX_NAME} letters, digits, spaces, dots, hyphens or underscores"))
}

/// The file's name without its extension, or else the URL's host.
pub(super) fn short_name(location: &Location) -> String {
    let (Location::Url(text) | Location::File(text)) = location;
    let path = text.split(['?', '#']).next().unwrap_or_default().trim_end_matches('/');
    let last = path.rsplit(['/', '@']).next().unwrap_or_default();
    let is_host = path.matches('/').count() == 2 && matches!(location, Location::Url(_));
    let stem = last.rsplit_once('.').filter(|_| !is_host).map_or(last, |(stem, _)| stem);
    let name: String = stem.chars().map(|c| if is_name_character(c) { c } else { '-' }).collect();
    match &name[..name.floor_char_boundary(MAX_NAME - 12)] {
        "" => "list".into(),
        name => name.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_named_after_its_file_or_its_host_and_never_shows_a_password() {
        for (source, name) in [
            ("https://lists.example/v2/pro.plus.txt?raw=1", "pro.plus"),
            ("https://user:secret@big.lists.example/", "big.lists.example"),
            ("https://secret@big.lists.example/", "big.lists.example"),
            ("/etc/my ads.list", "my-ads"),
            ("file:///etc/.txt", "list"),
        ] {
            let location = source.parse::<Source>().unwrap().location();
            assert_eq!(short_name(&location), name);
            assert!(!location.to_string().contains("secret"));
        }
        assert!("ftp://lists.example/a".parse::<Source>().is_err());
    }
}
