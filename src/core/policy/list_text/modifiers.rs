//! What follows a rule's pattern: AdBlock's modifiers, and Pi-hole's options.

use super::collect::to_ascii;
use super::{REDIRECT, Reason, UNREADABLE, is_null_address};
use crate::core::policy::qualifier::Qualifier;
use crate::core::policy::rule::Priority;
use crate::dns::{Name, Type};

const MODIFIER: Reason = "it has a modifier that is for browsers, for some clients, or unknown";
const REWRITE_ONLY: Reason = "it only turns off another rule's rewriting";
const TYPE: Reason = "it names a record type that is unknown";
const MAX_TYPES: usize = 32;
/// The alias by which AdGuard's own lists send a name to its page about the block.
const BLOCK_PAGE: &str = "ad-block.dns.adguard.com";

/// What a rule does with the names that it matches.
#[derive(Default)]
pub struct Effect {
    pub is_exception: bool,
    is_important: bool,
    pub cancels: bool,
    pub qualifier: Qualifier,
}

impl Effect {
    pub fn new(is_exception: bool, modifiers: &str) -> Result<Self, Reason> {
        let mut effect = Self { is_exception, ..Self::default() };
        for modifier in modifiers.split_terminator(',').map(str::to_lowercase) {
            match modifier.split_once('=').unwrap_or((&modifier, "")) {
                ("important", "") => effect.is_important = true,
                ("badfilter", "") => effect.cancels = true,
                ("dnstype", types) => {
                    for rtype in types.split('|') {
                        let excepted = rtype.strip_prefix('~');
                        effect.add_type(excepted.unwrap_or(rtype), excepted.is_some())?;
                    }
                }
                ("denyallow", names) => effect.except_names(names)?,
                ("dnsrewrite", _) if is_exception => return Err(REWRITE_ONLY),
                ("dnsrewrite", reply) if rewrite_denies(reply) => {}
                ("dnsrewrite", _) => return Err(REDIRECT),
                _ => return Err(MODIFIER),
            }
        }
        Ok(effect)
    }

    /// Applies one of the options that Pi-hole takes after an expression and a semicolon.
    pub fn add_option(&mut self, option: &str) -> Result<(), Reason> {
        let option = option.to_ascii_lowercase();
        match option.split_once('=').unwrap_or((&option, "")) {
            ("", "") => {}
            ("invert", "") => self.qualifier.is_inverted = true,
            ("querytype", types) => {
                self.qualifier.aliases_keep_type = true;
                let excepted = types.strip_prefix('!');
                for rtype in excepted.unwrap_or(types).split(',') {
                    self.add_type(rtype, excepted.is_some())?;
                }
            }
            ("reply", "nodata" | "nxdomain" | "refused" | "none" | "ip") => {}
            ("reply", address) if is_null_address(address) => {}
            ("reply", _) => return Err(REDIRECT),
            _ => return Err(MODIFIER),
        }
        Ok(())
    }

    fn add_type(&mut self, text: &str, is_excepted: bool) -> Result<(), Reason> {
        let Qualifier { types, except_types, .. } = &mut self.qualifier;
        let types = if is_excepted { except_types } else { types };
        types.push(text.parse::<Type>().map_err(|_| TYPE)?);
        types.sort();
        types.dedup();
        if types.len() > MAX_TYPES { Err(UNREADABLE) } else { Ok(()) }
    }

    fn except_names(&mut self, names: &str) -> Result<(), Reason> {
        let all = &mut self.qualifier.except_names;
        for name in names.split('|') {
            let name = to_ascii(name)?;
            let is_plain = !name.contains(['*', '~', '\\']);
            let name = name.parse().ok().filter(|name: &Name| is_plain && !name.is_root());
            all.push(name.ok_or(UNREADABLE)?);
        }
        all.sort_by(|a, b| a.wire().cmp(b.wire()));
        all.dedup();
        Ok(())
    }

    pub fn priority(&self) -> Priority {
        Priority::ALL[2 * usize::from(self.is_important) + usize::from(self.is_exception)]
    }
}

/// Whether the value of `$dnsrewrite` gives the client nothing to connect to. It is a code, an address
/// or an alias, or else `CODE;TYPE;DATA`.
fn rewrite_denies(reply: &str) -> bool {
    let is_code = |code| matches!(code, "" | "noerror" | "nxdomain" | "refused" | "servfail");
    let leads_nowhere =
        |data: &str| is_null_address(data) || data.trim_end_matches('.') == BLOCK_PAGE;
    match Vec::from_iter(reply.split(';'))[..] {
        [short] => is_code(short) || leads_nowhere(short),
        [code, "", ""] => is_code(code),
        ["noerror", "a" | "aaaa" | "cname", data] => leads_nowhere(data),
        _ => false,
    }
}
