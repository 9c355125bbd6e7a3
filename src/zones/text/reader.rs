//! Reading a master file entry by entry: directives, and what a record may leave out.

use std::path::{Path, PathBuf};

use super::collect::{Collector, Place};
use super::fields::{self, MAX_TTL, parse_ttl};
use super::lexer::{Lexer, Word};
use super::{Problem, generate, rdata};
use crate::dns::{Name, Type};
use crate::zones::Content;

/// Of a zone's text: its file, all that it includes, and all that it generates.
pub const MAX_BYTES: usize = 512 << 20;
const MAX_INCLUDE_DEPTH: usize = 8;
const MAX_INCLUDES: usize = 4_096;
/// Around the origin in a file's name.
const NAME_PREFIXES: [&str; 2] = ["db.", "zone."];
const NAME_SUFFIXES: [&str; 8] =
    [".txt", ".signed", ".zone", ".db", ".dns", ".hosts", ".axfr", ".rev"];

/// Gives the text of an included file, or says why not.
pub type Include<'a> = &'a mut dyn FnMut(&Path) -> Result<Vec<u8>, String>;

#[derive(Debug)]
pub struct Parsed {
    pub content: Content,
    pub warnings: Vec<Problem>,
}

/// What an included file inherits, and cannot change for the file that includes it.
#[derive(Clone)]
struct Scope {
    origin: Option<Name>,
    /// The origin is only a guess from the file's name, and gives way to an absolute SOA owner.
    guessed: bool,
    owner: Option<Name>,
}

struct Reader<'a> {
    include: Include<'a>,
    collector: Collector,
    /// From `$TTL`; else the last one that a record gave.
    default_ttl: Option<u32>,
    last_ttl: Option<u32>,
    bytes: usize,
}

/// Without `origin`, it comes from `$ORIGIN`, an absolute SOA owner, or the name of `file`.
pub fn parse(
    text: &[u8],
    file: &Path,
    origin: Option<Name>,
    include: Include,
) -> Result<Parsed, Problem> {
    let mut reader = Reader {
        include,
        collector: Collector::default(),
        default_ttl: None,
        last_ttl: None,
        bytes: text.len(),
    };
    let scope = Scope {
        guessed: origin.is_none(),
        origin: origin.or_else(|| origin_from_name(file)),
        owner: None,
    };
    reader.read(text, file, scope, 0)?;
    reader.collector.finish()
}

fn origin_from_name(file: &Path) -> Option<Name> {
    let name = file.file_name()?.to_str()?.to_lowercase();
    let mut stem =
        NAME_SUFFIXES.iter().fold(&*name, |stem, suffix| stem.strip_suffix(suffix).unwrap_or(stem));
    if stem.len() == name.len() {
        stem = NAME_PREFIXES.iter().find_map(|prefix| stem.strip_prefix(prefix)).unwrap_or(stem);
    }
    // `db.192.0.2` is a reverse zone, and its name does not say which.
    let plausible = stem.rsplit('.').next()?.contains(char::is_alphabetic) && !stem.contains(' ');
    stem.parse().ok().filter(|_| plausible)
}

fn to_name(word: Word, origin: Option<&Name>) -> Result<Name, String> {
    Name::from_wire(&fields::name(word, origin)?)
        .ok_or_else(|| format!("{} is not a name", word.shown()))
}

fn ttl(word: Word) -> Result<u32, String> {
    let ttl = parse_ttl(&word.as_str()).filter(|ttl| *ttl <= MAX_TTL);
    ttl.ok_or_else(|| {
        format!(
            "{} is not a TTL; expected seconds up to {MAX_TTL}, or a time such as 1h30m",
            word.shown()
        )
    })
}

impl Reader<'_> {
    fn read(
        &mut self,
        text: &[u8],
        file: &Path,
        mut scope: Scope,
        depth: usize,
    ) -> Result<(), Problem> {
        let (number, mut lexer, mut words) =
            (self.collector.open(file), Lexer::new(text), Vec::new());
        let problem = |line, cause| Problem { file: file.into(), line, cause };
        while let Some(entry) =
            lexer.entry(&mut words).map_err(|(line, cause)| problem(line, cause))?
        {
            let place = Place { file: number, line: entry.line as u32 };
            let directive = Some(words[0].text)
                .filter(|text| text.starts_with(b"$") && !words[0].quoted)
                .map(<[u8]>::to_ascii_uppercase);
            let result = match (directive.as_deref(), &words[1..]) {
                (None, _) => self.record(&words, entry.indented, &mut scope, place),
                (Some(b"$TTL"), [word]) => ttl(*word).map(|ttl| self.default_ttl = Some(ttl)),
                (Some(b"$ORIGIN"), [word]) => {
                    // With nothing before it to be relative to, a forgotten last dot can mean only one thing.
                    let root = Name::root();
                    let base = scope
                        .origin
                        .as_ref()
                        .filter(|_| !scope.guessed || scope.owner.is_some())
                        .unwrap_or(&root);
                    to_name(*word, Some(base))
                        .map(|origin| (scope.origin, scope.guessed) = (Some(origin), false))
                }
                (Some(b"$INCLUDE"), [name, origin @ ..]) if origin.len() <= 1 => {
                    let (path, text, inner) = self
                        .open_include(file, *name, origin.first(), &scope, depth)
                        .map_err(|cause| problem(entry.line, cause))?;
                    Ok(self.read(&text, &path, inner, depth + 1)?)
                }
                (Some(b"$GENERATE"), [range, template @ ..]) if template.len() >= 3 => {
                    self.generate(*range, template, &scope, place)
                }
                (Some(b"$TTL" | b"$ORIGIN"), _) => {
                    Err(format!("{} takes one value", words[0].shown()))
                }
                (Some(b"$INCLUDE"), _) => {
                    Err("$INCLUDE takes a file, and optionally an origin".into())
                }
                (Some(b"$GENERATE"), _) => {
                    Err("$GENERATE takes a range, a name, a type and data".into())
                }
                (Some(_), _) => Err(format!(
                    "{} is not a directive; there are $ORIGIN, $TTL, $INCLUDE and $GENERATE",
                    words[0].shown()
                )),
            };
            result.map_err(|cause| problem(entry.line, cause))?;
        }
        Ok(())
    }

    fn open_include(
        &mut self,
        from: &Path,
        name: Word,
        origin: Option<&Word>,
        scope: &Scope,
        depth: usize,
    ) -> Result<(PathBuf, Vec<u8>, Scope), String> {
        if depth >= MAX_INCLUDE_DEPTH {
            return Err(format!(
                "$INCLUDE goes more than {MAX_INCLUDE_DEPTH} files deep, which is the limit; does a file include itself?"
            ));
        }
        if self.collector.files() > MAX_INCLUDES {
            return Err(format!(
                "the zone includes more than {MAX_INCLUDES} files, which is the limit"
            ));
        }
        let mut inner = scope.clone();
        if let Some(origin) = origin {
            (inner.origin, inner.guessed) = (Some(to_name(*origin, scope.origin.as_ref())?), false);
        }
        let path = from.parent().unwrap_or(Path::new("")).join(&*name.as_str());
        let text = (self.include)(&path)?;
        self.spend(text.len())?;
        Ok((path, text, inner))
    }

    fn spend(&mut self, bytes: usize) -> Result<(), String> {
        self.bytes = self.bytes.saturating_add(bytes);
        if self.bytes > MAX_BYTES {
            Err(format!(
                "the zone's text comes to more than {} MB, which is the limit",
                MAX_BYTES >> 20
            ))
        } else {
            Ok(())
        }
    }

    fn generate(
        &mut self,
        range: Word,
        words: &[Word],
        scope: &Scope,
        place: Place,
    ) -> Result<(), String> {
        let numbers = generate::range(range)?;
        self.collector.reserve(numbers.len())?;
        // Data of several words is quoted as a whole, and those quotes are not part of it.
        let whole = words.iter().filter(|word| word.quoted).count() == 1;
        let spell = |word: &Word| match (word.quoted, whole) {
            (false, _) => word.as_str().into(),
            (true, true) => word.as_str().replace("\\\"", "\""),
            (true, false) => format!("\"{}\"", word.as_str()),
        };
        let (template, mut scope, mut line) =
            (words.iter().map(spell).collect::<Vec<_>>().join(" "), scope.clone(), String::new());
        let count = numbers.len();
        for (index, number) in numbers.enumerate() {
            line.clear();
            generate::expand(&template, number, &mut line)?;
            if index == 0 {
                self.spend(line.len().saturating_mul(count))?;
            }
            let mut words = Vec::new();
            Lexer::new(line.as_bytes()).entry(&mut words).map_err(|(_, cause)| cause)?;
            self.record(&words, false, &mut scope, place)?;
        }
        Ok(())
    }

    fn record(
        &mut self,
        mut words: &[Word],
        indented: bool,
        scope: &mut Scope,
        place: Place,
    ) -> Result<(), String> {
        let owner = if indented { None } else { words.split_off_first().copied() };
        if owner.is_some_and(|owner| {
            !owner.quoted && (owner.text.starts_with(b"#") || owner.text.starts_with(b"//"))
        }) {
            return Err("comments in a zone file start with `;`".into());
        }
        let (mut given_ttl, mut class) = (None, None);
        let rtype = loop {
            let word = *words.split_off_first().ok_or("the record has no type")?;
            let text = word.as_str();
            if given_ttl.is_none() && text.starts_with(|c: char| c.is_ascii_digit() || c == '-') {
                given_ttl = Some(ttl(word).map_err(|cause| {
                    if text.contains(['.', ':']) {
                        format!("a type is missing before {}", word.shown())
                    } else {
                        cause
                    }
                })?);
            } else if class.is_none() && is_class(&text) {
                class = Some(word);
            } else {
                let advice = if indented {
                    "; a line that starts with a blank has no name of its own"
                } else {
                    ""
                };
                break text
                    .parse::<Type>()
                    .map_err(|_| format!("{} is not a record type{advice}", word.shown()))?;
            }
        };
        if rtype == Type::TSIG {
            // dig prints the signature of a transfer among its records.
            return Ok(());
        }
        if let Some(class) = class.filter(|class| {
            !["IN", "CLASS1"].iter().any(|name| name.eq_ignore_ascii_case(&class.as_str()))
        }) {
            return Err(format!("the class is {}, and only IN is served", class.shown()));
        }
        if let Some(word) = owner {
            let absolute = word.text.ends_with(b".");
            scope.owner = Some(to_name(word, scope.origin.as_ref())?);
            if rtype == Type::SOA && scope.guessed && absolute {
                (scope.origin, scope.guessed) = (scope.owner.clone(), false);
            }
        }
        let owner =
            scope.owner.as_ref().or(scope.origin.as_ref()).ok_or("the first record has no name")?;
        let data = rdata::parse(rtype, words, scope.origin.as_ref())?;
        let minimum = || {
            Some(
                u32::from_be_bytes(*data.last_chunk().filter(|_| rtype == Type::SOA)?).min(MAX_TTL),
            )
        };
        let ttl = given_ttl.or(self.default_ttl).or(self.last_ttl).or_else(minimum);
        let ttl = ttl.ok_or("the record has no TTL; add a $TTL line before it")?;
        self.last_ttl = Some(ttl);
        self.collector.add(owner, rtype, ttl, &data, place)
    }
}

fn is_class(text: &str) -> bool {
    let numbered = text.split_at_checked(5).is_some_and(|(word, number)| {
        word.eq_ignore_ascii_case("CLASS") && number.parse::<u16>().is_ok()
    });
    numbered
        || ["IN", "CH", "HS", "CS", "ANY", "NONE"]
            .iter()
            .any(|class| class.eq_ignore_ascii_case(text))
}
