use super::*;

fn plain_reply(fetched: &Fetched) -> Message {
    serve(fetched, &query(HOST, fetched.answer.key().rtype(), None))
}

#[test]
fn a_chain_comes_out_in_order_without_unrelated_records() {
    let shuffled = vec![
        a("c.example.", 60, 1),
        a("bank.example.", 5, 66),
        cname("b.example.", 300, "c.example."),
        raw("c.example.", Type::TXT, b"\x01x"),
        cname("WWW.example.", 900, "b.example."),
    ];
    let fetched = fetched(Type::A, shuffled);
    assert_eq!(
        outline(&plain_reply(&fetched).answers),
        ["www.example. CNAME", "b.example. CNAME", "c.example. A"]
    );
    assert_eq!(fetched.ttl, 60);
}

#[test]
fn a_dname_comes_before_the_alias_that_it_implies() {
    let dname = raw("example.", Type::DNAME, b"\x03net\0");
    let fetched =
        fetched(Type::A, vec![a("www.net.", 60, 1), cname(HOST, 0, "forged.example."), dname]);
    let reply = plain_reply(&fetched);
    assert_eq!(outline(&reply.answers), ["example. DNAME", "www.example. CNAME", "www.net. A"]);
    assert_eq!((reply.answers[1].data.to_string(), fetched.ttl), ("www.net.".into(), 60));
}

#[test]
fn a_query_for_the_alias_itself_is_not_followed() {
    let fetched = fetched(
        Type::CNAME,
        vec![cname(HOST, 60, "b.example."), cname("b.example.", 60, "c.example.")],
    );
    assert_eq!(outline(&plain_reply(&fetched).answers), ["www.example. CNAME"]);
}

#[test]
fn a_denial_keeps_its_rcode_and_chain_and_lives_as_long_as_its_soa_says() {
    let key = key(HOST, Type::A);
    let deny = |authorities| {
        let chain = vec![cname(HOST, 9_000, "gone.test.")];
        clean(&key, &response(&key, ResponseCode::NXDomain, chain, authorities)).unwrap()
    };
    let fetched = deny(vec![soa("other.", 5, 5), soa("test.", 900, 60)]);
    let reply = plain_reply(&fetched);
    assert_eq!((reply.response_code, fetched.ttl), (ResponseCode::NXDomain, 60));
    assert_eq!(
        [outline(&reply.answers), outline(&reply.authorities)],
        [["www.example. CNAME"], ["test. SOA"]]
    );

    assert_eq!(deny(vec![soa("test.", 30, 60)]).ttl, 30);
    assert_eq!(deny(vec![soa("test.", 99_999, 99_999)]).ttl, 3_600);
    assert_eq!(deny(Vec::new()).ttl, 0);
    assert!(plain_reply(&deny(vec![soa("other.", 5, 5)])).authorities.is_empty());
}

#[test]
fn order_repeats_and_ttls_do_not_make_data_differ() {
    let first = fetched(Type::A, vec![a(HOST, 60, 1), a(HOST, 60, 2)]);
    let second =
        fetched(Type::A, vec![a(HOST, u32::MAX, 2), a(HOST, u32::MAX, 1), a(HOST, u32::MAX, 2)]);
    assert_eq!(first.answer, second.answer);
    assert_eq!(second.ttl, 86_400);
    assert_ne!(first.answer, fetched(Type::A, vec![a(HOST, 60, 1)]).answer);
}

#[test]
fn errors_referrals_and_alias_loops_yield_no_answer() {
    let key = key(HOST, Type::A);
    let fault = |rcode, answers, authorities| {
        clean(&key, &response(&key, rcode, answers, authorities)).unwrap_err()
    };
    assert_eq!(fault(ResponseCode::Refused, vec![], vec![]), Unusable::Rcode(Rcode::REFUSED, None));
    assert_eq!(fault(ResponseCode::BADVERS, vec![], vec![]), Unusable::Rcode(Rcode::BADVERS, None));
    assert_eq!(
        fault(ResponseCode::NoError, vec![], vec![raw("example.", Type::NS, b"\x02ns\0")]),
        Unusable::Referral
    );
    assert_eq!(
        fault(ResponseCode::NoError, vec![cname(HOST, 1, HOST)], vec![]),
        Unusable::AliasLoop
    );
    assert_eq!(
        fault(ResponseCode::NoError, vec![raw(HOST, Type::A, b"\x01")], vec![]),
        Unusable::Malformed
    );
}

#[test]
fn a_response_to_another_question_is_not_taken() {
    let message =
        response(&key(HOST, Type::A), ResponseCode::NoError, vec![], vec![]).to_vec().unwrap();
    assert!(Response::to(&key("WWW.EXAMPLE", Type::A), &message).is_some());
    assert!(Response::to(&key("wwx.example", Type::A), &message).is_none());
    assert!(Response::to(&key(HOST, Type::AAAA), &message).is_none());
    assert!(
        Response::to(&key(HOST, Type::A), &upstream_query(0, &key(HOST, Type::A), true)).is_none()
    );
}

#[test]
fn empty_record_data_passes_through_although_hickory_cannot_read_it() {
    let key = key(HOST, Type(65_280));
    let record = b"\xc0\x0c\xff\x00\x00\x01\x00\x00\x00\x3c\x00\x00";
    let mut message = [&upstream_query(0, &key, false)[..], record].concat();
    message[2] = 0x81;
    message[7] = 1;
    assert!(Message::from_vec(&message).is_err());

    let Fetched { answer, ttl, .. } = Response::to(&key, &message).unwrap().clean().unwrap();
    let reply = reply_bytes(&upstream_query(0, &key, false), Transport::Datagram, |reply| {
        reply.fresh(&answer, ttl)
    });
    assert!(reply.ends_with(record));
}

#[test]
fn names_that_an_upstream_compressed_inside_newer_types_are_expanded() {
    let srv = raw(HOST, Type::SRV, b"\0\x01\0\x02\0\x03\x03sip\xc0\x10");
    let reply = plain_reply(&fetched(Type::SRV, vec![srv]));
    assert_eq!(reply.answers[0].data.to_string(), "1 2 3 sip.example.");
}

#[test]
fn of_two_dnames_above_a_name_the_higher_applies_in_either_order() {
    let key = key("a.b.example.", Type::CNAME);
    let mut dnames = vec![
        raw("b.example.", Type::DNAME, b"\x03low\0"),
        raw("example.", Type::DNAME, b"\x04high\0"),
    ];
    for _ in 0..2 {
        let fetched =
            clean(&key, &response(&key, ResponseCode::NoError, dnames.clone(), Vec::new()))
                .unwrap();
        assert_eq!(fetched.answer.alias_targets(), ["a.b.high".parse().unwrap()]);
        dnames.reverse();
    }
}
