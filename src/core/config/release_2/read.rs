//! Bringing an entry in step with what the release before has done to its mirror.

use super::forms::{from_record, identity, to_record};
use super::{document_id, has_record, has_zone};
use crate::core::config::documents::{Head, name_for, read_head};
use crate::core::config::{Claims, HostsHead, Kind, ListText};
use crate::core::zones::{Entry, EntryKey, Label, OwnRecords, Value, ZoneVersion};
use crate::dns::Name;
use crate::util::tagged::encode;

fn key_of(name: &Name) -> Option<EntryKey> {
    let (length, rest) = name.wire().split_first()?;
    let (kind, hash) = str::from_utf8(rest.get(..usize::from(*length))?).ok()?.rsplit_once('-')?;
    Some(EntryKey { kind: kind.into(), hash: u64::from_str_radix(hash, 16).ok()? })
}

/// Brings the entry for the mirror at `name` in step.
pub fn read(own: &mut OwnRecords, name: &Name) {
    key_of(name).inspect(|key| _ = read_for(own, key));
}

/// Returns whether the entry has changed.
pub fn read_for(own: &mut OwnRecords, key: &EntryKey) -> bool {
    let Some(name) = name_for(key) else { return false };
    let mut entry = own.entry(key);
    if has_record(&key.kind) {
        read_records(own, &name, &mut entry);
    } else if let Some(version) = own.zone_version(&name).filter(|_| has_zone(&key.kind)) {
        read_zone(own, &version, &mut entry);
    }
    own.store_entry(entry)
}

fn read_records(own: &OwnRecords, name: &Name, entry: &mut Entry) {
    let records = own.mirror_records(name);
    let kind = entry.key.kind.clone();
    // A record from format 1 has no lasting id, and is known by its bytes.
    let is_there = |value: &Value| {
        let is_twin =
            |record: &[u8]| to_record(&kind, value.body()).is_some_and(|ours| ours == record);
        records.iter().any(|(id, _, record)| {
            *id == value.id || ((id.is_inferred() || value.id.is_inferred()) && is_twin(record))
        })
    };
    entry.retain(|value| {
        !value.is_mirrored || is_there(value) || !own.mirror_has_seen(name, value.id)
    });
    // Lists that the release before has merged into one stay one.
    let served = records.iter().max_by_key(|(id, time, _)| (*time, *id)).filter(|_| entry.is_new());
    for this @ (id, time, record) in &records {
        let (first_id, _, first) = served.unwrap_or(this);
        if let Some(body) =
            from_record(record, identity(*first_id, first)).filter(|_| !entry.has_seen(*id))
        {
            entry.add(Value::new(Label { is_mirrored: true, ..Label::derived(*id, *time) }, &body));
        }
    }
}

fn read_zone(own: &OwnRecords, version: &ZoneVersion, entry: &mut Entry) {
    let ZoneVersion { root, loaded, .. } = *version;
    let Some(document) = root.and_then(|root| own.document(root)) else {
        // The text of a list that has been removed is cleared away like any other that is left over.
        if *entry.key.kind != *ListText::NAME && !entry.has_seen(document_id(None, loaded)) {
            entry.retain(|value| value.time > loaded);
        }
        return;
    };
    let (source, content, body) = match read_head(&document.sections()) {
        Some((Head::List((list, source)), _)) => {
            let text = ListText { list, source: source.clone(), is_allowlist: false };
            (Some(source), root, encode(&text))
        }
        Some((Head::Hosts(node, files), _)) => {
            (None, root, encode(&HostsHead { node, files, domain: None }))
        }
        Some((Head::Claims(node, lists), _)) => (None, None, encode(&Claims { node, lists })),
        None => return,
    };
    let id = document_id(source.as_ref(), loaded);
    if !entry.has_seen(id) {
        let is_apart = |value: &Value| ListText::read(value).map(|it| it.source) != source;
        entry.retain(|value| is_apart(value) || value.time > loaded);
        entry.add(Value::new(Label { content, ..Label::derived(id, loaded) }, &body));
    }
}
