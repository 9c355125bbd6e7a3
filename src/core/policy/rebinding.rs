//! Guards against DNS rebinding, in which a web page reaches the local network by giving its own
//! name a private address.

use std::net::IpAddr;

use crate::dns::{Answer, Name, NameMap, Record, Scopes, Type, is_home_arpa, plain_len, suffixes};
use crate::util::values::is_private;

/// The service parameters that hold addresses (RFC 9460 §7.3).
const IPV4_HINT: u16 = 4;
const IPV6_HINT: u16 = 6;

#[derive(Clone, Debug)]
pub struct RebindingGuard {
    exempt: NameMap<()>,
}

impl RebindingGuard {
    pub fn new(exempt: &[Name]) -> Self {
        let mut guard = Self { exempt: NameMap::default() };
        exempt.iter().for_each(|suffix| _ = guard.exempt.insert(suffix.clone(), ()));
        guard
    }

    /// Whether `answer` gives a private address although neither the asked name nor the last alias
    /// target may have one.
    pub fn refuses(&self, answer: &Answer, scopes: &Scopes) -> bool {
        answer.data().any(is_private_data) && !self.exempts(answer.name_wire(), scopes) && {
            let mut is_exempt = false;
            answer.any_target(|target| {
                is_exempt = self.exempts(target, scopes);
                false
            });
            !is_exempt
        }
    }

    /// The same for the records of this node, at which an upstream's alias for `asked` has ended.
    pub fn refuses_end(&self, asked: &[u8], records: &[Record], scopes: &Scopes) -> bool {
        let is_refused = |record: &Record| {
            is_private_data((record.rtype, &record.data))
                && !self.exempts(record.name.wire(), scopes)
        };
        records.iter().any(is_refused) && !self.exempts(&asked.to_ascii_lowercase(), scopes)
    }

    fn exempts(&self, wire: &[u8], scopes: &Scopes) -> bool {
        suffixes(wire).any(|suffix| self.exempt.get(suffix).is_some())
            || scopes.forwarded_by(wire).is_some()
            || is_home_arpa(wire)
    }
}

fn is_private_data((rtype, data): (Type, &[u8])) -> bool {
    match rtype {
        Type::A | Type::AAAA => is_inside(data),
        Type::HTTPS | Type::SVCB => hints_inside(data).is_some(),
        _ => false,
    }
}

/// The unspecified addresses count too, since connecting to one reaches the machine itself.
fn is_inside(data: &[u8]) -> bool {
    let v4 = <[u8; 4]>::try_from(data).map(IpAddr::from);
    let Ok(ip) = v4.or_else(|_| <[u8; 16]>::try_from(data).map(IpAddr::from)) else { return false };
    match ip.to_canonical() {
        IpAddr::V4(ip) if ip.octets()[0] == 0 => true,
        ip => ip.is_unspecified() || is_private(ip),
    }
}

/// Returns `Some` if a service record hints at a private address.
fn hints_inside(data: &[u8]) -> Option<()> {
    let target = data.get(2..)?;
    let mut rest = &target[plain_len(target)?..];
    loop {
        let [key_high, key_low, high, low] = *rest.split_off(..4)?.first_chunk()?;
        let value = rest.split_off(..usize::from(u16::from_be_bytes([high, low])))?;
        let size = match u16::from_be_bytes([key_high, key_low]) {
            IPV4_HINT => 4,
            IPV6_HINT => 16,
            _ => continue,
        };
        if value.chunks(size).any(is_inside) {
            return Some(());
        }
    }
}
