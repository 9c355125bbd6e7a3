//! The `node` commands.

use clap::{Args, Subcommand};

use super::own::show;
use super::remote::Remote;
use super::{row, table};
use crate::app::admin::{Body, Method, NodeList};
use crate::util::error::Result;
use crate::util::values::format_list;

#[derive(Subcommand)]
pub(super) enum Command {
    /// List the ring's members, and those that it misses
    List(Remote),
    /// Make a node give up its addresses and fail /readyz, while it still answers; this outlasts a restart
    Drain(Member),
    /// End a drain
    Resume(Member),
    /// Retire a node that has gone for good, with the warning about it and its local names
    Forget(Member),
}

#[derive(Args)]
pub(super) struct Member {
    /// The node's name, or the start of its id
    #[arg(value_name = "NAME")]
    node: String,
    #[command(flatten)]
    remote: Remote,
}

pub(super) fn run(command: &Command) -> Result<()> {
    let (Member { node, remote }, method, route, done, idle) = match command {
        Command::List(remote) => {
            return remote.show(remote.client()?.get("/v1/nodes", &[])?, describe);
        }
        Command::Drain(it) => (it, Method::PUT, "/v1/drain", "drained", "it is drained already"),
        Command::Resume(it) => (it, Method::DELETE, "/v1/drain", "resumed", "it was not drained"),
        Command::Forget(it) => {
            (it, Method::DELETE, "/v1/nodes", "forgotten", "it was forgotten before")
        }
    };
    let reply = remote.client()?.call(method, route, &[("node", node)], Body::None)?;
    show(remote, reply, format!("marked {node} as {done}"), idle)
}

fn describe(NodeList { nodes }: NodeList) -> String {
    let rows = nodes.iter().map(|it| {
        let state = match (it.drained, &*it.state) {
            (true, "not-ready") => "drained".into(),
            (true, state) => format!("{state}, drained"),
            (false, state) => state.into(),
        };
        let addr = it.addr.map_or("-".into(), |addr| {
            if addr.ip().is_unspecified() { "this node".into() } else { addr.to_string() }
        });
        row![
            it.name,
            format!("{:.8}", it.id),
            addr,
            state,
            it.version.as_deref().unwrap_or("-"),
            format_list(&it.addresses)
        ]
    });
    table(&Vec::from_iter(
        std::iter::once(row!["NODE", "ID", "PEER ADDRESS", "STATE", "VERSION", "HOLDS"])
            .chain(rows),
    ))
}
