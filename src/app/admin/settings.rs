//! The routes for the ring's settings.

use axum::Json;
use axum::extract::Query;
use schemars::JsonSchema;
use serde::Deserialize;

use super::own::{Reply, apart};
use super::policy::{Body, Parameters, apply};
use super::refusal::{Refusal, bad_request, invalid};
use super::reports::{Absence, AbsentNode, gather};
use super::server::Api;
use super::settings_model::Override;
use super::trial::try_settings;
use super::{
    Adopted, Confirmed, NodeSettings, Question, Request, SetSetting, SettingList, SettingRow,
};
use crate::app::config::OwnSetting;
use crate::app::config::ring::{
    KEYS, Key, changed_slots, check_together, is_masked, unmask, write_settings,
};
use crate::core::config::{ConfigError, RingSetting, RingSettings};
use crate::util::values::format_some;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ForSetting {
    name: String,
    /// Go on even if the trial of the default fails.
    #[serde(default)]
    force: bool,
}

async fn ask_nodes(api: &Api) -> Result<(Vec<NodeSettings>, Vec<AbsentNode>), Refusal> {
    let (reports, absent) = gather::<NodeSettings>(api, Question::Settings).await?;
    let mut nodes = Vec::from_iter(reports.into_iter().map(|(_, report)| report));
    nodes.sort_by(|a, b| a.name.cmp(&b.name));
    Ok((nodes, absent))
}

fn shown(name: &str, values: &[String]) -> Vec<String> {
    Key::named(name)
        .map(|key| values.iter().map(|value| key.show(value)).collect())
        .unwrap_or_default()
}

fn held<'a>(ring: &'a RingSettings, name: &str) -> Option<&'a RingSetting> {
    ring.get(RingSetting::slot_of(name)).filter(|it| it.name == name)
}

fn row(key: &Key, ring: &RingSettings, nodes: &[NodeSettings]) -> SettingRow {
    let of_ring = held(ring, &key.name);
    let overrides = nodes.iter().flat_map(|node| {
        let is_shown = |own: &&OwnSetting| {
            own.name == key.name || (of_ring.is_some() && own.outranks(&key.name))
        };
        node.own.iter().filter(is_shown).map(|OwnSetting { name, source, values }| Override {
            node: node.name.clone(),
            source: *source,
            name: name.clone(),
            values: shown(name, values),
        })
    });
    SettingRow {
        name: key.name.clone(),
        help: key.help.clone(),
        repeats: key.repeats,
        takes_files: key.is_file,
        values: of_ring.map_or_else(|| key.default.clone(), |it| shown(&it.name, &it.values)),
        source: if of_ring.is_some() { "ring" } else { "default" }.into(),
        overrides: overrides.collect(),
    }
}

pub(super) async fn list(api: Api) -> Reply<SettingList> {
    let (nodes, absent) = ask_nodes(&api).await?;
    let ring = &api.shared.policy().settings;
    let mut notes = api.ask(Request::OlderNodes).await?;
    let is_told = |it: &&AbsentNode| it.state == Absence::OlderRelease && !ring.is_empty();
    notes.extend(absent.iter().filter(|it| !is_told(it)).map(AbsentNode::describe));
    notes.extend(
        nodes.iter().flat_map(|node| node.unusable.iter().map(|it| it.describe(&node.name))),
    );
    Ok(Json(SettingList {
        settings: KEYS.iter().map(|key| row(key, ring, &nodes)).collect(),
        notes,
    }))
}

fn replaced(before: &RingSetting) -> String {
    format!("it replaces {} {}", before.name, shown(&before.name, &before.values).join(","))
}

/// Why the `wanted` settings do not go together, unless the `held` ones have the same fault. Changes on two sides of a
/// partition can contradict each other, and that must not hold up others.
pub(super) fn contradiction(held: &RingSettings, wanted: &RingSettings) -> Option<String> {
    let cause = Some(wanted).filter(|it| *it != held).and_then(|it| check_together(it).err());
    cause.filter(|cause| check_together(held).err().as_ref() != Some(cause))
}

/// Sets or unsets the setting `name`. The batch is made even if nothing changes, since an earlier attempt may
/// not have been confirmed.
async fn change(
    api: &Api,
    name: &str,
    setting: Option<RingSetting>,
    force: bool,
) -> Reply<Confirmed> {
    let mut ring = api.shared.policy().settings.clone();
    let batch = match &setting {
        Some(setting) => api.batch().put(setting)?,
        None => api.batch().delete(RingSetting::key_for(name)),
    };
    let (held, before) = (ring.clone(), ring.remove(RingSetting::slot_of(name)));
    ring.extend(setting.clone().map(RingSetting::in_slot));
    let check =
        move || contradiction(&held, &ring).map_or(Ok(ring), |cause| Err(invalid("values")(cause)));
    let ring = apart(check).await?;
    let notes = try_settings(api, &ring, force).await?;
    let mut confirmed = apply(api, batch).await?;
    let differs = |before: &RingSetting| {
        setting
            .is_none_or(|it| (it.name, it.values) != (before.name.clone(), before.values.clone()))
    };
    confirmed
        .notes
        .splice(..0, before.filter(differs).as_ref().map(replaced).into_iter().chain(notes));
    Ok(confirmed)
}

pub(super) async fn set(api: Api, body: Body<SetSetting>) -> Reply<Confirmed> {
    let Json(SetSetting { name, mut values, force }) = body.map_err(bad_request)?;
    let key = Key::named(&name).map_err(invalid("name"))?;
    let policy = api.shared.policy();
    for value in values.iter_mut().filter(|value| !key.is_file && is_masked(value)) {
        let known = policy.settings.values().flat_map(|it| &it.values);
        let cause = format!("`{value}` is masked; give the whole URL");
        *value = unmask(value, known).ok_or_else(|| invalid("values")(cause))?;
    }
    let setting = apart(move || key.setting(&values).map_err(invalid("values"))).await?;
    if setting.is_idle() {
        return remove(&api, key, force).await;
    }
    change(&api, &key.name, Some(RingSetting { is_forced: force, ..setting }), force).await
}

pub(super) async fn unset(api: Api, wanted: Parameters<ForSetting>) -> Reply<Confirmed> {
    let Query(ForSetting { name, force }) = wanted.map_err(bad_request)?;
    remove(&api, Key::named(&name).map_err(invalid("name"))?, force).await
}

async fn remove(api: &Api, key: &Key, force: bool) -> Reply<Confirmed> {
    match api.shared.policy().settings.get(RingSetting::slot_of(&key.name)) {
        Some(other) if other.name != key.name => {
            let note = format!("the ring has {} instead, which stays", other.name);
            Ok(Json(Confirmed { changed: 0, nodes: 0, notes: vec![note] }))
        }
        _ => change(api, &key.name, None, force).await,
    }
}

/// The settings that all `nodes` have been given alike, and a note on each that they have not.
fn shared_by(nodes: &[NodeSettings]) -> (RingSettings, Vec<String>) {
    let (mut shared, mut notes) = (RingSettings::new(), Vec::new());
    for key in KEYS.iter() {
        let own = |node: &NodeSettings| {
            key.setting(&node.own.iter().find(|it| it.name == key.name)?.values).ok()
        };
        let all = Vec::from_iter(nodes.iter().map(|node| own(node).filter(|it| !it.is_idle())));
        let Some(first) = all.iter().flatten().next() else { continue };
        if all
            .iter()
            .all(|it| it.as_ref().is_some_and(|it| key.means_the_same(&it.values, &first.values)))
        {
            shared.extend([first.clone().in_slot()]);
            continue;
        }
        let has = nodes.iter().zip(&all).map(|(node, setting)| {
            let values =
                setting.as_ref().and_then(|it| format_some(shown(&it.name, &it.values).iter()));
            format!("{} has {}", node.name, values.unwrap_or_else(|| "none".into()))
        });
        notes.push(format!(
            "{} is left out, since the nodes do not all have the same: {}",
            key.name,
            Vec::from_iter(has).join("; ")
        ));
    }
    (shared, notes)
}

/// Every node uses these values already, so they need no trial.
pub(super) async fn adopt(api: Api) -> Reply<Adopted> {
    let (nodes, absent) = ask_nodes(&api).await?;
    if let Some(node) = absent.first() {
        let cause = format!(
            "nothing was changed, since not every node's settings are known: {}",
            node.describe()
        );
        return Err(ConfigError::conflict(cause).into());
    }
    let (shared, mut notes) = apart(move || Ok(shared_by(&nodes))).await?;
    let before = &api.shared.policy().settings;
    let mut after = before.clone();
    after.extend(shared.clone());
    check_together(&after).map_err(ConfigError::conflict)?;
    notes.extend(
        changed_slots(before, &after).iter().filter_map(|slot| before.get(slot)).map(replaced),
    );
    let Json(mut confirmed) = apply(&api, write_settings(api.batch(), before, &after)?).await?;
    confirmed.notes.extend(notes);
    Ok(Json(Adopted { settings: shared.into_values().map(|it| it.name).collect(), confirmed }))
}

/// A sentence on the settings that an export lacks, because nodes have them and the ring does not.
pub(super) async fn own_settings_note(api: &Api) -> Result<Option<String>, Refusal> {
    let (nodes, policy) = (ask_nodes(api).await?.0, api.shared.policy());
    let names = nodes.iter().flat_map(|node| &node.own).map(|own| own.name.as_str());
    let names = std::collections::BTreeSet::from_iter(
        names.filter(|name| !policy.settings.contains_key(RingSetting::slot_of(name))),
    );
    let names = Vec::from_iter(names).join(", ");
    Ok((!names.is_empty()).then(|| format!("it lacks the nodes' own settings ({names}); `beehive config adopt` gives the ring those that they share")))
}
