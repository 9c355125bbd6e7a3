//! Recursions that no client waits for: traces, and the node's own questions to the root.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Upstreams;
use super::fetch::Fetch;
use crate::core::recursion::{Job, Purpose, Reuse, Step, TIME_LIMIT};
use crate::core::wire::Failure;
use crate::core::zones::text::write_record;
use crate::dns::{Fetched, Key, Name, Rcode, Record, Type};
use crate::net::clock;

// Programs rely on this JSON, so fields may be added but not changed.
/// Each step of a recursion. A node that forwards gives 409 for a name that it does not answer itself.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Trace {
    pub name: String,
    #[serde(rename = "type")]
    pub rtype: String,
    pub steps: Vec<Step>,
    pub ms: f64,
    pub rcode: String,
    /// The answer section, as lines of a zone file.
    pub records: Vec<String>,
    /// `secure`, `insecure` or `bogus`, if the node validates and there was an answer to judge.
    pub dnssec: Option<String>,
    /// What failed.
    pub error: Option<String>,
}

impl Trace {
    /// An answer that takes no recursion.
    pub fn at_once(key: &Key, source: &str, rcode: Rcode, records: &[Record]) -> Self {
        let step = Step::new(key, source, Default::default(), rcode.to_string());
        Self { steps: vec![step], ..Self::new(key, rcode, records) }
    }

    fn new(key: &Key, rcode: Rcode, records: &[Record]) -> Self {
        let mut text = String::new();
        records.iter().for_each(|record| write_record(&mut text, record));
        Self {
            name: key.name().to_string(),
            rtype: key.rtype().to_string(),
            steps: Vec::new(),
            ms: 0.0,
            rcode: rcode.to_string(),
            records: text.lines().map(String::from).collect(),
            dnssec: None,
            error: None,
        }
    }
}

impl Upstreams {
    /// Resolves `key` step by step. The answer is not cached. `None` if this node does not recurse.
    pub async fn trace(self: Arc<Self>, key: Key, reuse: Reuse) -> Option<Trace> {
        self.recursor()?;
        let began = clock::now();
        let job = Job::traced(began, key.clone(), reuse);
        let fetch = Fetch::new(Arc::clone(&self), Some(job.clone()));
        let work = Arc::clone(self.node()).posting(Box::pin(self.resolve(&fetch, &key)));
        let result = tokio::time::timeout(2 * TIME_LIMIT, work).await;
        let result = result.unwrap_or(Err(Failure::Silence));
        let took = clock::now() - began;
        let mut steps = job.take_steps();
        if !fetch.has_recursed() {
            let summary = result.as_ref().map_or("failed".into(), Step::summary);
            let host = result.as_ref().ok().and_then(|it| Some(it.upstream.as_ref()?.to_string()));
            steps.insert(0, Step { host, ..Step::new(&key, "upstream", took, summary) });
        }
        let mut trace = match &result {
            Ok(Fetched { answer, ttl, .. }) => {
                Trace::new(&key, answer.rcode(), &answer.sections(false, *ttl).answers)
            }
            Err(_) => Trace::new(&key, Rcode::SERVFAIL, &[]),
        };
        if trace.rcode == Rcode::SERVFAIL.to_string() {
            let general = || Some(result.as_ref().err()?.explain().1.into());
            trace.error = self.trouble(clock::now(), &key).or_else(general);
        }
        let verdict = match &result {
            _ if !self.validates() => None,
            Ok(fetched) if fetched.answer.rcode() == Rcode::SERVFAIL => None,
            Ok(fetched) if fetched.answer.is_authentic() => Some("secure"),
            Ok(_) => Some("insecure"),
            Err(Failure::Bogus(_)) => Some("bogus"),
            Err(_) => None,
        };
        let ms = took.as_micros() as f64 / 1e3;
        Some(Trace { steps, ms, dnssec: verdict.map(String::from), ..trace })
    }

    /// Asks the hints for the root's servers. The outcome shows in the recursion's status.
    pub async fn prime(self: Arc<Self>) {
        self.ask_root(Type::NS, Purpose::Priming).await;
    }

    /// The root's DNSKEY set with its signatures, not yet validated.
    pub async fn root_keys(self: Arc<Self>) -> Option<Fetched> {
        self.ask_root(Type::DNSKEY, Purpose::Proof).await
    }

    async fn ask_root(self: Arc<Self>, rtype: Type, purpose: Purpose) -> Option<Fetched> {
        let recursor = Arc::clone(self.recursor()?);
        let key = Key::new(&Name::root(), rtype, true);
        let job = Job::new(clock::now(), key.clone());
        // A cached copy would not show what the root has now.
        job.switch_servers();
        Arc::clone(self.node()).posting(self.iterate(&recursor, &job, key, purpose)).await.ok()
    }
}
