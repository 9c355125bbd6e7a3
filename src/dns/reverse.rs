//! The names under which addresses are looked up in reverse.

use std::net::{IpAddr, Ipv4Addr};

use super::{Name, suffixes};

pub fn reverse_name(addr: IpAddr) -> Option<Name> {
    let text = match addr {
        IpAddr::V4(ip) => format!("{}.in-addr.arpa", Ipv4Addr::from(ip.to_bits().swap_bytes())),
        IpAddr::V6(ip) => {
            let digits = hex::encode(ip.octets());
            digits.chars().rev().flat_map(|digit| [digit, '.']).chain("ip6.arpa".chars()).collect()
        }
    };
    text.parse().ok()
}

/// The address whose reverse name `wire` is. It must be in lower case.
#[inline]
pub fn reversed_address(wire: &[u8]) -> Option<IpAddr> {
    let rest = wire.strip_suffix(b"\x04arpa\0")?;
    let read = |count, bits, radix| {
        let mut labels = suffixes(wire).map(|it| it.get(1..=usize::from(*it.first()?)));
        let mut number = 0_u128;
        for place in 0..count {
            let label = labels.next()??;
            let is_plain = label.len() == 1 || (radix == 10 && !matches!(label, [b'0' | b'+', ..]));
            let part = u8::from_str_radix(str::from_utf8(label).ok()?, radix).ok()?;
            number |= u128::from(is_plain.then_some(part)?) << (bits * place);
        }
        (labels.count() == 3).then_some(number)
    };
    if rest.ends_with(b"\x07in-addr") {
        read(4, 8, 10).map(|number| Ipv4Addr::from_bits(number as u32).into())
    } else {
        read(32, 4, 16).filter(|_| rest.ends_with(b"\x03ip6")).map(|it| it.to_be_bytes().into())
    }
}

#[test]
fn only_the_reverse_name_of_a_whole_address_gives_that_address() {
    for addr in ["10.0.200.7", "fd00::a:7"].map(|text| text.parse().unwrap()) {
        assert_eq!(reversed_address(reverse_name(addr).unwrap().wire()), Some(addr));
    }
    for labels in ["0.0.10", "1.7.0.0.10", "07.0.0.10", "+7.0.0.10", "256.0.0.10", "7.0.0.10.x"] {
        let name: Name = format!("{labels}.in-addr.arpa").parse().unwrap();
        assert_eq!(reversed_address(name.wire()), None, "{name}");
    }
}
