//! What a stub or dig expects of any caching resolver.

use std::io::Write;
use std::net::{Shutdown, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::support::*;

#[apply(e2e_test!)]
fn udp_and_tcp_and_any_letter_case_share_one_fetch() {
    let (node, upstream) = lone();
    for qname in [HOST, "HoSt.ExAmPlE."] {
        for send in [over_udp, over_tcp] {
            let reply = send(node.dns, &query(qname, RecordType::A));
            assert_eq!(values(&reply), [address_of(HOST)]);
            assert_eq!(reply.queries[0].name().to_ascii(), qname);
        }
    }
    assert_eq!(upstream.count(HOST), 1);
    assert_eq!(node.log().lines().count(), 1, "the log is quiet when all is well");
}

#[apply(e2e_test!)]
fn wildcards_of_both_families_reply_from_the_address_that_was_asked() {
    let upstream = Upstream::start();
    let port = free_addr().port();
    let mut node = Node::new(upstream.addr).with("--listen", format!("0.0.0.0:{port}"));
    let mut asked = vec![if cfg!(target_os = "linux") { "127.0.0.5" } else { "127.0.0.1" }];
    if UdpSocket::bind("[::1]:0").is_ok() {
        node = node.with("--listen", format!("[::]:{port}"));
        asked.push("::1");
    }
    node.start();
    for (ip, name) in asked.into_iter().zip(numbered(2)) {
        // A miss and then a hit, which leave by different threads. The client is connected.
        for send in [over_udp, over_udp, over_tcp] {
            let reply =
                send(SocketAddr::new(ip.parse().unwrap(), port), &query(&name, RecordType::A));
            assert_eq!(values(&reply), [address_of(&name)]);
        }
    }
}

#[apply(e2e_test!)]
fn a_slow_query_does_not_hold_up_those_pipelined_behind_it() {
    let (node, upstream) = lone();
    let released = Arc::new(AtomicBool::new(false));
    let gate = Arc::clone(&released);
    upstream.script(HOST, move |_, _| gate.load(Ordering::Relaxed));
    let slow = query(HOST, RecordType::A);
    let quick = query("quick.example.", RecordType::A);
    let mut stream = connect(node.dns);
    for byte in [framed(&slow), framed(&quick)].concat() {
        stream.write_all(&[byte]).unwrap();
    }
    stream.shutdown(Shutdown::Write).unwrap();
    assert_eq!(read_framed(&mut stream).unwrap().id, quick.id);
    released.store(true, Ordering::Relaxed);
    assert_eq!(read_framed(&mut stream).unwrap().id, slow.id);
    assert!(read_framed(&mut stream).is_err(), "then the connection is closed");
}

#[apply(e2e_test!)]
fn a_long_pipeline_of_misses_is_answered_in_full() {
    let (node, _upstream) = lone();
    let names = numbered(1_000);
    let mut stream = connect(node.dns);
    stream
        .write_all(
            &names.iter().flat_map(|name| framed(&query(name, RecordType::A))).collect::<Vec<_>>(),
        )
        .unwrap();
    for _ in &names {
        let reply = read_framed(&mut stream).unwrap();
        assert_eq!(values(&reply), [address_of(&reply.queries[0].name().to_ascii())]);
    }
}

#[apply(e2e_test!)]
fn a_large_answer_is_fetched_over_tcp_truncated_on_udp_and_whole_on_tcp() {
    let (node, upstream) = lone();
    upstream.set(HOST, (0..40).map(|number| txt(HOST, format!("{number:0200}"))).collect());
    let cut = node.ask(HOST, RecordType::TXT);
    assert!(cut.truncation && cut.answers.is_empty());
    assert_eq!(over_tcp(node.dns, &query(HOST, RecordType::TXT)).answers.len(), 40);
    assert_eq!(upstream.seen().iter().map(|seen| seen.tcp).collect::<Vec<_>>(), [false, true]);
}

#[apply(e2e_test!)]
fn a_denial_behind_an_alias_is_cached_with_its_rcode() {
    let (node, upstream) = lone();
    upstream.script(HOST, |_, reply| {
        reply.answers = vec![cname(HOST, "gone.example.")];
        reply.authorities = vec![soa(60)];
        reply.metadata.response_code = ResponseCode::NXDomain;
        true
    });
    for _ in 0..2 {
        let reply = node.ask(HOST, RecordType::A);
        assert_eq!(
            (reply.response_code, values(&reply)),
            (ResponseCode::NXDomain, vec!["gone.example.".into()])
        );
        assert!(reply.authorities[0].ttl <= 60);
    }
    assert_eq!(upstream.count(HOST), 1);
}

#[apply(e2e_test!)]
fn a_ttl_counts_down_and_new_data_follows_expiry() {
    let (node, upstream) = lone();
    node.ask("long.example.", RecordType::A);
    upstream.set(HOST, vec![a(HOST, 1, "192.0.2.1")]);
    assert_eq!(node.addresses(HOST), ["192.0.2.1"]);
    upstream.set(HOST, vec![a(HOST, 1, "192.0.2.2")]);
    wait_until("the new address is served", || node.addresses(HOST) == ["192.0.2.2"]);
    assert!(node.ask("long.example.", RecordType::A).answers[0].ttl < 3_599);
}

#[apply(e2e_test!)]
fn no_option_passes_between_clients_and_upstreams() {
    let (node, upstream) = lone();
    upstream.script(HOST, |_, reply| {
        reply.answers.push(a(HOST, 60, "192.0.2.1"));
        reply.edns.as_mut().unwrap().options_mut().insert(EdnsOption::Unknown(65_001, vec![1]));
        true
    });
    let mut private = query(HOST, RecordType::A);
    private
        .edns
        .as_mut()
        .unwrap()
        .options_mut()
        .insert(EdnsOption::Subnet("203.0.113.0/24".parse().unwrap()));
    for reply in [over_udp(node.dns, &private), node.ask(HOST, RecordType::A)] {
        assert!(reply.edns.unwrap().options().as_ref().is_empty());
    }
    let sent = upstream.seen()[0].query.edns.clone().unwrap();
    assert!(sent.options().as_ref().is_empty() && sent.flags().dnssec_ok);
}

#[apply(e2e_test!)]
fn data_that_only_cd_could_get_is_kept_from_other_clients() {
    let (nodes, upstream) = ring(2);
    upstream.script(HOST, |query, reply| {
        if query.checking_disabled {
            reply.answers.push(a(HOST, 60, "192.0.2.66"));
        } else {
            reply.metadata.response_code = ResponseCode::ServFail;
            reply.edns.as_mut().unwrap().options_mut().insert(EdnsOption::Unknown(15, vec![0, 6]));
        }
        true
    });
    let mut unchecked = query(HOST, RecordType::A);
    unchecked.metadata.checking_disabled = true;
    for node in nodes.iter().chain(&nodes) {
        assert_eq!(values(&over_udp(node.dns, &unchecked)), ["192.0.2.66"]);
        let reply = node.ask(HOST, RecordType::A);
        assert_eq!(
            (reply.response_code, extended_error(&reply)),
            (ResponseCode::ServFail, Some(6))
        );
    }
}

#[apply(e2e_test!)]
fn some_questions_never_go_upstream() {
    let (node, upstream) = lone();
    assert_eq!(node.addresses("localhost."), ["127.0.0.1"]);
    assert_eq!(node.ask("hidden.onion.", RecordType::A).response_code, ResponseCode::NXDomain);
    assert_eq!(node.ask(HOST, RecordType::ANY).answers[0].record_type(), RecordType::HINFO);
    assert_eq!(node.ask(HOST, RecordType::AXFR).response_code, ResponseCode::Refused);
    let mut odd = query(HOST, RecordType::A);
    odd.metadata.recursion_desired = false;
    let reply = over_udp(node.dns, &odd);
    assert_eq!((reply.response_code, reply.recursion_desired), (ResponseCode::Refused, false));
    odd.metadata.op_code = OpCode::Status;
    assert_eq!(over_udp(node.dns, &odd).response_code, ResponseCode::NotImp);
    assert!(upstream.seen().is_empty());
}

#[apply(e2e_test!)]
fn addresses_take_turns_whatever_their_source_and_the_id_of_the_query() {
    let (node, upstream) = lone();
    upstream.set(HOST, (1..=3).map(|last| a(HOST, 300, &format!("192.0.2.{last}"))).collect());
    stdout(node.run(&["record", "set", "*.own.lan", "AAAA", "::1", "::2", "::3"]));
    stdout(node.run(&["record", "set", "alias.lan", "CNAME", HOST]));
    for (qname, rtype) in
        [(HOST, RecordType::A), ("a.own.lan.", RecordType::AAAA), ("alias.lan.", RecordType::A)]
    {
        let asked = query(qname, rtype);
        let mut firsts = std::collections::BTreeSet::new();
        wait_until("each address has come first", || {
            let reply = over_udp(node.dns, &asked);
            firsts.insert(reply.answers[reply.answers.len() - 3].data.to_string());
            firsts.len() == 3
        });
    }
}

#[apply(e2e_test!)]
fn a_client_outside_the_access_list_is_refused() {
    let upstream = Upstream::start();
    let node = Node::new(upstream.addr).with("--allow", "192.0.2.0/24,2001:db8::1").started();
    let reply = node.ask(HOST, RecordType::A);
    assert_eq!((reply.response_code, extended_error(&reply)), (ResponseCode::Refused, Some(18)));
    assert_eq!(
        over_tcp(node.dns, &query(HOST, RecordType::A)).response_code,
        ResponseCode::Refused
    );
    assert!(upstream.seen().is_empty());
}

#[apply(e2e_test!)]
fn the_cache_keeps_to_its_size_and_keeps_what_is_popular() {
    let upstream = Upstream::start();
    let node = Node::new(upstream.addr).with("--cache-size", "64KB").started();
    let names = numbered(2_000);
    let nodes = &[node];
    let popular = &names[..50];
    spray(nodes, &[popular, popular, &names, popular].concat());
    let status = nodes[0].status();
    assert!(
        status["cache_bytes"].as_u64().unwrap() <= 64 << 10 && status["totals"]["evictions"] != 0
    );
    assert_eq!(upstream.repeats(popular), 0);
}

#[apply(e2e_test!)]
fn noise_on_every_port_leaves_the_node_answering() {
    let (nodes, _upstream) = ring(1);
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let node = &nodes[0];
    let dns = udp_socket(node.dns);
    let cluster = udp_socket(node.cluster);
    for _ in 0..300 {
        let noise: Vec<u8> = (0..rng.random_range(0..1_400)).map(|_| rng.random()).collect();
        _ = (dns.send(&noise), cluster.send(&noise));
        _ = (connect(node.dns).write_all(&noise), connect(node.admin).write_all(&noise));
    }
    assert_eq!(node.addresses(HOST), [address_of(HOST)]);
    assert_eq!(node.get("/healthz", None).0, 200);
}
