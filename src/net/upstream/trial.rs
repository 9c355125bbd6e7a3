//! Finding out whether rules work on this machine, before any client depends on them.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::health::Condition;
use super::{NodeAccess, Rules, UpstreamAddr, UpstreamProbes, Upstreams};
use crate::core::wire::Failure;
use crate::dns::{Key, Name, Type};
use crate::net::dnssec::Rollover;

/// The most servers that one trial asks, each with a socket of its own.
const MAX_SERVERS: usize = 200;
const SILENT: &str = "it did not answer in time";

#[derive(Clone)]
pub struct Trial {
    pub probes: UpstreamProbes,
    pub node: Arc<NodeAccess>,
    pub rollover: Rollover,
    pub runtime: Handle,
}

/// It travels between nodes of different releases, so fields may be added but not changed.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Findings {
    /// The servers that the rules bring in.
    pub servers: Vec<ServerFinding>,
    /// Whether names outside the forward rules would resolve. `None` if nothing changes for them.
    pub resolves: Option<Result<(), String>>,
}

impl Findings {
    /// A trial that could not run has not been passed.
    pub fn not_tried(cause: impl std::fmt::Display) -> Self {
        Self {
            servers: Vec::new(),
            resolves: Some(Err(format!("it could not try the change: {cause}"))),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ServerFinding {
    pub server: String,
    /// That of its forward rule.
    pub suffix: Option<String>,
    pub fault: Option<String>,
    pub loops: bool,
}

struct Candidates<'a> {
    suffix: Option<&'a Name>,
    servers: &'a [UpstreamAddr],
    /// Those that are in use already, and are reached in the same way.
    known: &'a [UpstreamAddr],
}

/// The default pool comes first.
fn pools<'a>(rules: &'a Rules, before: Option<&'a Rules>) -> Vec<Candidates<'a>> {
    let before =
        before.filter(|it| it.authorities == rules.authorities || !rules.has_encrypted_server());
    let before = before.filter(|it| it.bootstrap == rules.bootstrap);
    let known = before.map_or(&[][..], |it| &it.upstreams);
    let forwards = rules.forwards.iter().map(|(suffix, servers)| Candidates {
        suffix: Some(suffix),
        servers,
        known: before.and_then(|it| it.forwards.get(suffix)).map_or(&[], Vec::as_slice),
    });
    [Candidates { suffix: None, servers: &rules.upstreams, known }]
        .into_iter()
        .chain(forwards)
        .collect()
}

impl Rules {
    pub fn has_encrypted_server(&self) -> bool {
        self.pools().flatten().chain(&self.bootstrap).any(UpstreamAddr::is_encrypted)
    }
}

impl Trial {
    /// A trial ends within this time.
    pub const LIMIT: Duration = Duration::from_secs(2);

    /// Tries all of `rules` that differs from those `before`.
    pub async fn run(&self, rules: Rules, before: Option<Rules>) -> Findings {
        let this = self.clone();
        let trial = async move { this.find(&rules, before.as_ref()).await };
        self.runtime.spawn(trial).await.unwrap_or_else(Findings::not_tried)
    }

    async fn find(&self, rules: &Rules, before: Option<&Rules>) -> Findings {
        let upstreams = Upstreams::new(rules, &self.probes, &self.node, &self.rollover, None);
        let (upstreams, pools) = (Arc::new(upstreams), pools(rules, before));
        let is_new_source = pools[0].servers != pools[0].known
            || before.is_none_or(|it| it.recursion != rules.recursion);
        let is_new_trust =
            rules.anchors.is_some() && before.is_none_or(|it| it.anchors != rules.anchors);

        let asked = pools.iter().flat_map(|pool| {
            let all = pool.servers.iter().zip(upstreams.pool_of(pool.suffix));
            let all =
                all.map(move |(addr, it)| (pool.suffix, addr, it, !pool.known.contains(addr)));
            all.filter(|(suffix, .., is_new)| *is_new || (suffix.is_none() && is_new_source))
        });
        let probes = asked.take(MAX_SERVERS).map(async |(suffix, addr, upstream, is_new)| {
            let condition = match self.probes.make(suffix) {
                Some(probe) => timeout(Self::LIMIT, upstream.condition(&probe)).await.ok(),
                None => Some(Condition::Well),
            };
            (ServerFinding::new(addr, suffix, condition), is_new)
        });
        let root = async {
            let is_needed = rules.anchors.is_some() || rules.recursion.is_some();
            match is_needed && (is_new_source || is_new_trust) {
                true => Some(ask_root(&upstreams).await),
                false => None,
            }
        };
        let (probed, root) = join(join_all(probes), root).await;

        let defaults = probed.iter().map(|(it, _)| it).filter(|it| it.suffix.is_none());
        let forwards = (is_new_source && rules.recursion.is_none()).then(|| any_answers(defaults));
        let resolves = forwards.clone().filter(Result::is_err).or(root).or(forwards);
        let servers = probed.into_iter().filter(|(_, is_new)| *is_new).map(|(it, _)| it).collect();
        Findings { servers, resolves }
    }
}

impl ServerFinding {
    fn new(addr: &UpstreamAddr, suffix: Option<&Name>, condition: Option<Condition>) -> Self {
        let loops = condition == Some(Condition::Looping);
        let fault = match condition {
            Some(Condition::Well) => None,
            Some(Condition::Down(fault)) => Some(fault),
            Some(Condition::Looping) => Some("it sends queries back to the ring".into()),
            None => Some(SILENT.into()),
        };
        Self { server: addr.to_string(), suffix: suffix.map(Name::to_string), fault, loops }
    }
}

fn any_answers<'a>(servers: impl Iterator<Item = &'a ServerFinding>) -> Result<(), String> {
    let mut faults = Vec::new();
    for ServerFinding { server, fault, .. } in servers {
        let Some(fault) = fault else { return Ok(()) };
        faults.push(format!("{server}: {fault}"));
    }
    match faults.is_empty() {
        true => Err("there is no upstream".into()),
        false => Err(format!("no upstream answers ({})", faults.join("; "))),
    }
}

/// Every other name depends on the root: on its servers for recursion, and on its keys for validation.
async fn ask_root(upstreams: &Arc<Upstreams>) -> Result<(), String> {
    let (root, rtype) =
        (Name::root(), if upstreams.validates() { Type::DNSKEY } else { Type::SOA });
    let key = Key::scoped(&root, rtype, false, upstreams.scopes().of(root.wire(), rtype));
    let fetch = Arc::clone(upstreams.node()).posting(Arc::clone(upstreams).fetch(key));
    let failure = match timeout(Trial::LIMIT, fetch).await {
        Ok((Ok(_), _)) => return Ok(()),
        Ok((Err(failure), _)) => failure,
        Err(_) => Failure::Silence,
    };
    Err(match (failure, upstreams.recursor()) {
        (Failure::Bogus(_), _) => {
            "the root's keys fail validation, and so would every name; check that \
            the upstreams pass DNSSEC records on, the trust anchors, and the clock"
                .into()
        }
        (_, Some(_)) => "the root servers cannot be reached".into(),
        (_, None) => format!("the root's keys cannot be fetched: {}", failure.explain().1),
    })
}
