//! Decides when this node downloads a list, and when it clears away a removed one.
//!
//! The node whose id is closest to a list's downloads it when it is due. The next two stand by, and
//! try if it stays due, since the first may have no way to the server.

use std::collections::BTreeMap;
use std::time::Duration;

use super::download::MAX_RETRY_AFTER;
use crate::core::policy::{Blocklist, Definition, Location, Policy};
use crate::core::ring::Id;
use crate::util::time::Time;

const STANDBYS: u32 = 2;
/// Each standby waits this much longer than the one before it, or one interval if that is shorter.
const STANDBY_WAIT: Duration = Duration::from_secs(300);
/// The wait after a failure doubles from the first of these to the second.
const FIRST_RETRY: Duration = Duration::from_secs(5);
const LAST_RETRY: Duration = Duration::from_secs(3_600);
/// A list whose last check is this many seconds in the future was checked by a wrong clock.
const CLOCK_SLACK: u64 = 3_600;
/// Content without a list may be that of a list which is being added.
const ORPHAN_WAIT: Duration = Duration::from_secs(600);

/// Where this node stands at one moment.
pub(super) struct Standing<'a> {
    pub now: Time,
    pub unix_seconds: u64,
    pub me: Id,
    pub downloaders: &'a [Id],
}

struct Due {
    since: Time,
    tries: u32,
    next_try: Time,
}

#[derive(Default)]
pub(super) struct Schedule {
    due: BTreeMap<String, Due>,
    orphaned_since: BTreeMap<String, Time>,
}

impl Standing<'_> {
    /// The number of nodes that come before this one for a list.
    fn rank(&self, list: &str) -> u32 {
        let id = Id::of_name(list.as_bytes());
        let closer =
            self.downloaders.iter().filter(|it| id.closeness(**it) < id.closeness(self.me));
        closer.count() as u32
    }

    fn is_due(&self, policy: &Policy, list: &Blocklist) -> bool {
        let now = self.unix_seconds;
        let is_recent =
            |at: u64| at <= now + CLOCK_SLACK && now < at.saturating_add(list.interval.as_secs());
        // What an older node has downloaded lacks some rules, so it is downloaded again at once.
        let content = list.content.as_ref();
        let content = content.filter(|it| it.head.location == list.location && !it.is_outdated);
        let download = policy.downloads.get(&list.name);
        let checked = download.and_then(|download| download.checked);
        let pause = now + 1..=now + MAX_RETRY_AFTER.as_secs() + CLOCK_SLACK;
        matches!(list.location, Location::Url(_))
            && !download.and_then(|it| it.retry_at).is_some_and(|at| pause.contains(&at))
            && content
                .is_none_or(|it| !is_recent(it.head.read_at) && !checked.is_some_and(is_recent))
    }
}

impl Schedule {
    /// The lists to download now, leaving out those for which `is_running`.
    pub fn downloads(
        &mut self,
        policy: &Policy,
        standing: &Standing,
        is_running: impl Fn(&str) -> bool,
    ) -> Vec<Definition> {
        let now = standing.now;
        let mut before = std::mem::take(&mut self.due);
        let mut chosen = Vec::new();
        for list in policy.lists.iter().filter(|list| standing.is_due(policy, list)) {
            let fresh = Due { since: now, tries: 0, next_try: now };
            let mut due = before.remove(&list.name).unwrap_or(fresh);
            let rank = standing.rank(&list.name);
            let turn = due.since + STANDBY_WAIT.min(list.interval) * rank;
            if rank <= STANDBYS && now >= turn.max(due.next_try) && !is_running(&list.name) {
                let wait = FIRST_RETRY * 2u32.pow(due.tries.min(16));
                due.next_try = now + wait.min(LAST_RETRY).min(list.interval);
                due.tries += 1;
                chosen.push(list.definition());
            }
            self.due.insert(list.name.clone(), due);
        }
        chosen
    }

    /// The lists whose remains this node should delete now. While a node is away nothing is deleted,
    /// since it may have the rest of such a list.
    pub fn orphans(&mut self, policy: &Policy, standing: &Standing, is_whole: bool) -> Vec<String> {
        let now = standing.now;
        let before = std::mem::take(&mut self.orphaned_since);
        let names = policy.contents.keys().chain(policy.downloads.keys());
        for name in names.filter(|name| is_whole && policy.list(name).is_none()) {
            self.orphaned_since.insert(name.clone(), before.get(name).copied().unwrap_or(now));
        }
        let is_ripe = |name: &String, since: &mut Time| {
            now - *since >= ORPHAN_WAIT && standing.rank(name) == 0
        };
        self.orphaned_since.extract_if(.., is_ripe).map(|(name, _)| name).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::core::policy::tests::Policies;
    use crate::core::policy::{DEFAULT_INTERVAL, Download, Entry};

    const DAY: u64 = DEFAULT_INTERVAL.as_secs();

    /// The seconds, within `span`, at which a node with `rank` others before it acts.
    fn turns(rank: u128, span: u64, mut acts: impl FnMut(&Standing) -> bool) -> Vec<u64> {
        let id = Id::of_name(b"list").0;
        let downloaders = Vec::from_iter((0..rank).map(|it| Id(id.wrapping_add(it))));
        let at = |second: u64| Standing {
            now: Time::ZERO + Duration::from_secs(second),
            unix_seconds: second,
            me: Id(id.wrapping_add(9)),
            downloaders: &downloaders,
        };
        (0..span).filter(|second| acts(&at(*second))).collect()
    }

    fn downloads(policy: &Policy, rank: u128, span: u64) -> Vec<u64> {
        let mut schedule = Schedule::default();
        turns(rank, span, |standing| !schedule.downloads(policy, standing, |_| false).is_empty())
    }

    fn from_url() -> Policies {
        let mut policies = Policies::default();
        let location = Location::Url("https://lists.example/".into());
        policies.put_content("list", location.clone(), "ads.example");
        policies.put(Entry::List(Definition::new("list".into(), location)));
        policies
    }

    #[test]
    fn the_closest_node_downloads_daily_and_two_others_try_later_while_that_fails() {
        let mut policies = from_url();
        let first = |policy: &Policy, rank| downloads(policy, rank, 2 * DAY).first().copied();
        let firsts = [0, 1, 2, 3].map(|rank| first(&policies.policy, rank));
        assert_eq!(firsts, [Some(DAY), Some(DAY + 300), Some(DAY + 600), None]);
        assert_eq!(downloads(&policies.policy, 0, DAY + 40), [0, 5, 15, 35].map(|it| DAY + it));

        for (checked, due) in [(3_000, DAY + 3_000), (400 * DAY, DAY)] {
            let checked = Some(checked);
            policies.put(Entry::Download(Download { checked, ..Download::new("list") }));
            assert_eq!(first(&policies.policy, 0), Some(due));
        }
    }

    #[test]
    fn no_node_tries_before_the_time_that_the_server_has_asked_for() {
        let mut policies = from_url();
        for (retry_at, due) in [(DAY + 1_800, DAY + 1_800), (400 * DAY, DAY)] {
            policies.put(Entry::Download(Download {
                retry_at: Some(retry_at),
                ..Download::new("list")
            }));
            let firsts = [0, 1].map(|rank| downloads(&policies.policy, rank, 2 * DAY)[0]);
            assert_eq!(firsts, [due, due + 300]);
        }
    }

    #[test]
    fn the_content_of_a_removed_list_is_cleared_away_only_while_no_node_is_missing() {
        let mut policies = from_url();
        let cleared = |policy: &Policy, is_whole| {
            let mut schedule = Schedule::default();
            turns(0, 1_000, |standing| !schedule.orphans(policy, standing, is_whole).is_empty())
        };
        assert_eq!(cleared(&policies.policy, true), [0; 0]);
        policies.write(Entry::List(policies.policy.lists[0].definition()).delete());
        assert_eq!(cleared(&policies.policy, false), [0; 0]);
        assert_eq!(cleared(&policies.policy, true), [600]);
    }
}
