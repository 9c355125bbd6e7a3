//! Decides when this node downloads a list, and when it clears away what a list no longer needs.
//!
//! The node whose turn is first downloads a list when it is due. The next two stand by, and try if it
//! stays due, since the first may have no way to the server.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::context::Context;
use super::{Action, duty};
use crate::core::config::{Batch, ListText, Location, has_only_text};
use crate::core::policy::{Blocklist, MAX_RETRY_AFTER, Policy};
use crate::core::ring::Id;
use crate::core::zones::OwnRecords;
use crate::util::time::Time;

const STANDBYS: u32 = 2;
/// Each standby waits this much longer than the one before it, or one interval if that is shorter.
const STANDBY_WAIT: Duration = Duration::from_secs(300);
/// The wait after a failure doubles from the first of these to the second.
const FIRST_RETRY: Duration = Duration::from_secs(5);
const LAST_RETRY: Duration = Duration::from_secs(3_600);
/// A list whose last check is this many seconds in the future was checked by a wrong clock.
const CLOCK_SLACK: u64 = 3_600;
/// The release before writes a list's text first, and its definition up to two minutes later.
const TIDY_WAIT: Duration = Duration::from_secs(150);

struct Due {
    since: Time,
    tries: u32,
    next_try: Time,
}

#[derive(Default)]
pub struct ListKeeper {
    due: BTreeMap<String, Due>,
    running: BTreeSet<String>,
    untidy_since: BTreeMap<String, Time>,
}

/// The release before would skip some of a list's rules, so its nodes get no turn.
fn rank(cx: &Context, list: &str) -> u32 {
    duty::rank(cx, Id::of_name(list.as_bytes()), |peer| !cx.older_peers.has(peer.id))
}

/// `now` is in seconds since 1970.
fn is_due(list: &Blocklist, now: u64) -> bool {
    let is_recent =
        |at: u64| at <= now + CLOCK_SLACK && now < at.saturating_add(list.interval.as_secs());
    // What an older node has downloaded lacks some rules, so it is downloaded again at once.
    let content = list.content.as_ref();
    let content = content.filter(|it| it.head.location == list.location && !it.is_outdated);
    let download = list.download.as_ref();
    let checked = download.and_then(|download| download.checked);
    let pause = now + 1..=now + MAX_RETRY_AFTER.as_secs() + CLOCK_SLACK;
    matches!(list.location, Location::Url(_))
        && !list.terms.is_disabled
        && !download.and_then(|it| it.retry_at).is_some_and(|at| pause.contains(&at))
        && content.is_none_or(|it| !is_recent(it.head.read_at) && !checked.is_some_and(is_recent))
}

impl ListKeeper {
    pub fn start_downloads(&mut self, cx: &mut Context, policy: &Policy) {
        let (now, seconds) = (cx.now, cx.unix_micros() / 1_000_000);
        let mut before = std::mem::take(&mut self.due);
        for list in policy.lists.iter().filter(|list| is_due(list, seconds)) {
            let fresh = Due { since: now, tries: 0, next_try: now };
            let mut due = before.remove(&list.name).unwrap_or(fresh);
            let rank = rank(cx, &list.name);
            let turn = due.since + STANDBY_WAIT.min(list.interval) * rank;
            if rank <= STANDBYS
                && now >= turn.max(due.next_try)
                && self.running.insert(list.name.clone())
            {
                let wait = FIRST_RETRY * 2u32.pow(due.tries.min(16));
                due.next_try = now + wait.min(LAST_RETRY).min(list.interval);
                due.tries += 1;
                cx.emit(Action::Download(Box::new(list.definition())));
            }
            self.due.insert(list.name.clone(), due);
        }
    }

    pub fn download_ended(&mut self, list: &str) {
        self.running.remove(list);
    }

    /// A download that crosses a list's removal or replacement leaves a text that nothing uses. This
    /// returns the batch that clears such texts away. While a node is away, a list's last text stays,
    /// since that node may have the list.
    pub fn tidy(&mut self, cx: &Context, policy: &Policy, own: &OwnRecords) -> Batch {
        let has_spare_text = |list: &&Blocklist| {
            list.content
                .as_ref()
                .is_some_and(|it| !has_only_text(own, &list.name, it.document.root))
        };
        let spare = policy.lists.iter().filter(has_spare_text).map(|list| &list.name);
        let names = spare.chain(policy.remains.iter().filter(|_| !cx.ring.misses_peers()));
        let since = |name| self.untidy_since.get(name).copied().unwrap_or(cx.now);
        self.untidy_since = names.map(|name| (name.clone(), since(name))).collect();

        let is_ripe =
            |name: &String, since: &mut Time| cx.now - *since >= TIDY_WAIT && rank(cx, name) == 0;
        let ripe = self.untidy_since.extract_if(.., is_ripe);
        let new = || Batch::automatic("tidying");
        ripe.fold(new(), |batch, (name, _)| match policy.list(&name) {
            Some(list) => {
                let document = list.content.as_ref().map(|content| content.document.clone());
                batch
                    .put_with(&ListText::of(&list.definition()), document)
                    .unwrap_or_else(|_| new())
            }
            None => Policy::clear_remains(batch, &name),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::core::config::{Definition, Download};
    use crate::core::node::testing::{actions, context};
    use crate::core::policy::tests::Policies;

    const DAY: u64 = 86_400;

    /// The seconds, within `span`, at which the node with `rank` others before it acts.
    fn turns(rank: u32, span: u64, mut acts: impl FnMut(&mut Context) -> bool) -> Vec<u64> {
        let all = [0, 1, 2, 3];
        let of = |me| context(me, &Vec::from_iter(all.into_iter().filter(|it| *it != me)));
        let mut cx = all.map(of).into_iter().find(|cx| super::rank(cx, "list") == rank).unwrap();
        cx.wall_clock.set(Time::ZERO, 0, &cx.ring);
        let acts_at = |second: &u64| {
            cx.now = Time::ZERO + Duration::from_secs(*second);
            acts(&mut cx)
        };
        (0..span).filter(acts_at).collect()
    }

    fn downloads(policy: &Policy, rank: u32, span: u64) -> Vec<u64> {
        let mut keeper = ListKeeper::default();
        turns(rank, span, |cx| {
            keeper.start_downloads(cx, policy);
            keeper.download_ended("list");
            !actions(cx).is_empty()
        })
    }

    fn from_url() -> (Policies, Definition) {
        let mut policies = Policies::default();
        let list = Definition::new("list".into(), Location::Url("https://lists.example/".into()));
        policies.put_text(&list, "ads.example");
        policies.put(&list);
        (policies, list)
    }

    #[test]
    fn the_closest_node_downloads_daily_and_two_others_try_later_while_that_fails() {
        let (mut policies, list) = from_url();
        let first = |policy: &Policy, rank| downloads(policy, rank, 2 * DAY).first().copied();
        let firsts = [0, 1, 2, 3].map(|rank| first(&policies.policy, rank));
        assert_eq!(firsts, [Some(DAY), Some(DAY + 300), Some(DAY + 600), None]);
        assert_eq!(downloads(&policies.policy, 0, DAY + 40), [0, 5, 15, 35].map(|it| DAY + it));

        for (checked, due) in [(3_000, DAY + 3_000), (400 * DAY, DAY)] {
            policies.put(&Download { checked: Some(checked), ..Download::of(&list) });
            assert_eq!(first(&policies.policy, 0), Some(due));
        }
    }

    #[test]
    fn no_node_tries_before_the_time_that_the_server_has_asked_for() {
        let (mut policies, list) = from_url();
        for (retry_at, due) in [(DAY + 1_800, DAY + 1_800), (400 * DAY, DAY)] {
            policies.put(&Download { retry_at: Some(retry_at), ..Download::of(&list) });
            let firsts = [0, 1].map(|rank| downloads(&policies.policy, rank, 2 * DAY)[0]);
            assert_eq!(firsts, [due, due + 300]);
        }
    }

    #[test]
    fn one_node_clears_away_the_text_of_a_removed_list() {
        let (mut policies, _) = from_url();
        let cleared = |policies: &Policies, rank| {
            let mut keeper = ListKeeper::default();
            turns(rank, 200, |cx| !keeper.tidy(cx, &policies.policy, &policies.node.own).is_empty())
        };
        assert_eq!(cleared(&policies, 0), [0; 0]);
        policies.apply(Batch::by("test").delete(Definition::key_for("list")));
        assert_eq!([cleared(&policies, 0), cleared(&policies, 1)], [vec![150], vec![]]);
    }
}
