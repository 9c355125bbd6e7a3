//! How the driver answers the admin API and the feeds, and other nodes' requests for reports.

use std::sync::Arc;
use std::time::Duration;

use super::Driver;
use crate::app::admin::{self, Concern, Question, Reporter, Request, Summary, Vetted, View};
use crate::app::daemon::clocks;
use crate::app::daemon::devices::{self, NamedDevices};
use crate::app::daemon::policy::older_nodes;
use crate::core::node::ClientId;
use crate::core::ring::Peer;
use crate::core::wire::Ticket;
use crate::net::{background, clock, floating};

/// A node that has only just started is not warned of for being alone.
const TIME_TO_JOIN: Duration = Duration::from_secs(2);

impl Driver {
    pub(super) fn on_request(&mut self, request: Request) {
        // A caller that has stopped waiting needs no reply.
        match request {
            Request::Ready(reply) => _ = reply.send(self.unready()),
            Request::Resolving(reply) => _ = reply.send(self.resolving()),
            Request::Changes(reply) => _ = reply.send(self.node.changes(clock::now())),
            Request::Edit(who, edit, reply) => {
                self.node.edit(clock::now(), self.edits.for_admin(reply), &who, edit)
            }
            Request::Apply(batch, reply) => {
                self.node.apply(clock::now(), Some(self.edits.for_batch(reply)), batch)
            }
            Request::AddList(who, list, bytes, reply) => {
                self.policy.add_list(who, list, bytes, reply)
            }
            Request::RefreshLists(lists, reply) => self.policy.refresh_lists(lists, reply),
            Request::View(reply) => _ = reply.send(self.view()),
            Request::Survey(reply) => {
                self.surveyors.push(reply);
                self.count_queries(clock::now());
                self.node.survey(clock::now());
            }
            Request::Gather(question, reply) => {
                self.reports.gather(&mut self.node, &question, reply)
            }
            Request::OlderNodes(reply) => _ = reply.send(older_nodes(&self.node)),
            Request::Find(key, reply) => {
                self.sources.find(&mut self.node, key, Duration::MAX, reply)
            }
            Request::Popularity(reply) => _ = reply.send(self.node.popularity()),
            Request::Status(reply) => _ = reply.send(self.status()),
            Request::Trace(key, reuse, reply) => self.sources.trace(key, reuse, reply),
            Request::Explain(key, reply) => {
                self.node.explain(clock::now(), ClientId(self.explainers.insert(reply)), key)
            }
        }
    }

    fn view(&self) -> View {
        let ring = self.node.ring();
        View {
            unix_micros: self.node.ring_time(clock::now()),
            is_policy_current: self.node.is_policy_current(),
            awaits_ring: self.upkeep.readiness.is_waiting() && ring.contacts().next().is_none(),
            me: ring.me().id,
            nodes: ring.contacts().map(|contact| contact.peer.id).chain([ring.me().id]).collect(),
            older_nodes: self.node.older_peers().map(|peer| peer.id).collect(),
            upstreams: Arc::clone(self.sources.upstreams()),
        }
    }

    fn status(&self) -> admin::Status {
        let upstreams = self.sources.upstreams();
        let mut status = admin::Status::new(self.node.status(), upstreams.status());
        status.uptime_seconds = (clock::now() - self.started).as_secs();
        [status.listen, status.tls_listen, status.https_listen] = self.listen.clone();
        status.dnssec = upstreams.validation();
        status.reload_error.clone_from(&self.reload_error);
        status.warn(Concern::ForwardRule, self.node.catalog().read().conflicts(upstreams.scopes()));
        status.warn(Concern::Clock, clocks::warnings(&self.node));
        status.warn(Concern::NodeId, self.id_fault.clone());
        let is_alone = self.membership.is_some()
            && status.peers.is_empty()
            && !self.upkeep.seeds.are_all_accounted_for(&self.node)
            && clock::now() - self.started >= TIME_TO_JOIN;
        let alone = "no member named by --join answers, so this node serves alone";
        status.warn(Concern::Alone, is_alone.then(|| alone.into()));
        self.vitals.add_to_status(clock::now(), &mut status);
        self.disk.add_to_status(&mut status);
        self.add_settings_to_status(&mut status);
        NamedDevices::add_to_status(&self.shared, &mut status);
        self.policy.add_to_status(&self.node, &mut status);
        self.addresses.add_to_status(&self.node, &mut status);
        (status.drained, status.can_resolve) =
            (self.is_drained(), self.why_not_resolving().is_none());
        let drained = || format!("{} is drained, so it is not ready for clients", self.shared.name);
        status.warn(Concern::Drained, status.drained.then(drained));
        status.recursion = upstreams.recursion();
        status.warn(Concern::Root, status.recursion.and_then(|it| it.warning()).map(String::from));
        status.add_other_problems();
        self.history.add_to_status(&mut status);
        status.page_url = self.config.page_url.as_ref().map(ToString::to_string);
        status.admin_tls = self.config.admin_tls;
        status.name = self.shared.name.to_string();
        status.waiting.serve_expired_seconds = self.node.settings().serve_expired.as_secs();
        status.add_counts(&self.shared.counts());
        if let Some(membership) = &self.membership {
            status.warn(Concern::TurnedAway, membership.transport.turned_away());
            status.ring.clone_from(&self.ring_name);
            status.cluster_listen = Some(membership.listen);
            status.peer_bytes_by_purpose = membership
                .transport
                .sent_bytes()
                .map(|(purpose, bytes)| (purpose.into(), bytes))
                .collect();
            status.totals.peer_bytes_sent = status.peer_bytes_by_purpose.values().sum();
            status.totals.dropped_messages = membership.transport.dropped();
        }
        status
    }

    /// Makes a report from the history, on a thread of its own.
    fn report_apart(
        &mut self,
        to: Peer,
        ticket: Ticket,
        make: impl FnOnce(Reporter) -> String + Send + 'static,
    ) {
        self.count_queries(clock::now());
        let reporter = self.reports.reporter(&self.node);
        self.reports.make(to, ticket, background::run(move || make(reporter)));
    }

    /// A question of a later release gets an empty report, so that its sender need not wait.
    pub(super) fn make_report(&mut self, to: Peer, ticket: Ticket, question: &str) {
        let Ok(question) = serde_json::from_str(question) else {
            return self.node.report(clock::now(), to, ticket, "".into());
        };
        match question {
            Question::Log(filter) => self.report_apart(to, ticket, move |it| it.log(&filter)),
            Question::Counts(wanted) => self.report_apart(to, ticket, move |it| it.counts(&wanted)),
            Question::Upstreams => {
                let check = self.sources.check_upstreams();
                self.reports.make(to, ticket, async move { check.await.to_string() });
            }
            Question::Settings => {
                let report = serde_json::to_string(&self.own_settings()).unwrap_or_default();
                self.node.report(clock::now(), to, ticket, report.into());
            }
            Question::Trial(settings) => {
                let trial = self.try_settings(settings);
                self.reports.make(to, ticket, async {
                    serde_json::to_string(&trial.await).unwrap_or_default()
                });
            }
            Question::Hardware(addrs) => {
                let report = devices::report(Arc::clone(&self.shared), addrs);
                self.reports.make(to, ticket, async {
                    serde_json::to_string(&report.await).unwrap_or_default()
                });
            }
            Question::Address(address) => {
                let (name, place) = (self.shared.name.to_string(), self.addresses.vet(address));
                self.reports.make(to, ticket, async move {
                    let vetted = Vetted {
                        name,
                        place: place.await,
                        cloud: floating::cloud().map(String::from),
                    };
                    serde_json::to_string(&vetted).unwrap_or_default()
                });
            }
            Question::Overview(span) => {
                let summary = Summary {
                    queries_per_second: self.reports.queries_per_second,
                    unready: self.unready().map(String::from),
                    serves_expired: !self.node.settings().serve_expired.is_zero(),
                    ..Summary::new(self.status())
                };
                self.report_apart(to, ticket, move |it| it.overview(span, summary));
            }
        }
    }
}
