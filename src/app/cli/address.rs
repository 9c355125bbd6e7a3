//! The `address` commands.

use clap::Subcommand;
use serde_json::json;

use super::own::show;
use super::policy::listing;
use super::remote::Remote;
use super::row;
use crate::app::admin::{AddressList, AddressRow, Body, Method, SetAddress};
use crate::util::error::Result;

const ROUTE: &str = "/v1/addresses";

#[derive(Subcommand)]
pub(super) enum Command {
    /// Give the ring an address for its clients, which some healthy node on that subnet always holds
    #[command(after_help = "Example:\n  beehive address add 192.168.1.53")]
    Add {
        /// An unused IPv4 or IPv6 address in the nodes' subnet
        #[arg(value_name = "ADDR")]
        address: String,
        /// Use this interface on every node [default: the one that each has in that subnet]
        #[arg(long, value_name = "NAME")]
        interface: Option<String>,
        #[command(flatten)]
        remote: Remote,
    },
    /// Take an address away from the ring
    Remove {
        /// One of those that `address list` shows
        #[arg(value_name = "ADDR")]
        address: String,
        #[command(flatten)]
        remote: Remote,
    },
    /// Show which node holds each address, since when and why
    List(Remote),
}

pub(super) fn run(command: &Command) -> Result<()> {
    match command {
        Command::Add { address, interface, remote } => {
            let body = Body::Json(json!(SetAddress {
                address: address.clone(),
                interface: interface.clone()
            }));
            let reply = remote.client()?.call(Method::PUT, ROUTE, &[], body)?;
            show(
                remote,
                reply,
                format!("added the address {address}"),
                "the ring has this address already",
            )
        }
        Command::Remove { address, remote } => {
            let reply = remote.client()?.call(
                Method::DELETE,
                ROUTE,
                &[("address", address)],
                Body::None,
            )?;
            show(
                remote,
                reply,
                format!("removed the address {address}"),
                "the ring had no such address",
            )
        }
        Command::List(remote) => remote
            .show(remote.client()?.get(ROUTE, &[])?, |AddressList { addresses }| {
                describe(&addresses)
            }),
    }
}

pub(super) fn describe(addresses: &[AddressRow]) -> String {
    let rows = addresses.iter().map(|it| {
        let address = format!(
            "{}{}",
            it.address,
            it.interface.as_ref().map(|name| format!(" on {name}")).unwrap_or_default()
        );
        let candidates =
            if it.candidates.is_empty() { "none".into() } else { it.candidates.join(" ") };
        match &it.holder {
            Some(holder) => row![address, holder.name, holder.since, holder.reason, candidates],
            None => row![address, "none", "-", "-", candidates],
        }
    });
    listing(
        row!["ADDRESS", "HOLDER", "SINCE", "BECAUSE", "CANDIDATES"],
        rows,
        "no floating addresses",
    )
}
