//! A list's source as an operator gives it, and reading one that is a file.

use std::path::{Path, PathBuf};
use std::str::FromStr;

use url::Url;

use crate::core::config::{Location, parse_url};
use crate::core::policy::{Parsed, Report, parse_list};
use crate::net::memory::{make_room, max_list_bytes};
use crate::net::text_file::read_unicode;
use crate::util::error::{self, Error};

/// A list as a command or a setting names it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    Url(Url),
    /// The path is absolute.
    File(PathBuf),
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
}

pub fn read_list_file(path: &Path) -> error::Result<Parsed> {
    make_room();
    parse_list(read_unicode(path, max_list_bytes() as u64)?).map_err(|it| Error::content(path, it))
}

/// Reads a list as `serve` would. It comes with a warning if it seems to be an allowlist.
pub fn check_list_file(path: &Path) -> error::Result<(Report, Option<String>)> {
    let (parsed, location) = (read_list_file(path)?, Source::File(path.into()).location());
    let doubt = parsed.doubt_kind(&location.long_name(), &location);
    Ok((parsed.report, doubt))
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
            assert_eq!(location.short_name(), name);
            assert!(!location.to_string().contains("secret"));
        }
        assert!("ftp://lists.example/a".parse::<Source>().is_err());
    }
}
