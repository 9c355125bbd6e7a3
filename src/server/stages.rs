//! The order in which the sources of an answer are tried, for the question and for each alias.
//!
//! Each name in a chain of aliases is resolved as if the client had asked for it directly. A cached
//! answer holds the whole chain as its upstream gave it, and is used only up to the first name that
//! falls under other rules. That point is found for each reply, so a new own record takes effect at
//! once, even inside chains that are already cached.

use super::Origin;
use crate::dns::{self, Answer, Ede, Fetched, KeyBuf, Name, Query, Rcode, Reply, Scopes, Type};
use crate::zones::{Catalog, Lookup};

/// The source that answers one name.
pub enum Stage {
    /// Own records, which may lead on to another name.
    Own(Lookup),
    BuiltIn(Fetched),
    /// A query for every type gets a minimal answer (RFC 8482), and is never looked up.
    Any,
    /// The cache, and behind it the ring and the upstreams.
    Cache,
}

/// The flags of a query that affect which stage answers it.
#[derive(Clone, Copy)]
pub struct Wants {
    pub recursion: bool,
    pub dnssec: bool,
}

pub struct Stages<'a> {
    pub catalog: &'a Catalog,
    pub scopes: &'a Scopes,
}

impl Stages<'_> {
    /// Picks the source for `key`: own records first, then built-in names, then the cache. Sets the
    /// key's scope unless own records answer it.
    pub fn choose(&self, key: &mut KeyBuf, wants: Wants) -> Stage {
        let name = key.name_wire();
        let rtype = key.rtype();
        let own = if wants.recursion {
            self.catalog.resolve(name, rtype, wants.dnssec, self.scopes)
        } else {
            self.catalog.lookup(name, rtype, wants.dnssec)
        };
        // A recursive client is not referred to the servers of a delegated name.
        if let Some(own) = own.filter(|own| own.sections.authoritative || !wants.recursion) {
            return Stage::Own(own);
        }
        key.set_scope(self.scopes.of(name, rtype));
        match dns::special_use(key, self.scopes) {
            Some(built_in) => Stage::BuiltIn(built_in),
            None if rtype == Type::ANY => Stage::Any,
            None => Stage::Cache,
        }
    }

    /// Replies if no cached answer is needed. Otherwise returns `None` and leaves `key` set to the
    /// key to look up in the cache.
    pub(super) fn answer_locally(
        &self,
        query: &Query,
        key: &mut KeyBuf,
        reply: &mut Reply,
    ) -> Option<Origin> {
        let wants = Wants { recursion: query.wants_recursion(), dnssec: query.wants_dnssec() };
        loop {
            match self.choose(key, wants) {
                Stage::Own(Lookup { sections, rest: Some(target) }) if query.wants_recursion() => {
                    reply.chain().add_own(sections.answers);
                    if !follow(&target, query, key, reply) {
                        return Some(Origin::None);
                    }
                }
                Stage::Own(own) => {
                    reply.records(own.sections);
                    return Some(Origin::Own);
                }
                Stage::BuiltIn(Fetched { answer, ttl, .. }) => {
                    if self.contradicts_own_address(&answer) {
                        reply.without_data(&answer, Some(ttl));
                    } else {
                        reply.authoritative(&answer, ttl);
                    }
                    return Some(Origin::BuiltIn);
                }
                Stage::Any | Stage::Cache if !query.wants_recursion() => {
                    // Answering a non-recursive query from the cache would reveal what other
                    // clients have asked for.
                    reply.error(Rcode::REFUSED, Some((Ede::NOT_AUTHORITATIVE, "")));
                    return Some(Origin::None);
                }
                Stage::Any => {
                    let any = dns::minimal_any(key)?;
                    reply.fresh(&any.answer, any.ttl);
                    return Some(Origin::BuiltIn);
                }
                Stage::Cache => return None,
            }
        }
    }

    /// Replies with a cached answer, for which `ttl` is `None` if it has expired. If only its
    /// leading aliases can be used, returns the name to [`follow`] instead.
    pub(super) fn answer_from(
        &self,
        query: &Query,
        answer: &Answer,
        ttl: Option<u32>,
        reply: &mut Reply,
    ) -> Option<Name> {
        if self.contradicts_own_address(answer) {
            reply.without_data(answer, ttl);
            return None;
        }
        let target = answer.open_end(|target| self.has_other_rules(target, answer));
        match (&target, ttl) {
            (Some(target), _) => {
                reply.chain().add_cached(answer, target, ttl, query.wants_dnssec())
            }
            (None, Some(ttl)) => reply.fresh(answer, ttl),
            (None, None) => reply.stale(answer),
        }
        target
    }

    /// Whether `answer` is NXDOMAIN or an alias for a name that has an address in own records. Such
    /// a name exists and cannot be an alias.
    fn contradicts_own_address(&self, answer: &Answer) -> bool {
        self.catalog.overrides_address(answer.name_wire(), self.scopes)
            && (answer.rcode() == Rcode::NXDOMAIN || answer.starts_with_alias())
    }

    /// Whether a query for `target` would be answered by a different source from the one that gave
    /// `answer`.
    fn has_other_rules(&self, target: &[u8], answer: &Answer) -> bool {
        let rtype = answer.rtype();
        let fetched_under = answer.scope();
        let scope = self.scopes.of(target, rtype);
        // The alias targets of an unshared name are resolved as unshared too, so that a CDN's name
        // gets an address near this node.
        scope.rules != fetched_under.rules
            || (scope.unshared && !fetched_under.unshared)
            || dns::special_zone(target) != dns::special_zone(answer.name_wire())
            || self.catalog.covers(target, rtype, self.scopes)
    }
}

/// Points `key` at an alias's target. If the chain loops or is too long, replies SERVFAIL and
/// returns false.
pub(super) fn follow(target: &Name, query: &Query, key: &mut KeyBuf, reply: &mut Reply) -> bool {
    if reply.chain().forbids(target) {
        reply.error(Rcode::SERVFAIL, Some((Ede::OTHER, "the aliases loop, or are too many")));
        return false;
    }
    *key = query.key_for(target, key.rtype());
    true
}
