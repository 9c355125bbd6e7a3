//! Walking down from the root to the zone that answers for one name.
//!
//! Each step moves by one label, unless the name is long. It first looks for what is already known
//! about that label, and otherwise asks the zone above it.

use super::claims::Claim;
use super::delegation::{Cut, Referral};
use super::exchange::{Answered, Asking};
use super::fault::Cause;
use super::forwarded::Forwarded;
use super::sharing::Reach;
use super::walk::Walk;
use super::{Fault, Purpose, Reuse};
use crate::dns::{Fetched, Key, Name, Rcode, Type};
use crate::util::time::Time;

/// A name is revealed in at most this many steps, of which the first few add one label each
/// (RFC 9156 §2.3).
const MAX_STEPS: usize = 10;
const SHORT_STEPS: usize = 4;

/// How far the walk to one name has come.
struct Descent<'a> {
    key: &'a Key,
    /// The root, and each name below it down to that of `key`.
    path: Vec<Name>,
    /// The place in `path` of the deepest name at which the answering zone may start.
    bottom: usize,
    /// The suffix of the forward rule whose servers take the place of the root.
    forwarded: Option<Name>,
    /// The deepest zone so far. `None` stands for the root, whose servers are not needed yet.
    cut: Option<Cut>,
    /// The place in `path` down to which the names are known to be in that zone.
    depth: usize,
    steps: usize,
    minimise: bool,
    reuse: bool,
    /// Whether to ask about a name even if no zone is known to start there.
    is_wary: bool,
}

impl Descent<'_> {
    fn end(&self) -> usize {
        self.path.len() - 1
    }

    /// The place in `path` to which the next step goes.
    fn next_depth(&self) -> usize {
        let labels = self.end() - self.depth;
        let steps_left = MAX_STEPS.saturating_sub(self.steps).max(1);
        let stride = if self.steps < SHORT_STEPS { 1 } else { (labels / steps_left).max(1) };
        self.end().min(self.depth + stride)
    }

    fn enter(&mut self, cut: Cut) {
        self.depth = cut.zone.lineage().count() - 1;
        self.cut = Some(cut);
    }
}

impl Walk {
    /// Gets the response of the zone that holds `key`, without following any alias.
    pub async fn descend(&mut self, key: &Key) -> Result<Fetched, Fault> {
        let mut descent = self.start(key, self.recursor.settings.minimise, true);
        let fetched = self.run_descent(&mut descent).await?;
        // A server that has both the zone and an ancestor of its parent denies the DS records from
        // the wrong side. Asking a label at a time finds the parent.
        let is_forwarders = descent.forwarded.is_some() && descent.cut.is_none();
        if key.rtype() == Type::DS && !is_forwarders && may_be_from_child(&descent, &fetched) {
            let mut descent = Descent { is_wary: true, ..self.start(key, true, true) };
            return Box::pin(self.run_descent(&mut descent)).await.or(Ok(fetched));
        }
        Ok(fetched)
    }

    /// Asks the parent again for the delegation `key`, or primes the root.
    pub async fn renew_delegation(&mut self, key: &Key) -> Result<Fetched, Fault> {
        if key.name().is_root() {
            return Ok(self.prime().await?.to_fetched(self.now()));
        }
        self.descend(key).await
    }

    fn start<'a>(&self, key: &'a Key, minimise: bool, reuse: bool) -> Descent<'a> {
        let name = key.name();
        let mut path: Vec<_> = name.lineage().collect();
        path.reverse();
        let of_parent = matches!(key.rtype(), Type::DS | Type::DELEGATION);
        let bottom = (path.len() - 1).saturating_sub(of_parent.into());
        let is_main = self.purpose == Purpose::Question && self.lookups.is_empty();
        let reuse = reuse && (!is_main || self.job.reuse() != Reuse::Nothing);
        let own = self.recursor.knowledge.own_referral(&path[bottom], Type::A);
        let mut descent = Descent {
            key,
            path,
            bottom,
            forwarded: self.recursor.forward_suffix(key),
            cut: None,
            depth: 0,
            steps: 0,
            minimise,
            reuse,
            is_wary: false,
        };
        if descent.forwarded.is_some() {
            let held = |zone: &Name| self.job.cut(zone).or_else(|| self.held_cut(zone));
            let mut zones = self.recursor.forwarded_zones(key).filter(|_| reuse);
            if let Some(cut) = zones.find_map(|zone| held(&zone)) {
                self.trace_cut(&cut, "cache");
                self.enter(&mut descent, cut);
            }
        } else if let Some(cut) = own.and_then(|referral| self.to_cut(referral, Time::NEVER)) {
            self.trace_cut(&cut, "own");
            self.enter(&mut descent, cut);
        }
        descent
    }

    async fn run_descent(&mut self, descent: &mut Descent<'_>) -> Result<Fetched, Fault> {
        loop {
            if let (Some(suffix), None) = (&descent.forwarded, &descent.cut) {
                let found = match Box::pin(self.ask_forwarder(suffix, descent.key)).await? {
                    Forwarded::Answer(fetched) => Some(fetched),
                    Forwarded::Referral(cut) => self.follow_cut(descent, cut, None)?,
                };
                if let Some(fetched) = found {
                    return Ok(fetched);
                }
            }
            let next = descent.next_depth();
            descent.steps += 1;
            let mut claim = None;
            if descent.reuse && descent.depth < next && next <= descent.bottom {
                // Questions for one name do not wait for each other, since few names start a zone.
                let is_last = next == descent.end();
                let is_home = is_last && descent.key.name_wire() == self.job.key().name_wire();
                let reach = match (is_home, is_last) {
                    (true, _) => Reach::Node,
                    (_, true) => Reach::Ring,
                    _ => Reach::Everywhere,
                };
                match self.find_cut(&descent.path[next], reach).await {
                    Ok(Some(cut)) => self.enter(descent, cut),
                    Ok(None) if descent.is_wary => {}
                    Ok(None) => descent.depth = next,
                    Err(ours) => claim = ours,
                }
                if descent.depth >= next {
                    continue;
                }
            }
            if let Some(fetched) = self.step(descent, next, claim).await? {
                return Ok(fetched);
            }
        }
    }

    /// Moves into a zone, and on to the deepest zone below it that this node holds. The root is
    /// never left in that way, so nothing is used after its top-level domain has gone.
    fn enter(&self, descent: &mut Descent, cut: Cut) {
        self.job.note_cut(&cut);
        descent.enter(cut);
        // The label just below is left to the next step, which looks for it anyway.
        let below = descent.path.get(descent.depth + 2..=descent.bottom).unwrap_or_default();
        let held = |name| self.held_cut(name);
        if let Some(cut) = below.iter().rev().filter(|_| descent.reuse).find_map(held) {
            self.trace_cut(&cut, "cache");
            self.job.note_cut(&cut);
            descent.enter(cut);
        }
    }

    /// Asks the current zone about the name at `next`. Returns the answer if there is one now.
    async fn step(
        &mut self,
        descent: &mut Descent<'_>,
        next: usize,
        claim: Option<Claim>,
    ) -> Result<Option<Fetched>, Fault> {
        let cut = match &descent.cut {
            Some(cut) => cut.clone(),
            None => Box::pin(self.root()).await,
        };
        let name = &descent.path[next];
        if descent.minimise && next < descent.end() {
            match self.ask(&cut, &Key::new(name, Type::A, true), Asking::Minimised).await {
                Ok(Answered::Referral(referral)) => {
                    return self.follow_referral(descent, &cut, referral, claim);
                }
                Ok(Answered::Moved(cut)) => return Ok(self.follow_move(descent, cut)),
                Ok(Answered::Answer(fetched)) if fetched.answer.rcode() == Rcode::NOERROR => {
                    self.share_absence(name, &cut, fetched.ttl, claim);
                    descent.depth = next;
                    return Ok(None);
                }
                Ok(Answered::Answer(denial)) => {
                    if let Some(fetched) = denied_by_root(descent.key, &cut, &denial) {
                        return Ok(Some(fetched));
                    }
                }
                Err(fault) if fault.is_final() || fault.cause == Cause::Busy => return Err(fault),
                Err(fault) if matches!(fault.cause, Cause::NoAddress | Cause::LocalAddress) => {
                    return Err(fault);
                }
                // Some servers deny, refuse or ignore a name that only has others below it. They get
                // the whole name.
                Err(_) => {}
            }
        }
        let is_renewal = descent.key.rtype() == Type::DELEGATION;
        let probe = is_renewal.then(|| Key::new(&descent.key.name(), Type::A, true));
        match self.ask(&cut, probe.as_ref().unwrap_or(descent.key), Asking::Whole).await? {
            Answered::Referral(referral) => self.follow_referral(descent, &cut, referral, claim),
            Answered::Moved(cut) => Ok(self.follow_move(descent, cut)),
            Answered::Answer(fetched) if is_renewal => {
                let absence = Cut::absence(descent.key, fetched.ttl.min(cut.ttl(self.now())));
                absence.map(Some).ok_or(Fault::new(&cut.zone, Cause::Malformed))
            }
            Answered::Answer(fetched) => {
                if next < descent.end() && fetched.answer.rcode() == Rcode::NOERROR {
                    self.share_absence(name, &cut, fetched.ttl, claim);
                }
                Ok(Some(fetched))
            }
        }
    }

    /// Goes on at the current zone's new servers. If the zone is gone, it starts afresh and believes
    /// nothing that is cached.
    fn follow_move(&self, descent: &mut Descent, cut: Option<Cut>) -> Option<Fetched> {
        match cut {
            Some(cut) => descent.enter(cut),
            None => *descent = self.start(descent.key, descent.minimise, false),
        }
        None
    }

    fn follow_referral(
        &mut self,
        descent: &mut Descent,
        parent: &Cut,
        referral: Referral,
        claim: Option<Claim>,
    ) -> Result<Option<Fetched>, Fault> {
        // A zone expires with the one that delegated it, or that one could stay alive in zones below
        // it. This leaves out top-level domains, so that all of `com` does not expire at once.
        let limit = if parent.zone.lineage().count() > 2 { parent.expires } else { Time::NEVER };
        let cut = self.to_cut(referral, limit).ok_or(Fault::new(&parent.zone, Cause::Malformed))?;
        self.follow_cut(descent, cut, claim)
    }

    /// Moves into the zone of a referral. Returns the answer if the referral itself was wanted.
    fn follow_cut(
        &mut self,
        descent: &mut Descent,
        cut: Cut,
        claim: Option<Claim>,
    ) -> Result<Option<Fetched>, Fault> {
        let now = self.now();
        if cut.zone.wire() == descent.key.name_wire() {
            match descent.key.rtype() {
                Type::DELEGATION => return Ok(Some(cut.to_fetched(now))),
                // A parent that knows nothing of DNSSEC refers even this question to the child.
                Type::DS => {
                    let none = || Fetched::from_records(descent.key, Rcode::NOERROR, &[], &[]).ok();
                    let signer = cut.delegation_signer(now, descent.key).or_else(none);
                    return signer.map(Some).ok_or(Fault::new(&cut.zone, Cause::Malformed));
                }
                _ => {}
            }
        }
        self.share(cut.to_fetched(now), claim);
        self.enter(descent, cut);
        Ok(None)
    }
}

/// The root's signed denial of a top-level domain holds for every name in it (RFC 8020). This keeps
/// mistyped and private names from the root servers.
fn denied_by_root(key: &Key, zone: &Cut, denial: &Fetched) -> Option<Fetched> {
    let sections = denial.answer.sections(true, denial.ttl);
    let is_signed = sections.authorities.iter().any(|record| record.covers() == Some(Type::NSEC));
    let is_top_level = denial.answer.key().name().lineage().count() == 2;
    let holds =
        zone.zone.is_root() && is_top_level && is_signed && sections.rcode == Rcode::NXDOMAIN;
    if !holds || key.rtype() == Type::DELEGATION {
        return None;
    }
    let fetched = Fetched::from_records(key, sections.rcode, &[], &sections.authorities).ok()?;
    Some(Fetched { upstream: denial.upstream.clone(), ..fetched })
}

/// Whether the answer to a DS question may have come from the zone itself, and not from its parent.
fn may_be_from_child(descent: &Descent, fetched: &Fetched) -> bool {
    let sections = fetched.answer.sections(false, 0);
    let asked_depth = descent.cut.as_ref().map_or(0, |cut| cut.zone.lineage().count() - 1);
    let has_gap = asked_depth + 1 < descent.end();
    let is_root = descent.end() == 0;
    match sections.authorities.iter().find(|record| record.rtype == Type::SOA) {
        Some(soa) => {
            soa.name.wire() == descent.key.name_wire() && !is_root && (has_gap || !descent.minimise)
        }
        None => has_gap && sections.answers.is_empty() && sections.rcode == Rcode::NOERROR,
    }
}
