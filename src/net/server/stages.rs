//! The order in which the sources of an answer are tried, for the question and for each alias.
//!
//! Each name in a chain of aliases is resolved as if the client had asked for it directly. A cached
//! answer holds the whole chain as its upstream gave it, and is used only up to the first name that
//! falls under other rules. That point is found for each reply, so a new own record takes effect at
//! once, even inside chains that are already cached.

use std::cell::Cell;

use super::{Asker, Origin, ServerSettings};
use crate::core::policy::{Audience, Block, Policy, Verdict};
use crate::core::zones::{Catalog, Lookup};
use crate::dns::{
    self, Answer, Ede, Fetched, Key, KeyBuf, MAX_NAME, Name, Query, Rcode, Record, Reply, Scopes,
    Sections, Type,
};

/// The source that answers one name.
pub enum Stage<'a> {
    /// Own records, which may lead on to another name.
    Own(Lookup),
    /// The records of the group with this name.
    Group(&'a str, Lookup),
    /// An alias for the name at which a search engine filters its results.
    SafeSearch(Lookup),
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
    /// The same, but `None` unless the client has a view of its own.
    pub(super) view: Option<&'a Audience>,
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
            view: None,
            asked: &[],
            block: Cell::new(None),
            is_counted: true,
        }
    }

    #[inline]
    pub fn for_client(self, asker: Asker, asked: &'a [u8]) -> Self {
        let audience = (!self.policy.is_plain()).then(|| self.settings.audience(asker));
        Self {
            audience: audience.filter(|it| it.blocks),
            view: audience.filter(|it| it.has_view()),
            asked,
            ..self
        }
    }

    pub(super) fn asked_in_lower_case<'b>(&self, buffer: &'b mut [u8; MAX_NAME]) -> &'b [u8] {
        buffer.iter_mut().zip(self.asked).for_each(|(to, from)| *to = from.to_ascii_lowercase());
        &buffer[..self.asked.len().min(MAX_NAME)]
    }

    pub(super) fn uncounted(self) -> Self {
        Self { is_counted: false, ..self }
    }

    /// Picks the source for `key`. This is the precedence of every feature, and `docs/groups.md` has the same
    /// list. It sets the key's scope unless the name is local.
    pub fn choose(&self, key: &mut KeyBuf, wants: Wants) -> Stage<'a> {
        let (name, rtype) = (key.name_wire(), key.rtype());
        // 1. A rule with `--own-names`.
        if let Some(verdict) = self.hider(name, rtype) {
            return Stage::Blocked(verdict);
        }
        // 2. The records of the client's groups.
        if let Some(stage) = self.group_records(name, rtype) {
            return stage;
        }
        // 3. Pools, own records and local names.
        if let Some(stage) = self.shared_records(name, rtype, wants) {
            return self.in_view(name, rtype, stage);
        }
        // 4. Built-in names.
        key.set_scope(self.scopes.of(name, rtype));
        if let Some(built_in) = dns::special_use(key, self.scopes) {
            return Stage::BuiltIn(built_in);
        }
        // 5. Other rules, and then lists.
        if let Some(verdict) = self.blocker(key.name_wire(), rtype).filter(|_| wants.recursion) {
            return Stage::Blocked(verdict);
        }
        // 6. Safe search.
        if let Some(stage) = self.safe_search(key.name_wire(), rtype) {
            return stage;
        }
        // 7. The cache, the ring and the upstreams.
        if rtype == Type::ANY { Stage::Any } else { Stage::Cache }
    }

    #[inline]
    fn shared_records(&self, name: &[u8], rtype: Type, wants: Wants) -> Option<Stage<'a>> {
        let own = if wants.recursion {
            self.catalog.resolve(name, rtype, wants.dnssec, self.scopes)
        } else {
            self.catalog.lookup(name, rtype, wants.dnssec)
        };
        // A recursive client is not referred to the servers of a delegated name.
        let own = own.filter(|own| own.sections.authoritative || !wants.recursion);
        let local = self.local_name(name, rtype, own.is_some()).map(Stage::Local);
        local.or_else(|| Some(Stage::Own(self.with_local_names(name, own?, rtype))))
    }

    /// The records that this node has for a name itself, and any alias target that they leave open.
    pub fn own_records(&self, name: &Name, rtype: Type) -> Option<(Vec<Record>, Option<Name>)> {
        let mut key = Key::new(name, rtype, false).to_buf();
        match self.choose(&mut key, Wants { recursion: true, dnssec: false }) {
            Stage::Own(own) | Stage::Group(_, own) => Some((own.sections.answers, own.rest)),
            Stage::Local(sections) => Some((sections.answers, None)),
            Stage::BuiltIn(_)
            | Stage::Blocked(_)
            | Stage::SafeSearch(_)
            | Stage::Any
            | Stage::Cache => None,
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
                Stage::Own(own) | Stage::Group(_, own) | Stage::SafeSearch(own) => {
                    let Some(target) = own.rest.filter(|_| query.wants_recursion()) else {
                        reply.records(own.sections);
                        return Some(Origin::Own);
                    };
                    reply.chain().add_own(own.sections.answers);
                    if !follow(&target, query, key, reply) {
                        return Some(Origin::None);
                    }
                }
                Stage::Local(sections) => {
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
            || self.view.is_some_and(|view| self.is_seen_otherwise(view, target, rtype))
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
