//! What a name server's response means, once all that the server has no say on is left out.

use std::fmt;

use super::Step;
use super::delegation::{Host, Referral};
use super::exchange::Asking;
use super::fault::Cause;
use crate::dns::{Fetched, Key, Name, Parts, Rcode, Record, Type, Unusable};

#[derive(Debug)]
pub(super) enum Reading {
    /// An answer, an alias or a denial, with the servers that the zone names for itself.
    Answer(Fetched, Vec<Host>),
    Referral(Referral),
    /// It comes from a resolver's cache, and so ranks below what any proper server says.
    Cached(Box<Self>),
    /// It has no record and does not claim authority, which may or may not mean "no data".
    Empty(Fetched),
    Unusable(Cause),
}

/// Reads the response of a server of `zone` to `question`.
pub(super) fn read(zone: &Name, question: &Key, asking: Asking, mut parts: Parts) -> Reading {
    if !matches!(parts.rcode, Rcode::NOERROR | Rcode::NXDOMAIN | Rcode::YXDOMAIN) {
        return Reading::Unusable(Cause::Error(parts.rcode));
    }
    let name = question.name();
    // A load balancer may be set up with the zone above its own, and deny types in that zone's name.
    let is_denial = parts.authoritative && parts.authorities.iter().any(|it| it.rtype == Type::SOA);
    let points_away = !is_denial
        && parts.authorities.iter().any(|record| {
            record.rtype == Type::NS
                && !(record.name.is_within(zone) && name.is_within(&record.name))
        });
    parts.answers.retain(|record| record.name.is_within(zone) && concerns(record, &name));
    parts.authorities.retain(|record| record.name.is_within(zone));
    parts.additionals.retain(|record| record.name.is_within(zone));

    let has_servers = parts.answers.iter().any(|record| record.rtype == Type::NS);
    let reading = if asking == Asking::Priming && parts.rcode == Rcode::NOERROR && has_servers {
        Reading::Referral(Referral::new(Name::root(), &parts.answers, &parts.additionals))
    } else {
        interpret(zone, question, &parts, points_away)
    };
    let is_final = matches!(reading, Reading::Answer(..) | Reading::Empty(_));
    let is_root = matches!(&reading, Reading::Referral(referral) if referral.zone.is_root());
    if parts.recursive && !parts.authoritative && (is_final || is_root) {
        return Reading::Cached(Box::new(reading));
    }
    reading
}

/// Whether a record of the answer section is for `name` itself, or is a DNAME above it.
fn concerns(record: &Record, name: &Name) -> bool {
    let is_dname = record.covers().unwrap_or(record.rtype) == Type::DNAME;
    record.name == *name || (is_dname && name.is_within(&record.name))
}

fn interpret(zone: &Name, question: &Key, parts: &Parts, points_away: bool) -> Reading {
    let Parts { rcode, authoritative, answers, authorities, additionals, .. } = parts;
    let name = question.name();
    let has = |records: &[Record], rtype| records.iter().any(|record| record.rtype == rtype);
    let is_alias = has(answers, Type::CNAME)
        || answers.iter().any(|record| record.rtype == Type::DNAME && record.name != name);
    let has_data = has(answers, question.rtype());
    let has_soa = authorities.iter().any(|it| it.rtype == Type::SOA && name.is_within(&it.name));
    let cut_in = |records: &[Record]| {
        let below =
            |it: &&Record| it.rtype == Type::NS && it.name != *zone && name.is_within(&it.name);
        let highest = records.iter().filter(below).min_by_key(|record| record.name.wire().len())?;
        let glue = [&additionals[..], answers].concat();
        Some(Reading::Referral(Referral::new(highest.name.clone(), records, &glue)))
    };

    if *rcode == Rcode::NOERROR && !is_alias && !(has_data && *authoritative) {
        // Glue or a delegation's NS records in the answer section do not make a referral an answer.
        let in_answer = cut_in(answers).filter(|_| question.rtype() == Type::NS);
        let is_signer = has_data && question.rtype() == Type::DS;
        if let Some(referral) = in_answer.or_else(|| cut_in(authorities).filter(|_| !has_soa))
            && !is_signer
        {
            return referral;
        }
        let names_itself = has(authorities, Type::NS);
        if !has_data
            && !has_soa
            && ((points_away && !names_itself) || (names_itself && !authoritative))
        {
            return Reading::Unusable(Cause::Lame);
        }
    }

    // The rcode and the SOA of an alias are about its target, on which this server has no say.
    let fetched = if is_alias && *rcode != Rcode::YXDOMAIN {
        let proofs = authorities.iter().filter(|it| it.covers().unwrap_or(it.rtype) != Type::SOA);
        Fetched::from_records(question, Rcode::NOERROR, answers, &Vec::from_iter(proofs.cloned()))
    } else {
        Fetched::from_records(question, *rcode, answers, authorities)
    };
    match fetched {
        Err(Unusable::AliasLoop) => Reading::Unusable(Cause::Aliases),
        Err(_) => Reading::Unusable(Cause::Malformed),
        Ok(fetched) if *authoritative => {
            let listed =
                if question.rtype() == Type::NS && name == *zone { answers } else { authorities };
            Reading::Answer(fetched, Host::list(zone, listed, additionals))
        }
        Ok(fetched) if *rcode == Rcode::NOERROR && !has_data && !is_alias && !has_soa => {
            Reading::Empty(fetched)
        }
        Ok(fetched) => Reading::Answer(fetched, Vec::new()),
    }
}

impl fmt::Display for Reading {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Answer(fetched, _) => f.write_str(&Step::summary(fetched)),
            Self::Referral(Referral { zone, hosts, .. }) => {
                let what = if zone.is_root() { "servers of" } else { "referral to" };
                let with_glue = hosts.iter().filter(|host| !host.addrs.is_empty()).count();
                write!(f, "{what} {zone}: {} NS, {with_glue} with glue", hosts.len())
            }
            Self::Cached(_) => f.write_str("answered as a resolver does, without authority"),
            Self::Empty(_) => f.write_str("an empty response without authority"),
            Self::Unusable(cause) => cause.fmt(f),
        }
    }
}
