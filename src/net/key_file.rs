//! TSIG key files, as `tsig-keygen` writes them.

use std::path::{Path, PathBuf};

use data_encoding::BASE64;

use crate::dns::{Name, TsigKey};
use crate::net::text_file::read_text;
use crate::util::error::{Error, Result};
use crate::util::text::{NOT_TEXT, STRAY};

const MAX_FILE: u64 = 1 << 20;
const FORM: &str = "expected `key \"NAME\" { algorithm hmac-sha256; secret \"BASE64\"; };`, as tsig-keygen writes it";

/// A line number and a message. Messages never quote the file, since any word in it may be a
/// secret.
type Fault = (usize, String);

pub fn read_keys(paths: &[PathBuf]) -> Result<Vec<TsigKey>> {
    let mut keys = Vec::<TsigKey>::new();
    for path in paths {
        for (line, key) in read_file(path)? {
            if keys.iter().any(|known| known.name == key.name) {
                return Err(Error::line(
                    path,
                    line,
                    format!("there is already a key named {}", key.name),
                ));
            }
            keys.push(key);
        }
    }
    Ok(keys)
}

fn read_file(path: &Path) -> Result<Vec<(usize, TsigKey)>> {
    parse(&read_text(path, MAX_FILE)?).map_err(|(line, cause)| Error::line(path, line, cause))
}

/// Splits `text` into words, quoted strings and punctuation, each with its line number. Comments
/// are dropped.
fn tokens(mut text: &str) -> Result<Vec<(usize, &str)>, Fault> {
    let mut tokens = Vec::new();
    let mut line = 1;
    while let Some(first) = text.chars().next() {
        let until = |end: &str, from: usize| text[from..].find(end).map(|at| from + at + end.len());
        let (len, kept) = match first {
            '#' => (until("\n", 0).unwrap_or(text.len()), false),
            '/' if text.starts_with("//") => (until("\n", 0).unwrap_or(text.len()), false),
            '/' if text.starts_with("/*") => {
                (until("*/", 2).ok_or((line, "a comment is not closed".into()))?, false)
            }
            '"' => (until("\"", 1).ok_or((line, "a quote is not closed".into()))?, true),
            '{' | '}' | ';' => (1, true),
            _ if first.is_whitespace() => (first.len_utf8(), false),
            _ => (
                text.find(|c: char| c.is_whitespace() || "{};\"".contains(c)).unwrap_or(text.len()),
                true,
            ),
        };
        let (token, rest) = text.split_at(len);
        if kept && token.contains(STRAY) {
            return Err((line, NOT_TEXT.into()));
        }
        tokens.extend(kept.then_some((line, token.trim_matches('"'))));
        text = rest;
        line += token.matches('\n').count();
    }
    Ok(tokens)
}

pub fn parse(text: &str) -> Result<Vec<(usize, TsigKey)>, Fault> {
    let tokens = tokens(text)?;
    let mut keys = Vec::new();
    let mut rest = &tokens[..];
    while !rest.is_empty() || keys.is_empty() {
        let malformed = |rest: &[(usize, &str)]| {
            (rest.first().or(tokens.last()).map_or(1, |(line, _)| *line), FORM.to_owned())
        };
        let [(line, word), (_, name), (_, "{"), body @ ..] = rest else {
            return Err(malformed(rest));
        };
        if !word.eq_ignore_ascii_case("key") {
            return Err(malformed(rest));
        }
        let name: Name = name.parse().map_err(|_| malformed(rest))?;
        let mut algorithm = None;
        let mut secret = None;
        rest = body;
        while let [(line, field), (_, value), (_, ";"), after @ ..] = rest {
            match field.to_ascii_lowercase().as_str() {
                "algorithm" => algorithm = Some((*line, *value)),
                "secret" => secret = Some((*line, value.split_whitespace().collect::<String>())),
                _ => break,
            }
            rest = after;
        }
        let (Some(algorithm), Some(secret), [(_, "}"), after @ ..]) = (algorithm, secret, rest)
        else {
            return Err(malformed(rest));
        };
        rest = if let [(_, ";"), after @ ..] = after { after } else { after };
        let bytes = BASE64.decode(secret.1.as_bytes()).ok().filter(|bytes| !bytes.is_empty());
        let key = TsigKey::new(
            name,
            algorithm.1,
            &bytes.ok_or((secret.0, "the secret is not base64".into()))?,
        );
        keys.push((
            *line,
            key.ok_or_else(|| {
                (
                    algorithm.0,
                    format!("this algorithm is not supported; there are {}", TsigKey::ALGORITHMS),
                )
            })?,
        ));
    }
    Ok(keys)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_read_in_any_layout_and_with_comments() {
        let text = "# made by hand\nkey \"a.\" {\n\talgorithm hmac-sha256;\n\tsecret \"//8A\";\n};\n\
                    /* two\n lines */ KEY b{secret \"AA AA\";algorithm HMAC-SHA512;} // done";
        let found: Vec<_> = parse(text)
            .unwrap()
            .into_iter()
            .map(|(line, key)| (line, key.name.to_string()))
            .collect();
        assert_eq!(found, [(2, "a.".into()), (7, "b.".into())]);
    }

    #[test]
    fn a_mistake_is_named_with_its_line_and_without_the_secret() {
        for (text, line, cause) in [
            ("", 1, "tsig-keygen"),
            ("hmac-sha256:name:c2VjcmV0", 1, "tsig-keygen"),
            ("key a {\nalgorithm hmac-md5;\nsecret c2VjcmV0; };", 2, "not supported"),
            ("key a {\nalgorithm hmac-sha1;\nsecret c2VjcmV0!; };", 3, "not base64"),
            ("key a {\nalgorithm hmac-sha1;\nsecret \"c2VjcmV0; };", 3, "not closed"),
            ("key a {\nsecret c2VjcmV0;\n};", 3, "algorithm"),
        ] {
            let fault = parse(text).unwrap_err();
            assert!(
                fault.0 == line && fault.1.contains(cause) && !fault.1.contains("c2Vj"),
                "{fault:?}"
            );
        }
    }
}
