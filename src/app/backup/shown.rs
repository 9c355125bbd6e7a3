//! How each kind of entry is shown in a difference. None shows a secret.

use crate::app::config::ring::Key;
use crate::core::config::{
    Definition, DeviceLabel, FloatingAddress, Group, GroupRecords, Kind, Reach, RingSetting, Rule,
    Token, UpdateKey, User, mask_query,
};
use crate::core::pools::{Check, PoolDefinition};
use crate::core::ring::Id;
use crate::core::zones::text::format_data;
use crate::util::values::{format_count, format_list};

pub trait Shown: Kind + PartialEq {
    fn name(&self) -> String;
    fn state(&self) -> String;
}

impl Shown for FloatingAddress {
    fn name(&self) -> String {
        self.addr.to_string()
    }

    fn state(&self) -> String {
        format!("on {}", self.interface.as_deref().unwrap_or("any interface"))
    }
}

impl Shown for Group {
    fn name(&self) -> String {
        self.name.clone()
    }

    fn state(&self) -> String {
        let members =
            self.networks().map(|it| it.to_string()).chain(self.devices().map(|it| it.to_string()));
        format_list(&Vec::from_iter(members))
            + if self.has_safe_search { ", with safe search" } else { "" }
    }
}

impl Shown for DeviceLabel {
    fn name(&self) -> String {
        self.device.to_string()
    }

    fn state(&self) -> String {
        self.label.clone()
    }
}

impl Shown for Rule {
    fn name(&self) -> String {
        let is_plain = self.reach == Reach::Subtree && self.during.is_none();
        let mut name = if is_plain { self.name.to_string() } else { self.subject() };
        name.extend(self.group.as_ref().map(|group| format!(" for {group}")));
        name
    }

    fn state(&self) -> String {
        let own = if self.covers_own_names { ", own names too" } else { "" };
        let comment =
            if self.comment.is_empty() { String::new() } else { format!(" ({})", self.comment) };
        format!("{}{own}{comment}", self.ruling)
    }
}

impl Shown for GroupRecords {
    fn name(&self) -> String {
        format!("{} {} for {}", self.name, self.rtype, self.group)
    }

    fn state(&self) -> String {
        let data = Vec::from_iter(self.data.iter().map(|it| format_data(self.rtype, it)));
        format!("{} (TTL {})", data.join(", "), self.ttl)
    }
}

impl Shown for PoolDefinition {
    fn name(&self) -> String {
        self.name.to_string()
    }

    fn state(&self) -> String {
        let members = self
            .members
            .iter()
            .map(|it| format!("{}{}", it.addr, if it.is_backup { " (backup)" } else { "" }));
        let (members, interval) =
            (Vec::from_iter(members).join(", "), humantime::format_duration(self.interval));
        let any = if matches!(self.check, Check::Http { verify: false, .. }) {
            " with any certificate"
        } else {
            ""
        };
        let nearest =
            self.nearest.map(|it| format!("; nearest, with watermarks {} and {}", it.low, it.high));
        format!(
            "{members}; {}{any} every {interval}; TTL {}{}",
            mask_query(&self.check.to_string()),
            self.ttl,
            nearest.unwrap_or_default()
        )
    }
}

impl Shown for Token {
    fn name(&self) -> String {
        self.name.clone()
    }

    fn state(&self) -> String {
        self.role.to_string()
    }
}

impl Shown for User {
    fn name(&self) -> String {
        self.name.clone()
    }

    fn state(&self) -> String {
        self.role.to_string()
    }
}

impl Shown for UpdateKey {
    fn name(&self) -> String {
        self.name.bare()
    }

    fn state(&self) -> String {
        format!("may {}", self.scope.describe())
    }
}

pub fn show_setting(RingSetting { name, values, .. }: &RingSetting) -> String {
    match Key::named(name) {
        Ok(_) if name == "recurse" => "none, recursing from the root".into(),
        Ok(key) => format_list(&Vec::from_iter(values.iter().map(|value| key.show(value)))),
        Err(_) => "a value of a later release".into(),
    }
}

/// `text` is that of an uploaded list, as an export has it.
pub fn show_list(list: &Definition, text: Option<&[u8]>) -> String {
    let kind = if list.is_allowlist { "allowlist " } else { "" };
    let clients = list.clients();
    let content = match text {
        Some(text) => {
            let rules = format_count(text.iter().filter(|byte| **byte == b'\n').count(), "rule");
            format!("{rules}, digest {:.8}", Id::of_name(text))
        }
        None => format!("every {}", humantime::format_duration(list.interval)),
    };
    format!("{kind}{} for {clients}, {content}", list.location)
}
