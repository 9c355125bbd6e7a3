use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};

use super::*;

fn signed_denial() -> Fetched {
    let key = key(HOST, Type::A);
    let answers = vec![rrsig(HOST, Type::CNAME, "example."), cname(HOST, 60, "gone.example.")];
    let authorities = vec![
        soa("example.", 60, 60),
        rrsig("example.", Type::SOA, "example."),
        raw("f.example.", Type::NSEC, b"\x01h\x07example\0\0\x01\x40"),
        rrsig("f.example.", Type::NSEC, "example."),
        raw("f.other.", Type::NSEC, b"\x01h\x05other\0\0\x01\x40"),
        rrsig("f.other.", Type::NSEC, "other."),
    ];
    let mut message = response(&key, ResponseCode::NXDomain, answers, authorities);
    message.metadata.authentic_data = true;
    message.edns.as_mut().unwrap().options_mut().insert(EdnsOption::Unknown(10, vec![7; 16]));
    clean(&key, &message).unwrap()
}

fn fault(query: &[u8]) -> Option<Rcode> {
    Query::read(query).unwrap().question().err()
}

#[test]
fn one_stored_answer_follows_each_request() {
    let fetched = signed_denial();
    let plain = serve(&fetched, &query("wWw.ExAmPlE.", Type::A, None));
    assert_eq!(plain.queries[0].name().to_string(), "wWw.ExAmPlE.");
    assert_eq!((plain.answers.len(), plain.authorities.len()), (1, 1));
    assert!(
        plain.edns.is_none()
            && !plain.authentic_data
            && !plain.checking_disabled
            && !plain.authoritative
    );
    assert!(plain.recursion_desired && plain.recursion_available);

    let mut asks_ad = query(HOST, Type::A, Some(false));
    asks_ad.metadata.authentic_data = true;
    asks_ad.metadata.checking_disabled = true;
    asks_ad.edns.as_mut().unwrap().options_mut().insert(EdnsOption::Unknown(10, vec![1; 8]));
    let reply = serve(&fetched, &asks_ad);
    assert!(reply.authentic_data && reply.checking_disabled && reply.answers.len() == 1);
    assert!(
        reply
            .edns
            .is_some_and(|edns| edns.options().as_ref().is_empty() && !edns.flags().dnssec_ok)
    );

    let signed = serve(&fetched, &query(HOST, Type::A, Some(true)));
    assert_eq!(outline(&signed.answers), ["www.example. CNAME", "www.example. RRSIG"]);
    assert_eq!(
        outline(&signed.authorities),
        ["example. SOA", "example. RRSIG", "f.example. NSEC", "f.example. RRSIG"]
    );
    assert!(signed.authentic_data && signed.all_sections().all(|record| record.ttl == 60));
}

#[test]
fn a_stale_answer_has_a_short_ttl_and_says_why() {
    let query = query(HOST, Type::A, Some(true)).to_vec().unwrap();
    let bytes =
        reply_bytes(&query, Transport::Datagram, |reply| reply.stale(&signed_denial().answer));
    let reply = Message::from_vec(&bytes).unwrap();
    assert!(!reply.authentic_data && reply.all_sections().all(|record| record.ttl == 30));
    assert_eq!(
        reply.edns.unwrap().option(EdnsCode::Unknown(15)),
        Some(&EdnsOption::Unknown(15, vec![0, 19]))
    );
}

#[test]
fn truncation_is_all_or_nothing_at_each_limit() {
    for (dnssec_ok, fits) in [(None, 30), (Some(false), 74)] {
        for (count, expected) in [(fits, fits), (fits + 1, 0)] {
            let fetched = fetched(Type::A, (0..count).map(|last| a(HOST, 60, last)).collect());
            let reply = serve(&fetched, &query(HOST, Type::A, dnssec_ok));
            assert_eq!((reply.answers.len(), reply.truncation), (expected.into(), expected == 0));
            assert_eq!(reply.edns.is_some(), dnssec_ok.is_some());
        }
    }
}

#[test]
fn compression_goes_on_however_many_names_there_are() {
    let exchanges = (0..500)
        .map(|n| raw(HOST, Type::MX, format!("\0\x01\x03{n:03}\x04mail\x04test\0").as_bytes()));
    let fetched = fetched(Type::MX, exchanges.collect());
    let query = query(HOST, Type::MX, None).to_vec().unwrap();
    let bytes = reply_bytes(&query, Transport::Stream, |reply| reply.fresh(&fetched.answer, 1));
    assert_eq!(bytes.len(), query.len() + 500 * 20 + 9);
    assert_eq!(
        Message::from_vec(&bytes).unwrap().answers[499].data.to_string(),
        "1 499.mail.test."
    );
}

#[test]
fn the_first_address_varies_with_the_query_with_or_without_an_alias_before_it() {
    for owner in [HOST, "b.example."] {
        let alias = (owner != HOST).then(|| cname(HOST, 60, owner));
        let addresses = (1..=3).map(|last| a(owner, 60, last));
        let signature = rrsig(owner, Type::A, "example.");
        let fetched = fetched(Type::A, addresses.chain(alias).chain([signature]).collect());
        for dnssec_ok in [false, true] {
            let first = |id| {
                let mut query = query(HOST, Type::A, Some(dnssec_ok));
                query.metadata.id = id;
                serve(&fetched, &query).answers[usize::from(owner != HOST)].data.to_string()
            };
            assert_eq!([0, 1, 2].map(first), ["192.0.2.1", "192.0.2.2", "192.0.2.3"]);
        }
    }
}

#[test]
fn odd_queries_get_the_codes_of_rfc_8906() {
    let good = query(HOST, Type::A, Some(false)).to_vec().unwrap();
    let opt = good.len() - 11;
    let with = |at: usize, byte: u8, tail: &[u8]| {
        let mut query = [&good[..], tail].concat();
        query[at] = byte;
        query
    };
    assert_eq!(fault(&with(3, 0x40, b"")), None, "the Z bit is ignored");
    assert_eq!(fault(&with(opt + 8, 0x40, b"")), None, "so are unknown EDNS flags");
    assert_eq!(fault(&with(opt + 10, 4, b"\x00\x64\0\0")), None, "and unknown options");
    assert_eq!(fault(&with(opt + 6, 1, b"")), Some(Rcode::BADVERS));
    assert_eq!(fault(&with(2, 15 << 3, b"")), Some(Rcode::NOTIMP));
    assert_eq!(
        fault(&with(opt + 10, 4, b"\x00\x64\0\x09")),
        Some(Rcode::FORMERR),
        "an option overruns"
    );
    assert_eq!(fault(&with(11, 2, &good[opt..])), Some(Rcode::FORMERR), "two OPT records");
    assert_eq!(fault(&with(5, 2, b"")), Some(Rcode::FORMERR), "two questions");
    assert_eq!(fault(&with(12, 0xc0, b"")), Some(Rcode::FORMERR), "a pointer in the question");
    assert_eq!(fault(&[0; 12]), Some(Rcode::FORMERR));
    assert!(Query::read(&with(2, 0x80, b"")).is_none() && Query::read(&good[..11]).is_none());

    let bytes = reply_bytes(&with(opt + 6, 1, b""), Transport::Datagram, |reply| {
        reply.error(Rcode::BADVERS, None)
    });
    let reply = Message::from_vec(&bytes).unwrap();
    assert_eq!((u16::from(reply.response_code), reply.edns.unwrap().version()), (16, 0));
}

#[test]
fn private_reverse_zones_stay_local_unless_they_are_forwarded() {
    let scopes = Scopes::new(
        &["1.168.192.in-addr.arpa".parse().unwrap()],
        &[".".parse().unwrap()],
        Some(b"anchors"),
    );
    let rcode = |name: &str| {
        let mut key = key(name, Type::PTR).to_buf();
        key.set_scope(scopes.of(key.name_wire(), Type::PTR));
        special_use(&key, &scopes).map(|own| own.answer.rcode())
    };
    for local in [
        "4.3.2.10.in-addr.arpa",
        "1.0.31.172.in-addr.arpa",
        "1.2.168.192.in-addr.arpa",
        "1.d.f.ip6.arpa",
    ] {
        assert_eq!(rcode(local), Some(Rcode::NXDOMAIN), "{local}");
    }
    for exists in
        ["10.in-addr.arpa", "1.0.0.127.in-addr.arpa", &format!("1{}.ip6.arpa", ".0".repeat(31))]
    {
        assert_eq!(rcode(exists), Some(Rcode::NOERROR), "{exists}");
    }
    for upstream in ["1.0.32.172.in-addr.arpa", "1.1.168.192.in-addr.arpa", "in-addr.arpa"] {
        assert_eq!(rcode(upstream), None, "{upstream}");
    }
}

#[test]
fn special_names_are_answered_here_and_their_lookalikes_are_not() {
    let answer = |name, rtype| {
        special_use(&key(name, rtype).to_buf(), &Scopes::default())
            .map(|own| serve(&own, &query(name, rtype, None)))
    };
    assert_eq!(answer("app.LocalHost.", Type::AAAA).unwrap().answers[0].data.to_string(), "::1");
    assert_eq!(outline(&answer("localhost.", Type::MX).unwrap().authorities), ["localhost. SOA"]);
    for name in ["invalid.", "x.y.onion."] {
        assert_eq!(answer(name, Type::A).unwrap().response_code, ResponseCode::NXDomain);
    }
    assert!(
        answer("localhost.example.", Type::A).is_none() && answer("red-onion.", Type::A).is_none()
    );
    assert!(special_use(&key("x\\005onion.", Type::A).to_buf(), &Scopes::default()).is_none());
}
