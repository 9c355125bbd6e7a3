//! Regular expressions for names. They ignore case, and match in time that is linear in the name's length.

use regex_automata::meta;
use regex_automata::nfa::thompson::{self, WhichCaptures};
use regex_automata::util::syntax;

/// The most states that one expression may take. A literal character takes one.
const MAX_STATES: usize = 1_000;
const MAX_LENGTH: usize = 1_000;

pub fn syntax() -> syntax::Config {
    syntax::Config::new().unicode(false).utf8(false).case_insensitive(true).nest_limit(50)
}

/// The number of states that it adds to an automaton, or why it cannot be used.
pub fn states(regex: &str) -> Result<usize, String> {
    let too_large = || "it is too large".to_owned();
    if regex.len() > MAX_LENGTH {
        return Err(too_large());
    }
    let parsed = syntax::parse_with(regex, &syntax()).map_err(|error| {
        error
            .to_string()
            .lines()
            .last()
            .unwrap_or_default()
            .trim_start_matches("error: ")
            .to_owned()
    })?;
    let limits = thompson::Config::new()
        .utf8(false)
        .which_captures(WhichCaptures::None)
        .nfa_size_limit(Some(100 * MAX_STATES));
    let nfa = thompson::Compiler::new().configure(limits).build_from_hir(&parsed).ok();
    nfa.map(|it| it.states().len()).filter(|states| *states <= MAX_STATES).ok_or_else(too_large)
}

pub fn compile(regexes: &[String], has_dfa: bool) -> Option<meta::Regex> {
    let config = meta::Config::new()
        .utf8_empty(false)
        .which_captures(WhichCaptures::Implicit)
        .nfa_size_limit(None);
    meta::Builder::new().syntax(syntax()).configure(config.hybrid(has_dfa)).build_many(regexes).ok()
}

/// Whether it matches names that have nothing in common, as `.*` and `\.` do.
pub fn matches_everything(regex: &str) -> bool {
    let names = ["example.com", "q7.zz", "www.0-k.io"];
    compile(&[regex.into()], false)
        .is_some_and(|regex| names.into_iter().all(|name| regex.is_match(name)))
}
