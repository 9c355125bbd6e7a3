//! The EDNS options by which a forwarder names the client that it asks for.

use std::net::IpAddr;

use data_encoding::BASE64;

use super::record::options;
use crate::util::mac::Mac;

/// RFC 7871.
const CLIENT_SUBNET: u16 = 8;
/// dnsmasq's `add-mac` sends the six bytes in the first, and text or Base64 in the second.
const MAC: u16 = 65_001;
const MAC_AS_TEXT: u16 = 65_073;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct OnBehalf {
    /// An address, and the number of its leading bits that are given.
    pub subnet: Option<(IpAddr, u8)>,
    pub hardware: Option<Mac>,
}

fn read_subnet(value: &[u8]) -> Option<(IpAddr, u8)> {
    fn padded<const N: usize>(start: &[u8]) -> Option<[u8; N]> {
        let mut bytes = [0; N];
        bytes.get_mut(..start.len())?.copy_from_slice(start);
        Some(bytes)
    }
    let [0, family, len @ 1..=128, _, start @ ..] = value else { return None };
    let addr = match family {
        1 => IpAddr::from(padded::<4>(start)?),
        2 => IpAddr::from(padded::<16>(start)?),
        _ => return None,
    };
    let unmapped = addr.to_canonical();
    let known = if unmapped == addr { *len } else { len.checked_sub(96)? };
    (usize::from(len.div_ceil(8)) == start.len()).then_some((unmapped, known))
}

fn read_text(value: &[u8]) -> Option<Mac> {
    let mut bytes = [0; 6];
    match value.len() {
        8 => _ = BASE64.decode_mut(value, &mut bytes).ok().filter(|len| *len == 6)?,
        _ => Mac(bytes) = str::from_utf8(value).ok()?.parse().ok()?,
    }
    Mac::of_device(&bytes)
}

impl OnBehalf {
    /// `data` is that of an OPT record. An option that is malformed names nobody.
    pub(super) fn read(data: &[u8]) -> Self {
        let mut named = Self::default();
        for (code, value) in options(data).map_while(|option| option) {
            match code {
                CLIENT_SUBNET => named.subnet = named.subnet.or(read_subnet(value)),
                MAC => named.hardware = named.hardware.or(Mac::of_device(value)),
                MAC_AS_TEXT => named.hardware = named.hardware.or(read_text(value)),
                _ => {}
            }
        }
        named
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn read(code: u16, value: &[u8]) -> OnBehalf {
        OnBehalf::read(&[&code.to_be_bytes()[..], &[0, value.len() as u8], value].concat())
    }

    #[test]
    fn each_form_of_dnsmasq_names_the_client() {
        let mac = Some(Mac([2, 0, 0, 0, 0, 1]));
        for (code, value) in [
            (MAC, &[2, 0, 0, 0, 0, 1][..]),
            (MAC_AS_TEXT, b"AgAAAAAB"),
            (MAC_AS_TEXT, b"02:00:00:00:00:01"),
        ] {
            assert_eq!(read(code, value).hardware, mac);
        }
        let subnet = |value: &[u8]| {
            read(CLIENT_SUBNET, value).subnet.map(|(addr, len)| format!("{addr}/{len}"))
        };
        assert_eq!(subnet(&[0, 1, 24, 0, 10, 0, 1]).unwrap(), "10.0.1.0/24");
        assert_eq!(subnet(&[0, 2, 16, 0, 0xfd, 1]).unwrap(), "fd01::/16");
        for value in
            [&[0, 1, 0, 0][..], &[0, 1, 32, 0, 10], &[0, 1, 40, 0, 1, 2, 3, 4, 5], &[0, 3, 8, 0, 1]]
        {
            assert_eq!(subnet(value), None);
        }
    }

    #[test]
    fn no_option_gives_more_bits_than_its_address_has() {
        let (mut rng, mut found) = (Xoshiro256PlusPlus::seed_from_u64(1), 0);
        for _ in 0..50_000 {
            let value = Vec::from_iter(
                (0..rng.random_range(0..10))
                    .map(|_| *[0, 0, 1, 2, 8, 33, b'='].choose(&mut rng).unwrap()),
            );
            read(MAC_AS_TEXT, &value);
            if let Some((addr, len)) = read(CLIENT_SUBNET, &value).subnet {
                assert!(ipnet::IpNet::new(addr, len).is_ok(), "{value:?}");
                found += 1;
            }
        }
        assert!(found > 50);
    }
}
