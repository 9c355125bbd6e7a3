//! The operator's bounds on how long an answer is cached.

use super::clean::{MAX_NEGATIVE_TTL, MAX_TTL};
use super::{Fetched, Rcode, Type};

/// Both are in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TtlBounds {
    pub min: u32,
    pub max: u32,
}

impl Default for TtlBounds {
    fn default() -> Self {
        Self { min: 0, max: MAX_TTL }
    }
}

impl TtlBounds {
    /// A signed answer is never lengthened, since it could outlive its signatures. Nor is a denial without an
    /// SOA, which must not be cached (RFC 2308 §5). A delegation is no answer, and is left alone.
    pub fn apply(self, fetched: Fetched) -> Fetched {
        if fetched.answer.rtype() == Type::DELEGATION {
            return fetched;
        }
        let ttl = if fetched.ttl < self.min {
            fetched.ttl.max(self.least(&fetched))
        } else {
            fetched.ttl
        };
        Fetched { ttl: ttl.min(self.max), ..fetched }
    }

    fn least(self, Fetched { answer, .. }: &Fetched) -> u32 {
        let sections = answer.sections(true, 0);
        let has = |rtype| {
            sections.answers.iter().chain(&sections.authorities).any(|it| it.rtype == rtype)
        };
        if has(Type::RRSIG) {
            0
        } else if sections.authorities.iter().any(|it| it.rtype == Type::SOA) {
            self.min.min(MAX_NEGATIVE_TTL)
        } else if sections.rcode == Rcode::NOERROR && !sections.answers.is_empty() {
            self.min
        } else {
            0
        }
    }

    /// Empty for the default, so that nodes without these settings share answers with those that leave them.
    pub fn fingerprint(self) -> Vec<u8> {
        if self == Self::default() {
            Vec::new()
        } else {
            [self.min, self.max].map(u32::to_be_bytes).concat()
        }
    }
}

#[test]
fn only_what_may_be_cached_and_is_not_signed_is_lengthened() {
    use super::{Answer, Content, Key, Name, Record};

    let name: Name = "www.example".parse().unwrap();
    let record = |rtype: &Type| {
        // For an SOA and a signature, that makes the root's name and a few numbers.
        let data = if *rtype == Type::A { vec![0; 4] } else { vec![0; 22] };
        Record::new(name.clone(), *rtype, 5, data)
    };
    for (rcode, answers, authorities, ttl, expected) in [
        (Rcode::NOERROR, &[Type::A][..], &[][..], 0, 7_000),
        (Rcode::NOERROR, &[Type::A], &[], 7_500, 7_500),
        (Rcode::NOERROR, &[Type::A], &[], 9_000, 8_000),
        (Rcode::NOERROR, &[Type::A, Type::RRSIG], &[], 5, 5),
        (Rcode::NOERROR, &[Type::A, Type::RRSIG], &[], 9_000, 8_000),
        (Rcode::NXDOMAIN, &[], &[Type::SOA], 5, 3_600),
        (Rcode::NXDOMAIN, &[], &[], 0, 0),
        (Rcode::NOERROR, &[], &[], 0, 0),
    ] {
        let authorities = authorities.iter().map(record).collect();
        let content =
            Content { authorities, ..Content::new(rcode, answers.iter().map(record).collect()) };
        let answer = Answer::new(&Key::new(&name, Type::A, false), &content).unwrap();
        let bounded = TtlBounds { min: 7_000, max: 8_000 }.apply(Fetched::new(answer, ttl));
        assert_eq!(bounded.ttl, expected, "{answers:?}, {ttl}");
    }
}
