//! The order in which the sources of an answer are tried, for the question and for each alias.
//!
//! Each name in a chain of aliases is resolved as if the client had asked for it directly. A cached
//! answer holds the whole chain as its upstream gave it, and is used only up to the first name that
//! falls under other rules. That point is found for each reply, so a new own record takes effect at
//! once, even inside chains that are already cached.

use std::cell::Cell;
use std::net::IpAddr;

use super::{Origin, ServerSettings};
use crate::core::policy::{Audience, Block, Policy, Verdict};
use crate::core::zones::{Catalog, Lookup};
use crate::dns::{
    self, Answer, Ede, Fetched, Key, KeyBuf, Name, Query, Rcode, Record, Reply, Scopes, Sections,
    Type,
};

/// The source that answers one name.
pub enum Stage<'a> {
    /// Own records, which may lead on to another name.
    Own(Lookup),
    /// A pool, or a name from a hosts or lease file.
    Local(Sections),
    BuiltIn(Fetched),
    Blocked(Verdict<'a>),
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
    pub(super) catalog: &'a Catalog,
    pub(super) settings: &'a ServerSettings,
    pub(super) scopes: &'a Scopes,
    pub(super) policy: &'a Policy,
    /// `None` if nothing is blocked for the client.
    pub(super) audience: Option<&'a Audience>,
    /// The name that the client asked for, in any letter case.
    pub(super) asked: &'a [u8],
    /// Why the reply that has been written blocks the query, for the logs.
    pub(super) block: Cell<Option<Block>>,
    /// Whether a block shows in the statistics.
    pub(super) is_counted: bool,
}

impl<'a> Stages<'a> {
    /// The stages for the node's own questions, which are never blocked.
    #[inline]
    pub fn new(catalog: &'a Catalog, settings: &'a ServerSettings) -> Self {
        let ServerSettings { scopes, policy, .. } = settings;
        Self {
            catalog,
            settings,
            scopes,
            policy,
            audience: None,
            asked: &[],
            block: Cell::new(None),
            is_counted: true,
        }
    }

    #[inline]
    pub fn for_client(self, client: IpAddr, asked: &'a [u8]) -> Self {
        Self { audience: self.policy.blocking_for(client), asked, ..self }
    }

    pub(super) fn uncounted(self) -> Self {
        Self { is_counted: false, ..self }
    }

    /// Picks the source for `key`: own records, pools and local names first, then built-in names, then
    /// blocking, and last the cache. Sets the key's scope unless the name is local.
    pub fn choose(&self, key: &mut KeyBuf, wants: Wants) -> Stage<'a> {
        let name = key.name_wire();
        let rtype = key.rtype();
        let own = if wants.recursion {
            self.catalog.resolve(name, rtype, wants.dnssec, self.scopes)
        } else {
            self.catalog.lookup(name, rtype, wants.dnssec)
        };
        // A recursive client is not referred to the servers of a delegated name.
        let own = own.filter(|own| own.sections.authoritative || !wants.recursion);
        if let Some(local) = self.local_name(name, rtype, own.is_some()) {
            return Stage::Local(local);
        }
        if let Some(own) = own {
            return Stage::Own(self.with_local_names(name, own, rtype));
        }
        key.set_scope(self.scopes.of(name, rtype));
        if let Some(built_in) = dns::special_use(key, self.scopes) {
            return Stage::BuiltIn(built_in);
        }
        match self.blocker(key.name_wire(), rtype) {
            Some(verdict) if wants.recursion => Stage::Blocked(verdict),
            _ if rtype == Type::ANY => Stage::Any,
            _ => Stage::Cache,
        }
    }

    /// The records that this node has for a name itself, and any alias target that they leave open.
    pub fn own_records(&self, name: &Name, rtype: Type) -> Option<(Vec<Record>, Option<Name>)> {
        let mut key = Key::new(name, rtype, false).to_buf();
        match self.choose(&mut key, Wants { recursion: true, dnssec: false }) {
            Stage::Own(own) => Some((own.sections.answers, own.rest)),
            Stage::Local(sections) => Some((sections.answers, None)),
            Stage::BuiltIn(_) | Stage::Blocked(_) | Stage::Any | Stage::Cache => None,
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
            let stage = self.choose(key, wants);
            if reply.follows_upstream_alias() && self.screen_local(&stage, key.rtype(), reply) {
                return Some(Origin::Blocked);
            }
            match stage {
                Stage::Own(Lookup { sections, rest: Some(target) }) if query.wants_recursion() => {
                    reply.chain().add_own(sections.answers);
                    if !follow(&target, query, key, reply) {
                        return Some(Origin::None);
                    }
                }
                Stage::Own(Lookup { sections, .. }) | Stage::Local(sections) => {
                    reply.records(sections);
                    return Some(Origin::Own);
                }
                Stage::Blocked(verdict) => {
                    self.reply_blocked(verdict, key.name_wire(), key.rtype(), reply);
                    return Some(Origin::Blocked);
                }
                Stage::BuiltIn(Fetched { answer, ttl, .. }) => {
                    if self.contradicts_own_address(&answer) || self.denies_home_names(&answer) {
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
        if self.screen(answer, target.is_none(), reply) {
            return None;
        }
        match (&target, ttl) {
            (Some(target), _) => {
                reply.chain().add_cached(answer, target, ttl, query.wants_dnssec())
            }
            (None, Some(ttl)) => reply.fresh(answer, ttl),
            (None, None) => reply.stale(answer),
        }
        target
    }

    /// Whether `answer` is NXDOMAIN or an alias for a name that has an address in own records, a
    /// pool or a hosts file. Such a name exists and cannot be an alias.
    fn contradicts_own_address(&self, answer: &Answer) -> bool {
        self.has_own_address(answer.name_wire())
            && (answer.rcode() == Rcode::NXDOMAIN || answer.starts_with_alias())
    }

    /// Whether a query for `target` would be answered by a different source from the one that gave
    /// `answer`.
    pub(super) fn has_other_rules(&self, target: &[u8], answer: &Answer) -> bool {
        let rtype = answer.rtype();
        let fetched_under = answer.scope();
        let scope = self.scopes.of(target, rtype);
        // The alias targets of an unshared name are resolved as unshared too, so that a CDN's name
        // gets an address near this node.
        scope.rules != fetched_under.rules
            || (scope.unshared && !fetched_under.unshared)
            || dns::special_zone(target) != dns::special_zone(answer.name_wire())
            || self.is_local(target, rtype)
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
