//! Requests that require a TSIG key: dynamic updates and zone transfers.

use tracing::warn;

use super::Shared;
use super::handler::Request;
use super::miss::{Client, Route, SignedUpdate};
use crate::core::config::Scope;
use crate::core::zones::{Snapshot, Update};
use crate::dns::{
    CLASS_IN, Ede, Extras, Name, Query, Rcode, Reply, SavedQuery, Sections, Signer, Transport,
    TsigKey, Type, read_serial,
};
use crate::net::clock;

/// The size of the records in one message of a transfer, in bytes before compression. Compression
/// pointers cannot address more than this.
const TRANSFER_BYTES: usize = 16 << 10;

/// A key from the node's own files outranks one of the ring's, and has no scope.
fn key_named<'a>(request: Request<'a>, name: &Name) -> Option<(&'a TsigKey, Option<&'a Scope>)> {
    let of_ring =
        || request.settings.policy.credentials.key(name).map(|(key, it)| (key, Some(&it.scope)));
    request
        .settings
        .keys
        .iter()
        .find(|key| key.name == *name)
        .map(|key| (key, None))
        .or_else(of_ring)
}

fn refuse_key(shared: &Shared, request: Request, reply: &mut Reply, key: &Name, attempt: &str) {
    if shared.log.allows(request.client) {
        warn!(
            "refused a request from {}: the key {} may not {attempt}",
            request.client,
            key.bare()
        );
    }
    reply.error(Rcode::REFUSED, Some((Ede::PROHIBITED, "this is outside the key's scope")));
}

/// Verifies the query's TSIG signature and arranges for the reply to be signed. If the signature is
/// bad, writes the error reply and returns false.
pub(super) fn authenticate(
    shared: &Shared,
    request: Request,
    query: &Query,
    reply: &mut Reply,
) -> bool {
    let find = |name: &Name| key_named(request, name).map(|(key, _)| key);
    let now = clock::unix_micros() / 1_000_000;
    let Some(signer) =
        query.signature_at().and_then(|at| Signer::verify(find, request.message, at, now))
    else {
        reply.error(Rcode::FORMERR, None);
        return false;
    };
    let fault = signer.fault();
    if let Some(fault) = fault
        && shared.log.allows(request.client)
    {
        warn!(
            "refused a request from {} signed with the key {}: {fault}",
            request.client, signer.name
        );
    }
    reply.extras.signer = Some(Box::new(signer));
    if fault.is_some() {
        reply.error(Rcode::NOTAUTH, None);
    }
    fault.is_none()
}

fn refuse_unsigned(reply: &mut Reply) {
    reply.error(Rcode::REFUSED, Some((Ede::PROHIBITED, "this needs a TSIG key")));
}

pub(super) fn update(
    shared: &Shared,
    request: Request,
    query: &Query,
    reply: &mut Reply,
    route: impl FnOnce() -> Option<Route>,
) {
    let Some((key, mac)) = reply.extras.signer.as_ref().map(|it| (it.name.clone(), it.mac.clone()))
    else {
        return refuse_unsigned(reply);
    };
    let mut update = match Update::read(request.message, &mac) {
        Ok(update) => update,
        Err(rcode) => return reply.error(rcode, None),
    };
    if let Some((_, Some(scope))) = key_named(request, &key)
        && !scope.allows_all_updates()
    {
        let confined = update
            .confine(&shared.catalog.read(), &scope.types, |name, rtype| scope.allows(name, rtype));
        match confined {
            Err((name, rtype)) => {
                return refuse_key(shared, request, reply, &key, &format!("update {name} {rtype}"));
            }
            Ok(()) if scope.is_read_only => {
                return refuse_key(shared, request, reply, &key, "update");
            }
            Ok(()) => {}
        }
    }
    match shared.updates.try_reserve().ok().and_then(|place| Some((place, route()?))) {
        Some((place, route)) => place.send(SignedUpdate {
            update,
            key,
            mac,
            client: Client::new(request, super::Asker::at(request.client), query, reply, route),
        }),
        None => reply.error(Rcode::SERVFAIL, Some((Ede::OTHER, "too many updates are under way"))),
    }
}

/// A zone transfer in progress.
pub(super) struct Transfer {
    query: SavedQuery,
    extras: Extras,
    zone: Snapshot,
}

/// IXFR is answered with the whole zone too. A client that is up to date, or that asks over UDP or
/// HTTPS, gets only the SOA (RFC 1995 §2, §4).
pub(super) fn transfer(
    shared: &Shared,
    request: Request,
    query: &Query,
    reply: &mut Reply,
) -> Option<Transfer> {
    let question = query.question().ok()?;
    let origin =
        if question.class == CLASS_IN { Name::from_wire(question.key.name_wire()) } else { None };
    let Some(key) = reply.extras.signer.as_ref().map(|signer| signer.name.clone()) else {
        refuse_unsigned(reply);
        return None;
    };
    if let (Some((_, Some(scope))), Some(origin)) = (key_named(request, &key), &origin)
        && !scope.allows_transfer(origin)
    {
        refuse_key(shared, request, reply, &key, &format!("transfer {origin}"));
        return None;
    }
    match (origin.and_then(|origin| shared.catalog.read().snapshot(&origin)), request.transport) {
        (None, _) => reply.error(Rcode::NOTAUTH, None),
        (Some(zone), Transport::Stream | Transport::Tls)
            if !(question.rtype == Type::IXFR
                && read_serial(request.message)
                    .is_some_and(|theirs| !zone.is_newer_than(theirs))) =>
        {
            return Some(Transfer {
                query: query.save(),
                extras: std::mem::take(&mut reply.extras),
                zone,
            });
        }
        (Some(_), _) if question.rtype == Type::AXFR => reply.error(Rcode::NOTIMP, None),
        (Some(zone), _) => {
            reply.records(Sections {
                authoritative: true,
                answers: Vec::from_iter(zone.soa()),
                ..Sections::default()
            });
        }
    }
    None
}

impl Transfer {
    /// Returns the messages of the transfer, building each one lazily.
    pub fn messages(&mut self) -> impl Iterator<Item = Vec<u8>> + Send {
        let Self { query, extras, zone } = self;
        let mut records = zone.records().chain(zone.soa()).peekable();
        std::iter::from_fn(move || {
            let mut sections = Sections { authoritative: true, ..Sections::default() };
            let mut bytes = 0;
            while let Some(record) =
                records.next_if(|next| bytes == 0 || bytes + next.data.len() < TRANSFER_BYTES)
            {
                bytes += record.name.wire().len() + 10 + record.data.len();
                sections.answers.push(record);
            }
            sections.answers.first()?;
            extras
                .signer
                .iter_mut()
                .for_each(|signer| signer.time = clock::unix_micros() / 1_000_000);
            let query = query.query();
            let mut message = Vec::new();
            let mut reply = Reply::to(&query, Transport::Stream, &mut message);
            reply.extras = std::mem::take(extras);
            reply.records(sections);
            *extras = reply.extras;
            Some(message)
        })
    }
}
