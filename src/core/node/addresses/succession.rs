//! Which candidate is to take an address next, and when a holder offers it.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;

use super::rivals::{Rival, Rivals};
use super::{Address, Role, SILENCE, Scene, in_turn};
use crate::core::node::context::Context;
use crate::core::ring::Id;
use crate::core::wire::Standing;
use crate::util::time::Time;

/// Any further candidates take their turns after these.
const MAX_HEIRS: usize = 4;

fn count_held(all: &BTreeMap<IpAddr, Address>) -> usize {
    all.values().filter_map(Address::holder).count()
}

/// For each address, this node's place among those that would take it if no holder had named them. Each
/// vacant address counts toward the share of its first candidate, so several of them are spread.
pub(super) fn places_for_vacancies(
    cx: &Context,
    scene: &Scene,
    all: &BTreeMap<IpAddr, Address>,
    able: &BTreeMap<IpAddr, Time>,
) -> BTreeMap<IpAddr, usize> {
    let (me, mut more) = (cx.ring.me().id, BTreeMap::<Id, usize>::new());
    let mut place = |addr: IpAddr, address: &Address| {
        let mut turns = in_turn(cx, scene.rivals, addr);
        turns.retain(|id| *id != me || able.contains_key(&addr));
        turns.sort_by_key(|id| {
            let theirs = scene.rivals.get(*id).map(|it| (it.beat.standing, it.beat.claims.len()));
            let (standing, held) = theirs.unwrap_or((scene.standing, count_held(all)));
            (Reverse(standing), held + more.get(id).unwrap_or(&0))
        });
        let is_claimed = scene.rivals.claims(addr).any(|(it, _)| cx.now - it.heard < SILENCE);
        if let Some(first) = turns.first().filter(|_| address.holder().is_none() && !is_claimed) {
            *more.entry(*first).or_default() += 1;
        }
        turns.iter().take_while(|id| **id != me).count()
    };
    all.iter().map(|(addr, address)| (*addr, place(*addr, address))).collect()
}

/// Brings the heirs and the offer in each of this node's claims up to date.
pub(super) fn name_heirs(
    cx: &Context,
    rivals: &Rivals,
    standing: Standing,
    all: &mut BTreeMap<IpAddr, Address>,
) {
    let (now, held) = (cx.now, count_held(all));
    let (mut more, mut is_sharing) = (BTreeMap::<Id, usize>::new(), false);
    for (addr, address) in all {
        let Role::Holder(holder) = &mut address.role else { continue };
        let turns = in_turn(cx, rivals, *addr).into_iter().filter_map(|id| rivals.get(id));
        let mut heirs = Vec::from_iter(turns.filter(|it| it.beat.standing > Standing::STOPPING));
        heirs.sort_by_key(|it| {
            let share = it.beat.claims.len() + more.get(&it.peer.id).unwrap_or(&0);
            (it.is_overdue(now), Reverse(it.beat.standing), !it.is_steady(now), share)
        });
        heirs.truncate(MAX_HEIRS);
        heirs.first().inspect(|first| *more.entry(first.peer.id).or_default() += 1);

        // A node without upstreams resolves through its peers, so that move can wait for a steady heir.
        let is_better = |it: &&&Rival| {
            it.beat.standing > standing && (standing < Standing::NO_UPSTREAM || it.is_steady(now))
        };
        let has_too_few = |it: &&Rival| it.is_steady(now) && it.beat.claims.len() + 2 <= held;
        let shares = !is_sharing && heirs.first().is_some_and(has_too_few);
        is_sharing |= shares;
        holder.claim.offered = heirs.iter().take_while(is_better).count().max(shares.into());
        holder.claim.heirs = heirs.iter().map(|it| it.peer.id).collect();
    }
}
