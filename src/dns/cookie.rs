//! Server cookies (RFC 7873), in the format of RFC 9018. A client that returns a valid cookie
//! proves that its source address is not forged.

use std::hash::Hasher;
use std::net::IpAddr;

use siphasher::sip::SipHasher24;
use subtle::ConstantTimeEq;

use super::be32;

/// The 8-byte client cookie followed by the 16-byte server cookie.
pub type Cookie = [u8; 24];
pub(super) const CLIENT_LEN: usize = 8;
/// The ages, in seconds, at which a cookie is accepted (RFC 9018 §4.3).
const AGES: std::ops::RangeInclusive<i32> = -300..=3_600;

/// Cookies are made with the first key, and accepted with any.
#[derive(Clone)]
pub struct Cookies(Vec<SipHasher24>);

impl Cookies {
    pub fn new(keys: &[[u8; 32]]) -> Self {
        Self(
            keys.iter()
                .filter_map(|key| key.first_chunk())
                .map(SipHasher24::new_with_key)
                .collect(),
        )
    }

    /// Checks the cookie that `client` has `sent`, at the Unix time `now`. Returns a new cookie for
    /// the reply, and whether the one sent was a valid cookie of ours.
    pub fn exchange(&self, sent: &[u8], client: IpAddr, now: u32) -> Option<(Cookie, bool)> {
        let theirs = sent.first_chunk()?;
        let made = be32(sent, 12).filter(|made| AGES.contains(&(now.wrapping_sub(*made) as i32)));
        let valid = made.is_some_and(|made| {
            self.0
                .iter()
                .any(|key| make(daily(key, made), theirs, client, made)[..].ct_eq(sent).into())
        });
        Some((make(daily(self.0.first()?, now), theirs, client, now), valid))
    }
}

/// Derives a separate key for each day, since one key must not be used for long (RFC 7873 §7.1).
fn daily(key: &SipHasher24, time: u32) -> SipHasher24 {
    let day = u64::from(time / 86_400);
    SipHasher24::new_with_keys(key.hash(&day.to_be_bytes()), key.hash(&(!day).to_be_bytes()))
}

fn make(mut key: SipHasher24, theirs: &[u8; CLIENT_LEN], client: IpAddr, time: u32) -> Cookie {
    let mut cookie = [0; 24];
    cookie[..8].copy_from_slice(theirs);
    cookie[8] = 1;
    cookie[12..16].copy_from_slice(&time.to_be_bytes());
    key.write(&cookie[..16]);
    match client.to_canonical() {
        IpAddr::V4(ip) => key.write(&ip.octets()),
        IpAddr::V6(ip) => key.write(&ip.octets()),
    }
    cookie[16..].copy_from_slice(&key.finish().to_le_bytes());
    cookie
}

impl std::fmt::Debug for Cookies {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Cookies(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cookie_matches_rfc_9018_and_holds_for_its_client_and_an_hour() {
        let key = hex::decode("e5e973e5a6b2a43f48e7dc849e37bfcf").unwrap().try_into().unwrap();
        let theirs = 0x2464_c4ab_cf10_c957u64.to_be_bytes();
        let client = [198, 51, 100, 100].into();
        let now = 1_559_731_985;
        let published = "2464c4abcf10c957010000005cf79f111f8130c3eee29480";
        assert_eq!(
            hex::encode(make(SipHasher24::new_with_key(&key), &theirs, client, now)),
            published
        );

        // An hour later is another day.
        let key = [2; 32];
        let now = 86_000;
        let cookies = Cookies::new(&[key]);
        let (cookie, valid) = cookies.exchange(&theirs, client, now).unwrap();
        assert!(!valid);
        let holds =
            |cookies: &Cookies, client, now| cookies.exchange(&cookie, client, now).unwrap().1;
        assert!(
            holds(&cookies, client, now + 3_600)
                && holds(&Cookies::new(&[[1; 32], key]), client, now)
        );
        assert!(
            !holds(&cookies, client, now + 3_601)
                && !holds(&cookies, [198, 51, 100, 1].into(), now)
        );
        assert!(!holds(&Cookies::new(&[[1; 32]]), client, now));
    }
}
