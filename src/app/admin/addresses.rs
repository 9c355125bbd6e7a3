//! The routes for floating addresses.

use std::time::Duration;

use axum::Json;
use axum::extract::Query;
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::time::{Instant, sleep};

use super::own::{Reply, confirm};
use super::policy::{Body, Parameters};
use super::refusal::{Refusal, bad_request};
use super::reports::gather;
use super::server::Api;
use super::{AddressList, AddressRow, Confirmed, Question, Request, SetAddress, Vetted};
use crate::core::config::{ConfigError, FloatingAddress, Kind};
use crate::net::floating::Obstacle;
use crate::util::values::format_some;

/// A command waits this long at most for an address to settle, so that it can say where that is.
const SETTLE_WITHIN: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(50);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ForAddress {
    address: String,
}

pub(super) async fn list(api: Api) -> Reply<AddressList> {
    Ok(Json(AddressList { addresses: api.ask(Request::Status).await?.addresses }))
}

/// Returns the addresses once `is_settled` holds for them, or the time is up.
pub(super) async fn settled(
    api: &Api,
    is_settled: impl Fn(&AddressRow) -> bool,
) -> Result<Vec<AddressRow>, Refusal> {
    let deadline = Instant::now() + SETTLE_WITHIN;
    loop {
        let rows = api.ask(Request::Status).await?.addresses;
        if rows.iter().all(&is_settled) || Instant::now() >= deadline {
            return Ok(rows);
        }
        sleep(POLL).await;
    }
}

/// Refuses an address that some machine has, or that no node can hold. Otherwise it returns notes on the
/// nodes that cannot. If the ring `has_it` already, the machine that answers is its holder.
fn judge(
    address: &FloatingAddress,
    reports: &[Vetted],
    has_it: bool,
) -> Result<Vec<String>, ConfigError> {
    let (addr, mut notes, mut is_possible) = (address.addr, Vec::new(), false);
    let refuse = |cause: String| Err(ConfigError::conflict(cause).of_field("address"));
    for Vetted { name, place, cloud } in reports {
        match place {
            Err(Obstacle::Taken(cause)) if !has_it => {
                return refuse(format!(
                    "{addr} is not free, says {name}: {cause}; choose an unused address outside the DHCP range"
                ));
            }
            Err(Obstacle::Fault(cause)) => notes.push(format!("{name} cannot hold it: {cause}")),
            Err(Obstacle::Elsewhere) => {}
            Ok(_) | Err(Obstacle::Taken(_)) => is_possible = true,
        }
        notes.extend(cloud.as_ref().filter(|_| place.is_ok()).map(|cloud| {
            format!(
                "{name} seems to run in {cloud}, whose network ignores the announcements that move an address; \
                 use its load balancer or its own floating IP there, with /resolvez as the health check"
            )
        }));
    }
    match (is_possible, notes.is_empty()) {
        (true, _) => Ok(notes),
        (false, false) => refuse(format!("no node can hold {addr}. {}", notes.join(". "))),
        (false, true) => refuse(format!(
            "no node has an Ethernet or Wi-Fi interface in the subnet of {addr}; choose an address next to the nodes' \
             own. In a cloud or across subnets, use a load balancer or BGP, with /resolvez as the health check"
        )),
    }
}

/// Asks every node about the address, and has their reports judged.
pub(super) async fn vet(
    api: &Api,
    address: &FloatingAddress,
    has_it: bool,
) -> Result<Vec<String>, Refusal> {
    let (reports, absent) = gather::<Vetted>(api, Question::Address(address.clone())).await?;
    let reports = Vec::from_iter(reports.into_iter().map(|(_, report)| report));
    if let Some(owner) = absent.iter().find(|node| node.addr.ip() == address.addr) {
        let cause = format!(
            "{} is not free: {}; if that has gone for good, run `beehive node forget`",
            address.addr,
            owner.describe()
        );
        return Err(ConfigError::conflict(cause).of_field("address").into());
    }
    let mut notes = judge(address, &reports, has_it)?;
    if !api.shared.settings.load().access.allows(address.addr) {
        notes.push("clients in its subnet will be refused until --allow names their prefix".into());
    }
    notes.extend(absent.iter().map(|node| node.describe()));
    Ok(notes)
}

pub(super) async fn add(api: Api, body: Body<SetAddress>) -> Reply<Confirmed> {
    let Json(SetAddress { address, interface }) = body.map_err(bad_request)?;
    let address = FloatingAddress { addr: FloatingAddress::parse_addr(&address)?, interface };
    let batch = api.batch().put(&address)?;
    let before = api.shared.policy().addresses.iter().find(|it| it.addr == address.addr).cloned();
    let mut notes = vet(&api, &address, before.is_some()).await?;
    notes.extend(
        before
            .filter(|it| it.interface.is_some() && *it != address)
            .map(|it| format!("it replaces {}", it.describe())),
    );

    let mut confirmed = confirm(api.node.apply(batch).await?)?;
    let rows = settled(&api, |it| it.address != address.addr || it.holder.is_some()).await?;
    for row in rows.iter().filter(|it| it.address == address.addr) {
        let Some(holder) = &row.holder else {
            confirmed.notes.extend(row.vacancy());
            continue;
        };
        confirmed.notes.push(
            match format_some(row.candidates.iter().filter(|it| **it != holder.name)) {
                Some(others) => format!("{} holds it, with {others} standing by", holder.name),
                None => format!("{} holds it, and no other node can take it over yet", holder.name),
            },
        );
    }
    confirmed.notes.extend(notes);
    Ok(confirmed)
}

pub(super) async fn remove(api: Api, wanted: Parameters<ForAddress>) -> Reply<Confirmed> {
    let Query(ForAddress { address }) = wanted.map_err(bad_request)?;
    let key = FloatingAddress::key_for(FloatingAddress::parse_addr(&address)?);
    confirm(api.node.apply(api.batch().delete(key)).await?)
}

#[test]
fn an_address_is_refused_if_it_is_taken_or_no_node_can_hold_it() {
    let address = FloatingAddress { addr: [192, 0, 2, 53].into(), interface: None };
    let (able, elsewhere) = (Ok("eth0".to_owned()), Err(Obstacle::Elsewhere));
    let [taken, faulty] = [Obstacle::Taken, Obstacle::Fault].map(|it| Err(it("why".into())));
    for (places, has_it, expected) in [
        ([&able, &elsewhere], false, "Ok([])"),
        ([&able, &faulty], false, "Ok([\"n cannot hold it: why\"])"),
        ([&able, &taken], false, "is not free"),
        ([&able, &taken], true, "Ok([])"),
        ([&faulty, &elsewhere], false, "no node can hold 192.0.2.53. n cannot hold it: why"),
        ([&elsewhere, &elsewhere], false, "in the subnet"),
    ] {
        let reports =
            places.map(|place| Vetted { name: "n".into(), place: place.clone(), cloud: None });
        let verdict = format!("{:?}", judge(&address, &reports, has_it));
        assert!(verdict.contains(expected), "{verdict}");
    }
}
