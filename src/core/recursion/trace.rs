//! One step of a traced question. Programs rely on its JSON, so fields may be added but not changed.

use std::net::SocketAddr;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::core::zones::text::format_data;
use crate::dns::{Fetched, Key, Rcode, Type};

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Step {
    /// 0 on the way to the question, and one more for each lookup of a server's address around it.
    pub depth: usize,
    pub name: String,
    #[serde(rename = "type")]
    pub rtype: String,
    /// `server`, `cache`, `peer`, `own`, `special` or `upstream`.
    pub source: String,
    /// The server's zone. This, `host`, `server` and `transport` are null unless the source is `server`.
    pub zone: Option<String>,
    /// The server's name.
    pub host: Option<String>,
    pub server: Option<SocketAddr>,
    /// `udp` or `tcp`.
    pub transport: Option<String>,
    pub ms: f64,
    pub result: String,
}

impl Step {
    pub fn new(key: &Key, source: &str, took: Duration, result: String) -> Self {
        Self {
            depth: 0,
            name: key.name().to_string(),
            rtype: key.rtype().to_string(),
            source: source.into(),
            zone: None,
            host: None,
            server: None,
            transport: None,
            ms: took.as_micros() as f64 / 1e3,
            result,
        }
    }

    /// Says in a few words what an answer or a stored delegation holds.
    pub fn summary(fetched: &Fetched) -> String {
        const SHOWN: usize = 3;
        let is_delegation = fetched.answer.rtype() == Type::DELEGATION;
        let mut records = fetched.answer.sections(false, 0).answers;
        records.retain(|record| !is_delegation || record.rtype == Type::NS);
        let Some(last) = records.last() else {
            return match fetched.answer.rcode() {
                _ if is_delegation => "no zone starts here".into(),
                Rcode::NOERROR => "no data".into(),
                rcode => rcode.to_string(),
            };
        };
        let rtype = last.rtype;
        records.retain(|record| record.rtype == rtype);
        if matches!(rtype, Type::DS | Type::DNSKEY | Type::RRSIG) {
            return format!("{} {rtype}", records.len());
        }
        let shown = records.iter().take(SHOWN).map(|record| format_data(rtype, &record.data));
        let shown = shown.collect::<Vec<_>>().join(", ");
        match records.len().saturating_sub(SHOWN) {
            0 => format!("{rtype} {shown}"),
            more => format!("{rtype} {shown} and {more} more"),
        }
    }
}
