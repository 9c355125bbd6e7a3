//! Reads a master file entry by entry, handling directives and filling in omitted fields.

use std::path::{Path, PathBuf};

use super::collect::{Collector, Doubt, Place, ROOT_UNSAID};
use super::fields::{self, MAX_TTL, parse_ttl};
use super::lexer::{Lexer, Word};
use super::{Problem, check_owner, exports, generate, origin, rdata};
use crate::core::zones::Content;
use crate::dns::{Name, Type, plain_len};

/// The size limit for a zone's text, counting its file, included files and generated records.
pub const MAX_BYTES: usize = 512 << 20;
const MAX_INCLUDE_DEPTH: usize = 8;
const MAX_INCLUDES: usize = 4_096;

/// A callback that returns the text of an included file, or an error message.
pub type Include<'a> = &'a mut dyn FnMut(&Path) -> Result<Vec<u8>, String>;

#[derive(Debug)]
pub struct Parsed {
    pub content: Content,
    pub warnings: Vec<Problem>,
}

/// The parser state that an included file inherits. Changes to it do not affect the including file.
#[derive(Clone)]
struct Scope {
    origin: Option<Name>,
    /// Whether the origin is only a guess from the file's name or header. An absolute SOA owner
    /// replaces a guessed origin.
    guessed: bool,
    owner: Option<Name>,
}

impl Scope {
    fn set_origin(&mut self, word: Word) -> Result<(), String> {
        // Before the first record, treat the name as absolute even without its trailing dot, if the
        // current origin is only a guess or is this same name.
        let whole = to_name(word, Some(&Name::root()))?;
        let forgotten =
            self.owner.is_none() && (self.guessed || self.origin.as_ref() == Some(&whole));
        let origin = match &self.origin {
            Some(origin) if !forgotten => to_name(word, Some(origin))?,
            _ => whole,
        };
        self.origin = Some(origin);
        self.guessed = false;
        Ok(())
    }
}

struct Reader<'a> {
    include: Include<'a>,
    collector: Collector,
    /// The TTL set by `$TTL`. Without one, records default to `last_ttl`, the previous record's
    /// TTL.
    default_ttl: Option<u32>,
    last_ttl: Option<u32>,
    bytes: usize,
    /// The origin that the caller gave, if any.
    stated: Option<Name>,
    /// The zone's name, if the file writes it without its last dot.
    undotted: Option<Name>,
    /// Whether the file has no export header and its name does not look like a zone file's.
    named_vaguely: bool,
}

/// Parses a zone file. If `origin` is given, the file must describe that zone. Otherwise the origin
/// comes from `$ORIGIN`, the SOA's owner, or the name of `file`.
pub fn parse(
    text: &[u8],
    file: &Path,
    origin: Option<Name>,
    include: Include,
) -> Result<Parsed, Problem> {
    let header = origin::from_header(text);
    if let (Some(stated), Some(header)) = (&origin, &header)
        && stated != header
    {
        let cause = format!("this is an export of {header}, but the origin is given as {stated}");
        return Err(Problem { file: file.into(), line: 1, cause });
    }
    let mut reader = Reader {
        named_vaguely: header.is_none() && origin::is_vague(file),
        include,
        collector: Collector::default(),
        default_ttl: None,
        last_ttl: None,
        bytes: text.len(),
        stated: origin.clone(),
        undotted: None,
    };
    let scope = Scope {
        guessed: origin.is_none(),
        origin: origin.or(header).or_else(|| origin::from_file_name(file)),
        owner: None,
    };
    reader.read(text, file, scope, 0)?;
    reader.collector.finish()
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
        let number = self.collector.open(file);
        let mut lexer = Lexer::new(text);
        let mut words = Vec::new();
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
                (Some(b"$ORIGIN"), [word]) => scope.set_origin(*word),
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
            inner.origin = Some(to_name(*origin, scope.origin.as_ref())?);
            inner.guessed = false;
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
        // Data with several words is quoted as a whole, and those quotes are not part of the data.
        let whole = words.iter().filter(|word| word.quoted).count() == 1;
        let spell = |word: &Word| match (word.quoted, whole) {
            (false, _) => word.as_str().into(),
            (true, true) => word.as_str().replace("\\\"", "\""),
            (true, false) => format!("\"{}\"", word.as_str()),
        };
        let template = words.iter().map(spell).collect::<Vec<_>>().join(" ");
        let mut scope = scope.clone();
        let mut line = String::new();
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
        let mut given_ttl = None;
        let mut class = None;
        let rtype = loop {
            let word = *words.split_off_first().ok_or("the record has no type")?;
            let text = word.as_str();
            if exports::is_ageing_stamp(&text) {
                continue;
            }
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
                let generic = "a rare type is written as `TYPEnumber \\# LENGTH HEX` (RFC 3597)";
                break text.parse::<Type>().map_err(|_| {
                    format!("{} is not a record type{advice}; {generic}", word.shown())
                })?;
            }
        };
        if rtype == Type::TSIG {
            // dig prints a zone transfer's TSIG among the records, so skip it.
            return Ok(());
        }
        if let Some(class) = class.filter(|class| {
            !["IN", "CLASS1"].iter().any(|name| name.eq_ignore_ascii_case(&class.as_str()))
        }) {
            return Err(format!("the class is {}, and only IN is served", class.shown()));
        }
        if rtype == Type::SOA && !self.collector.has_soa() {
            scope.owner = Some(self.zone_name(owner, words, scope, place)?);
        } else if let Some(word) = owner {
            let meant = self.name_as_meant(word, place);
            let word = meant.as_deref().map_or(word, Word::bare);
            scope.owner = Some(self.owner_name(word, scope)?);
        }
        let owner =
            scope.owner.as_ref().or(scope.origin.as_ref()).ok_or("the first record has no name")?;
        let ends_in_name =
            matches!(rtype, Type::NS | Type::CNAME | Type::PTR | Type::MX | Type::SRV);
        let target =
            words.last().filter(|_| ends_in_name).and_then(|it| self.name_as_meant(*it, place));
        let data = match (&target, words) {
            (Some(target), [before @ .., _]) => rdata::parse(
                rtype,
                &[before, &[Word::bare(target)]].concat(),
                scope.origin.as_ref(),
            ),
            _ => rdata::parse(rtype, words, scope.origin.as_ref()),
        }?;
        check_owner(owner, rtype)?;
        let minimum = || {
            let last = if rtype == Type::SOA { data.last_chunk() } else { None };
            last.map(|minimum| u32::from_be_bytes(*minimum).min(MAX_TTL))
        };
        let ttl = given_ttl.or(self.default_ttl).or(self.last_ttl).or_else(minimum);
        let ttl = ttl.ok_or("the record has no TTL; add a $TTL line before it")?;
        self.last_ttl = Some(ttl);
        self.collector.add(owner, rtype, ttl, &data, place)
    }

    fn name_as_meant(&mut self, word: Word, place: Place) -> Option<Vec<u8>> {
        let (meant, note) = exports::name_as_meant(word);
        note.into_iter().for_each(|note| self.collector.note(place, note));
        meant
    }

    /// Parses a record's owner. If the SOA's owner lacked its trailing dot, other owners that end
    /// in the zone's name are also treated as absolute.
    fn owner_name(&self, word: Word, scope: &Scope) -> Result<Name, String> {
        if let Some(zone) = &self.undotted {
            let whole = to_name(word, Some(&Name::root()))?;
            if whole.is_within(zone) {
                return Ok(whole);
            }
        }
        to_name(word, scope.origin.as_ref())
    }

    /// Determines the zone's name from the owner of the first SOA. `data` holds the SOA's fields.
    fn zone_name(
        &mut self,
        owner: Option<Word>,
        data: &[Word],
        scope: &mut Scope,
        place: Place,
    ) -> Result<Name, String> {
        let inherited = || scope.owner.clone().or(scope.origin.clone());
        let mut zone = match owner {
            None => inherited().ok_or("the first record has no name")?,
            Some(word) if word.text == b"@" => to_name(word, scope.origin.as_ref())?,
            Some(word) => {
                let whole = to_name(word, Some(&Name::root()))?;
                let absolute = word.text.ends_with(b".");
                if absolute
                    || origin::lacks_only_its_dot(&whole, scope.origin.as_ref(), scope.guessed)
                {
                    if !absolute {
                        let note =
                            format!("{} has no last dot, and is taken to be {whole}", word.shown());
                        self.collector.note(place, note);
                        self.undotted = Some(whole.clone());
                    }
                    if scope.guessed {
                        scope.origin = Some(whole.clone());
                        scope.guessed = false;
                    }
                    whole
                } else {
                    to_name(word, scope.origin.as_ref())?
                }
            }
        };
        let says_root = owner.is_some_and(|word| word.text == b".")
            || self.stated.as_ref().is_some_and(Name::is_root);
        let primary = || {
            let soa = rdata::parse(Type::SOA, data, scope.origin.as_ref())?;
            Ok::<_, String>(plain_len(&soa).and_then(|len| Name::from_wire(&soa[..len])))
        };
        if zone.is_root() && !says_root {
            // Some exports have `$ORIGIN .` and `@ SOA`, and put the zone's name in the SOA's
            // MNAME.
            zone = self
                .stated
                .clone()
                .or(primary()?)
                .filter(|zone| !zone.is_root())
                .ok_or(ROOT_UNSAID)?;
            self.collector
                .note(place, format!("the SOA's owner is the root, and is taken to be {zone}"));
            self.collector.doubt_origin(Doubt::NotTheRoot);
        } else if zone.is_root() {
            self.collector
                .note(place, "this is a root zone: names that it lacks will not exist".into());
        } else if scope.guessed {
            self.collector.doubt_origin(Doubt::FromFileName);
            if self.named_vaguely && primary()?.is_some_and(|primary| !primary.is_within(&zone)) {
                let note = format!(
                    "only the file's name makes this the zone {zone}; if that is wrong, add an $ORIGIN line, or give --origin"
                );
                self.collector.note(place, note);
            }
        } else if self.stated.is_some() {
            self.collector.doubt_origin(Doubt::FromFlag);
        }
        match &self.stated {
            Some(stated) if *stated != zone => {
                Err(format!("this SOA is for {zone}, but the origin is given as {stated}"))
            }
            _ => Ok(zone),
        }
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
