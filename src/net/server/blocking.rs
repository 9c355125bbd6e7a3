//! The stage of blocking: applies the policy to the asked name, to each alias, and to addresses.

use std::sync::atomic::Ordering::Relaxed;

use super::{Stage, Stages};
use crate::core::policy::{Block, Cause, Subject, Verdict};
use crate::core::zones::Lookup;
use crate::dns::{Answer, BlockResponse, MAX_NAME, Name, Record, Reply, Type};

impl<'a> Stages<'a> {
    /// The rule that blocks `wire`, which is the asked name or an alias's target.
    #[inline]
    pub(super) fn blocker(&self, wire: &[u8], rtype: Type) -> Option<Verdict<'a>> {
        let audience = self.audience?;
        let is_alias = !wire.eq_ignore_ascii_case(self.asked);
        let verdict = self.policy.verdict(audience, Subject { wire, rtype, is_alias });
        let verdict = verdict.filter(|it| it.blocks())?;
        let applies = !is_alias || !self.asked_is_allowed(rtype);
        (applies && !self.has_own_address(wire)).then_some(verdict)
    }

    /// Whether the asked name is allowed outright or is an own name, so that its aliases are not
    /// checked.
    fn asked_is_allowed(&self, rtype: Type) -> bool {
        let mut buffer = [0; MAX_NAME];
        let asked = self.asked_in_lower_case(&mut buffer);
        let verdict =
            self.audience.and_then(|it| self.policy.verdict(it, Subject::asked(asked, rtype)));
        verdict.is_some_and(|verdict| !verdict.blocks()) || self.is_local(asked, rtype)
    }

    /// Replies in place of a cached answer that the client may not have, and returns whether it has.
    /// `is_whole` says that the answer would be used to its end.
    #[inline]
    pub(super) fn screen(&self, answer: &Answer, is_whole: bool, reply: &mut Reply) -> bool {
        if self.audience.is_some() {
            let rtype = answer.rtype();
            // The aliases from the point where another source takes over are not used, and so are
            // not checked here.
            answer.any_target(|alias| {
                let mut reply_blocked = |verdict| self.reply_blocked(verdict, alias, rtype, reply);
                self.has_other_rules(alias, answer)
                    || self.blocker(alias, rtype).map(&mut reply_blocked).is_some()
            });
        }
        let guard =
            self.settings.rebinding_guard.as_ref().filter(|_| is_whole && !reply.is_blocked());
        if guard.is_some_and(|guard| guard.refuses(answer, self.scopes)) {
            self.reply_refused(answer.rtype(), reply);
        }
        reply.is_blocked()
    }

    /// Replies in place of a private address of this node's own, such as that of `localhost`, if a
    /// public name is an alias for it. Returns whether it has.
    pub(super) fn screen_local(&self, stage: &Stage, rtype: Type, reply: &mut Reply) -> bool {
        let Some(guard) = &self.settings.rebinding_guard else { return false };
        let refuses = |records: &[Record]| guard.refuses_end(self.asked, records, self.scopes);
        let is_refused = match stage {
            Stage::Own(Lookup { sections, .. })
            | Stage::Group(_, Lookup { sections, .. })
            | Stage::Local(sections) => refuses(&sections.answers),
            Stage::BuiltIn(fetched) => refuses(&fetched.answer.sections(false, 0).answers),
            Stage::Blocked(_) | Stage::SafeSearch(_) | Stage::Any | Stage::Cache => false,
        };
        if is_refused {
            self.reply_refused(rtype, reply);
        }
        is_refused
    }

    fn reply_refused(&self, rtype: Type, reply: &mut Reply) {
        self.policy.counts.private_answers.fetch_add(self.is_counted.into(), Relaxed);
        self.block.set(Some(Block { cause: Cause::PRIVATE_ANSWER, alias: None }));
        reply.blocked(rtype, BlockResponse::Nodata, "a public name has a private address");
    }

    /// `wire` is the name that the verdict is on.
    pub(super) fn reply_blocked(
        &self,
        verdict: Verdict,
        wire: &[u8],
        rtype: Type,
        reply: &mut Reply,
    ) {
        if self.is_counted {
            self.policy.count(verdict);
        }
        let alias = Some(wire).filter(|it| !it.eq_ignore_ascii_case(self.asked));
        self.block
            .set(Some(Block { cause: verdict.cause(), alias: alias.and_then(Name::from_wire) }));
        let (form, why) = match (verdict, verdict.list()) {
            (Verdict::Canary(_), _) => (BlockResponse::Nxdomain, "this network filters DNS"),
            (_, Some(list)) => (self.settings.block_response, &*list.name),
            (_, None) => (self.settings.block_response, "a rule"),
        };
        reply.blocked(rtype, form, why);
    }
}
