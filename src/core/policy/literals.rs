//! Finds text that every match of a regular expression must contain.

use regex_syntax::hir::{Class, Hir, HirKind};

/// Shorter text is in too many names to rule much out.
const LEAST_RARITY: usize = 3;
const MAX_CHOICES: usize = 32;
/// These are in so many names that they do not count toward a literal's length.
const COMMON_LABELS: [&[u8]; 4] = [b"www", b"com", b"net", b"org"];

/// Each match contains at least one of these, in lower case.
pub type Literals = Vec<Vec<u8>>;

fn rarity(literals: &Literals) -> usize {
    let of_one = |literal: &Vec<u8>| {
        let labels = literal.split(|byte| *byte == b'.').filter(|it| !COMMON_LABELS.contains(it));
        labels.map(<[u8]>::len).sum()
    };
    literals.iter().map(of_one).min().unwrap_or(0)
}

/// The text that `hir` matches, if that is always the same apart from its case.
fn fixed_text(hir: &Hir) -> Option<Vec<u8>> {
    match hir.kind() {
        HirKind::Literal(literal) => Some(literal.0.to_ascii_lowercase()),
        HirKind::Class(Class::Bytes(class)) => {
            let bytes = class.iter().flat_map(|range| range.start()..=range.end());
            let mut bytes = bytes.map(|byte| byte.to_ascii_lowercase());
            let first = bytes.next()?;
            bytes.all(|byte| byte == first).then(|| vec![first])
        }
        _ => None,
    }
}

/// The rarest literals that `hir` requires, unless there are none worth searching for.
pub fn required(hir: &Hir) -> Option<Literals> {
    let literals = match hir.kind() {
        HirKind::Capture(capture) => required(&capture.sub)?,
        HirKind::Repetition(repetition) if repetition.min > 0 => required(&repetition.sub)?,
        HirKind::Alternation(choices) => {
            choices.iter().map(required).collect::<Option<Vec<_>>>()?.concat()
        }
        HirKind::Concat(parts) => {
            let (mut candidates, mut run) = (Vec::new(), Vec::new());
            for part in parts {
                match fixed_text(part) {
                    Some(text) => run.extend(text),
                    None => candidates
                        .extend(required(part).into_iter().chain([vec![std::mem::take(&mut run)]])),
                }
            }
            candidates.into_iter().chain([vec![run]]).max_by_key(rarity)?
        }
        _ => vec![fixed_text(hir)?],
    };
    Some(literals).filter(|it| it.len() <= MAX_CHOICES && rarity(it) >= LEAST_RARITY)
}
