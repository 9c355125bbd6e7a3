//! Every route of the API, with the least role that may use it. The router, the check of each request and the
//! OpenAPI description are all made from this table.

use axum::extract::Request;
use axum::handler::Handler;
use axum::http::Method;
use axum::middleware::{Next, from_fn};
use axum::response::Response;
use axum::routing::{MethodFilter, MethodRouter, on};

use super::openapi::{Described, Operation};
use super::refusal::{Refusal, bad_request};
use super::server::Api;
use super::{
    addresses, backup, blocklists, changes, clients, credentials, explain, health, nodes, openapi,
    overview, own, policy, pools, ring_log, rules, session, settings, stats, this_node, trace,
};
use crate::core::config::Role;

pub(super) struct Route {
    pub method: Method,
    pub path: &'static str,
    /// `None` if it needs no token.
    pub role: Option<Role>,
    pub summary: &'static str,
    /// For a handler that shares its type of parameters with others: those that it needs, and those that it may get.
    pub parameters: Option<[&'static [&'static str]; 2]>,
    pub handler: MethodRouter<Api>,
    pub describe: fn(&mut Operation),
}

const ANYONE: Option<Role> = None;
const READ: Option<Role> = Some(Role::Read);
const BLOCKING: Option<Role> = Some(Role::Blocking);
const ADMIN: Option<Role> = Some(Role::Admin);

/// A change must not go ahead without what a parameter was meant to say, such as `dry_run`.
async fn refuse_query(request: Request, next: Next) -> Result<Response, Refusal> {
    match request.uri().query() {
        None | Some("") => Ok(next.run(request).await),
        Some(_) => Err(bad_request("this route takes no parameters in its URL")),
    }
}

impl Route {
    fn new<H, T: 'static, Inputs>(
        (method, path): (Method, &'static str),
        role: Option<Role>,
        handler: H,
        summary: &'static str,
    ) -> Self
    where
        H: Handler<T, Api> + Described<Inputs>,
    {
        let filter =
            MethodFilter::try_from(method.clone()).expect("the table has only usual methods");
        let mut handler = on(filter, handler);
        if !H::TAKES_QUERY && method != Method::GET {
            handler = handler.route_layer(from_fn(refuse_query));
        }
        Self { method, path, role, summary, parameters: None, handler, describe: H::describe }
    }
}

macro_rules! table {
    ($($method:ident $path:literal $role:ident $handler:path, $summary:literal $(, $needed:tt $optional:tt)?;)+) => {
        vec![$(Route {
            $(parameters: Some([&$needed, &$optional]),)?
            ..Route::new((Method::$method, $path), $role, $handler, $summary)
        }),+]
    };
}

pub(super) fn all() -> Vec<Route> {
    table! {
        GET "/healthz" ANYONE health::alive, "Succeeds while the node runs";
        GET "/readyz" ANYONE health::ready, "Succeeds while the node is ready for clients";
        GET "/resolvez" ANYONE health::resolving, "Succeeds while the node, or a peer for it, reaches an upstream";
        GET "/metrics" ANYONE health::metrics, "The node's metrics for Prometheus; a `Host` that is a domain name needs a token";
        GET "/v1/openapi.json" ANYONE openapi::description, "This description";

        POST "/v1/session" ANYONE session::sign_in, "Sign a user in";
        GET "/v1/session" READ session::caller, "Who the token belongs to, and its role";
        DELETE "/v1/session" READ session::sign_out, "End the session that the token belongs to";

        GET "/v1/status" READ this_node::status, "The node and its ring";
        GET "/v1/popularity" READ this_node::popularity, "The popularity of names, and how widely they are copied";
        GET "/v1/survey" READ this_node::survey, "The round trips between nodes, and the demand at each";
        POST "/v1/reload" ADMIN this_node::reload, "Make the node read its settings and zone files again";
        GET "/v1/explain" READ explain::explain, "How a name is answered";
        GET "/v1/trace" READ trace::trace, "Resolve a name from the root, and show each step";
        GET "/v1/overview" READ overview::overview, "The whole ring's nodes, warnings and queries";
        GET "/v1/log" READ ring_log::log, "The queries of the whole ring";
        GET "/v1/stats" READ stats::stats, "Counts of the ring's queries";
        GET "/v1/clients" READ clients::list, "The devices that use the ring";
        PUT "/v1/clients" ADMIN clients::set, "Name a device, or set its groups";
        POST "/v1/purge" ADMIN own::purge, "Drop a name's cached answers on every node";

        GET "/v1/records" READ own::list_records, "The own records at and below a name", [] ["name", "group", "groups", "limit"];
        PUT "/v1/records" ADMIN own::set_records, "Replace the records of one name and type";
        DELETE "/v1/records" ADMIN own::delete_records, "Delete a name's records, or those of one type", ["name"] ["type", "group"];
        GET "/v1/zones" READ own::list_zones, "The own zones";
        GET "/v1/zone" READ own::export_zone, "A zone as a master file", ["origin"] ["file_only"];
        PUT "/v1/zone" ADMIN own::import_zone, "Load the master file in the body", [] ["origin", "force"];
        DELETE "/v1/zone" ADMIN own::delete_zone, "Delete a zone", ["origin"] [];
        GET "/v1/pools" READ pools::list, "The pools, and the health of their members";
        PUT "/v1/pools" ADMIN pools::set, "Add or replace a pool";
        DELETE "/v1/pools" ADMIN pools::delete, "Delete a pool";
        GET "/v1/hosts" READ policy::list_hosts, "The nodes that give the ring local names";
        DELETE "/v1/hosts" ADMIN policy::forget_hosts, "Drop the local names of a node that has gone";

        GET "/v1/blocklists" READ blocklists::list, "The lists, rules and pauses";
        POST "/v1/blocklists" ADMIN blocklists::add, "Add or replace a list, from `url` or from the body";
        PATCH "/v1/blocklists" ADMIN blocklists::change, "Change to whom and when a list applies", ["name"] ["group", "except_group", "during", "disabled", "interval_seconds"];
        DELETE "/v1/blocklists" ADMIN blocklists::remove, "Remove a list", ["name"] [];
        POST "/v1/blocklists/refresh" ADMIN blocklists::refresh, "Download one list again, or all";
        PUT "/v1/rules" BLOCKING rules::set, "Block or allow a name";
        DELETE "/v1/rules" BLOCKING rules::delete, "Remove a rule", ["action"] ["name", "group", "exact", "regex", "during"];
        PUT "/v1/pause" BLOCKING policy::pause, "Pause blocking for all clients, a group or one client";
        DELETE "/v1/pause" BLOCKING policy::resume, "End a pause";
        GET "/v1/groups" READ policy::list_groups, "The groups of clients";
        PUT "/v1/groups" ADMIN policy::set_group, "Add or replace a group";
        DELETE "/v1/groups" ADMIN policy::delete_group, "Delete a group";

        GET "/v1/settings" READ settings::list, "The ring's settings, and the nodes that override them";
        PUT "/v1/settings" ADMIN settings::set, "Give a setting to the whole ring";
        DELETE "/v1/settings" ADMIN settings::unset, "Take a setting back to its default";
        POST "/v1/settings/adopt" ADMIN settings::adopt, "Give the ring the settings that all its nodes have";
        GET "/v1/addresses" READ addresses::list, "The floating addresses, and their holders";
        PUT "/v1/addresses" ADMIN addresses::add, "Add a floating address";
        DELETE "/v1/addresses" ADMIN addresses::remove, "Remove a floating address";
        GET "/v1/nodes" READ nodes::list, "The ring's members";
        DELETE "/v1/nodes" ADMIN nodes::forget, "Retire a node that has gone for good";
        PUT "/v1/drain" ADMIN nodes::drain, "Drain a node";
        DELETE "/v1/drain" ADMIN nodes::resume, "End a drain";
        GET "/v1/export" ADMIN backup::export, "The whole configuration, as a zip archive of a folder; the header `Beehive-Notes` says what it lacks";
        POST "/v1/apply" ADMIN backup::apply_folder, "Make the ring match the folder in the zip archive in the body";

        GET "/v1/changes" READ changes::list, "The record of changes";
        POST "/v1/undo" ADMIN changes::undo, "Take one change back";
        GET "/v1/tokens" ADMIN credentials::list_tokens, "The ring's tokens";
        POST "/v1/tokens" ADMIN credentials::create_token, "Make a token; only this reply has it";
        DELETE "/v1/tokens" ADMIN credentials::delete_token, "Delete a token";
        GET "/v1/users" ADMIN credentials::list_users, "The ring's users";
        PUT "/v1/users" ADMIN credentials::set_user, "Add a user, or change the role or password of one";
        DELETE "/v1/users" ADMIN credentials::delete_user, "Delete a user";
        GET "/v1/keys" ADMIN credentials::list_keys, "The ring's update keys";
        POST "/v1/keys" ADMIN credentials::create_key, "Make an update key; only this reply has its secret";
        DELETE "/v1/keys" ADMIN credentials::delete_key, "Delete an update key";
    }
}
