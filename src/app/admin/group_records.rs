//! Setting, deleting and listing the records of a group, for the routes of own records.

use super::backup::catch_up;
use super::own::{RecordRow, Reply};
use super::policy::apply;
use super::server::Api;
use super::{Confirmed, replaced};
use crate::core::config::{Batch, Group, GroupRecords, Kind};
use crate::core::policy::{Policy, Subject};
use crate::core::zones::text;
use crate::dns::{Name, Record, Type};

fn sets_at<'a>(
    policy: &'a Policy,
    group: &'a str,
    name: &'a Name,
) -> impl Iterator<Item = &'a GroupRecords> {
    policy
        .group_records
        .iter()
        .map(|it| &**it)
        .filter(move |it| it.group == group && it.name == *name)
}

/// Applies the batch, and says which records that has cost the name.
async fn write(api: &Api, batch: Batch, group: &str, name: &Name) -> Reply<Confirmed> {
    let records = || -> Vec<Record> {
        sets_at(&api.shared.policy(), group, name).flat_map(|it| it.records_for(name)).collect()
    };
    let before = records();
    let mut confirmed = apply(api, batch).await?;
    confirmed.notes.extend(replaced::records(name, &before, &records()));
    Ok(confirmed)
}

pub(super) async fn set(api: &Api, set: GroupRecords) -> Reply<Confirmed> {
    catch_up(api).await?;
    let (policy, GroupRecords { group, name, rtype, .. }) = (api.shared.policy(), &set);
    if let Some(other) = sets_at(&policy, group, name).find(|it| it.clashes_with(&set)) {
        return Err(set.clash_with(other.rtype).into());
    }
    let mut confirmed = write(api, api.batch().put(&set)?, group, name).await?;
    let hider = policy
        .audience_of_group(group)
        .and_then(|it| it.hider(Subject::asked(name.wire(), *rtype)));
    confirmed.notes.extend(hider.map(|_| {
        format!("a rule with --own-names hides {name} from the group; `beehive allow {name} --group '{group}'` shows it")
    }));
    Ok(confirmed)
}

/// Without a type, it deletes all the group's records at the name.
pub(super) async fn delete(
    api: &Api,
    group: &str,
    name: &Name,
    rtype: Option<Type>,
) -> Reply<Confirmed> {
    catch_up(api).await?;
    let policy = api.shared.policy();
    let sets = Vec::from_iter(
        sets_at(&policy, group, name).filter(|it| rtype.is_none_or(|rtype| rtype == it.rtype)),
    );
    if sets.is_empty() && policy.group(group).is_none() {
        return Err(Group::missing(group).into());
    }
    let batch = sets.iter().fold(api.batch(), |batch, it| batch.delete(it.key()));
    write(api, batch, group, name).await
}

/// A sentence on the groups that have records of their own at `name`.
pub(super) fn note_on(policy: &Policy, name: &Name) -> Option<String> {
    let groups = policy.group_records.iter().filter(|it| it.name == *name).map(|it| &it.group);
    let groups = crate::util::values::format_some(
        std::collections::BTreeSet::from_iter(groups).into_iter(),
    )?;
    Some(format!("these groups keep their own records for {name}: {groups}"))
}

/// The records at and below `top`, of one group or of all.
pub(super) fn rows(policy: &Policy, top: &Name, group: Option<&str>) -> Vec<RecordRow> {
    let is_wanted =
        |it: &&GroupRecords| it.name.is_within(top) && group.is_none_or(|group| group == it.group);
    let mut sets = Vec::from_iter(policy.group_records.iter().map(|it| &**it).filter(is_wanted));
    sets.sort_by_cached_key(|it| (&it.group, it.name.to_string(), it.rtype));
    let rows = sets.into_iter().flat_map(|set| {
        set.data.iter().map(|data| RecordRow {
            name: set.name.to_string(),
            ttl: set.ttl,
            rtype: set.rtype.to_string(),
            data: text::format_data(set.rtype, data),
            zone: None,
            source: "group".into(),
            group: Some(set.group.clone()),
        })
    });
    rows.collect()
}
