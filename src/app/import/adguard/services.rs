//! AdGuard Home's blocked services, and the schedules that go with them.
//!
//! Its file has only the services' ids. Their rules are in its catalogue, which the operator can give too.

use std::collections::BTreeMap;
use std::path::Path;

use serde::Deserialize;
use serde_json::Value;

use super::document::{MAX_FILE, text, texts};
use crate::app::import::draft::Draft;
use crate::app::import::filters::{Clients, check_line};
use crate::app::import::tally::Kind;
use crate::core::config::Schedule;
use crate::net::text_file::read_text;
use crate::util::error::{Error, Result};

const DAYS: [&str; 7] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];
const DAY: u64 = 24 * 60;

/// The rules of each service, by its id.
pub struct Catalogue(BTreeMap<String, Vec<String>>);

impl Catalogue {
    pub fn read(path: &Path) -> Result<Self> {
        #[derive(Deserialize)]
        struct File {
            blocked_services: Vec<Service>,
        }
        #[derive(Deserialize)]
        struct Service {
            id: String,
            rules: Vec<String>,
        }
        let file: File = serde_json::from_str(&read_text(path, MAX_FILE)?).map_err(|cause| {
            Error::content(
                path,
                format!(
                    "expected the JSON from AdGuard Home's /control/blocked_services/all: {cause}"
                ),
            )
        })?;
        Ok(Self(file.blocked_services.into_iter().map(|it| (it.id, it.rules)).collect()))
    }
}

/// AdGuard Home has one span a day in which the services are *not* blocked. This gives the rest of the week, or
/// `None` for all of it.
fn blocked_times(schedule: &Value) -> Result<Option<Schedule>, String> {
    let clock = |minute: u64| format!("{:02}:{:02}", minute / 60, minute % 60);
    let (mut parts, mut has_pause) = (Vec::new(), false);
    for day in DAYS {
        let minute = |key| match text(&schedule[day][key]) {
            time if matches!(&*time, "" | "0") => Ok(0),
            time => humantime::parse_duration(&time)
                .map(|it| DAY.min(it.as_secs() / 60))
                .map_err(|_| format!("`{time}` in its schedule is not a time")),
        };
        // Its page cannot give a later end than 23:59, which stands for midnight.
        let (start, end) =
            (minute("start")?, Some(minute("end")?).filter(|it| *it != DAY - 1).unwrap_or(DAY));
        has_pause |= start < end;
        let spans = if start < end { vec![(0, start), (end, DAY)] } else { vec![(0, DAY)] };
        let spans = spans.into_iter().filter(|(from, to)| from < to);
        parts.extend(spans.map(|(from, to)| format!("{day} {}-{}", clock(from), clock(to))));
    }
    if parts.is_empty() {
        return Err("its schedule pauses it all week".into());
    }
    has_pause.then(|| parts.join(";").parse()).transpose()
}

/// Makes a list of the services in `setting`, which is `owner`'s.
pub fn add(
    setting: &Value,
    owner: &str,
    clients: &Clients,
    catalogue: Option<&Catalogue>,
    draft: &mut Draft,
) {
    let ids = texts(setting.get("ids").unwrap_or(setting).clone());
    if ids.is_empty() {
        return;
    }
    let shown = format!("of the blocked services of {owner}");
    let during = match blocked_times(&setting["schedule"]) {
        Ok(during) => during,
        Err(cause) => return draft.tally.leave(Kind::List, shown, cause),
    };
    let Some(Catalogue(catalogue)) = catalogue else {
        let during = during.map(|it| format!(" with --during '{it}'")).unwrap_or_default();
        let reason = format!(
            "their rules are not in this file; save AdGuard Home's /control/blocked_services/all and give it as --services, or block their names{during}"
        );
        return draft.tally.leave(Kind::List, format!("{shown} ({})", ids.join(", ")), reason);
    };
    let mut lines = String::new();
    for id in ids {
        let Some(rules) = catalogue.get(&id) else {
            draft.tally.leave(
                Kind::Rule,
                format!("for the service {id}"),
                "the catalogue has no such service",
            );
            continue;
        };
        lines += &format!("# {}\n", id.escape_debug());
        for rule in rules {
            lines.extend(
                draft.tally.count(Kind::Rule, rule, check_line(rule)).then(|| format!("{rule}\n")),
            );
        }
    }
    let zone =
        Some(text(&setting["schedule"]["time_zone"])).filter(|it| !matches!(&**it, "" | "Local"));
    if let Some(zone) = zone.filter(|_| during.is_some()) {
        let set = match draft.value_of("time-zone") {
            Some(held) if held != zone => {
                Err(format!("a ring has one time zone, so this schedule goes by {held} too"))
            }
            _ => draft.set("time-zone", &zone),
        };
        draft.tally.count(Kind::Setting, format!("time_zone {zone} of {owner}"), set);
    }
    let added = draft.add_own_list("adguard-services", lines, clients, during);
    draft.tally.count(Kind::List, shown, added);
}
