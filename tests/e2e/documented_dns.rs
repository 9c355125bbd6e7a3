//! The plainest case of each claim in `docs/dns.md` that no other test holds.

use std::collections::{BTreeMap, BTreeSet};
use std::net::TcpListener;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

use RecordType::{A, AAAA, ANY, DS, MX, PTR, SVCB, TXT};
use ResponseCode::{FormErr, NXDomain, NoError, NotImp, Refused, ServFail};
use hickory_proto::rr::DNSClass;

use crate::own::{WEB, with_zone, zone};
use crate::support::*;

fn outcome(reply: &Message) -> (ResponseCode, Option<u16>) {
    (reply.response_code, extended_error(reply))
}

pub fn without_rd(node: &Node, qname: &str, rtype: RecordType) -> Message {
    let mut asked = query(qname, rtype);
    asked.metadata.recursion_desired = false;
    over_udp(node.dns, &asked)
}

#[apply(e2e_test!)]
fn each_address_is_first_in_about_the_same_share_of_replies() {
    let upstream = Upstream::start();
    upstream.set(HOST, (1..=3).map(|last| a(HOST, 300, &format!("192.0.2.{last}"))).collect());
    let file = zone(1, "$GENERATE 1-3 web A 192.0.2.$");
    let node = with_zone(Node::new(upstream.addr), file).started();
    for qname in [HOST, WEB] {
        for send in [over_udp, over_tcp] {
            let mut firsts = BTreeMap::<_, u32>::new();
            for _ in 0..300 {
                let reply = send(node.dns, &query(qname, A));
                *firsts.entry(reply.answers[0].data.to_string()).or_default() += 1;
            }
            // A fair draw misses these bounds less than once in a hundred million times.
            let fair = firsts.values().all(|count| (50..=155).contains(count));
            assert!(firsts.len() == 3 && fair, "{qname} {firsts:?}");
        }
    }
}

#[apply(e2e_test!)]
fn the_authority_and_additional_records_of_a_positive_answer_are_dropped() {
    let (node, upstream) = lone();
    upstream.script(HOST, |_, reply| {
        let exchange = RData::MX(rdata::MX::new(10, name("mail.example.")));
        let server = RData::NS(rdata::NS(name("ns.example.")));
        reply.answers.push(Record::from_rdata(name(HOST), 300, exchange));
        reply.authorities.push(Record::from_rdata(name("example."), 300, server));
        reply.additionals.push(a("mail.example.", 300, "192.0.2.25"));
        true
    });
    let reply = node.ask(HOST, MX);
    assert_eq!([reply.answers.len(), reply.authorities.len(), reply.additionals.len()], [1, 0, 0]);
}

#[apply(e2e_test!)]
fn a_ttl_of_zero_and_a_denial_without_an_soa_are_passed_on_but_not_cached() {
    let (node, upstream) = lone();
    let gone = "gone.example.";
    upstream.set(HOST, vec![a(HOST, 0, "192.0.2.1")]);
    upstream.script(gone, |_, reply| {
        reply.metadata.response_code = NXDomain;
        true
    });
    for _ in 0..3 {
        assert_eq!(node.ask(HOST, A).answers[0].ttl, 0);
        assert_eq!(node.ask(gone, A).response_code, NXDomain);
    }
    assert!(upstream.count(HOST) >= 3 && upstream.count(gone) >= 3);
}

#[apply(e2e_test!)]
fn the_ad_of_the_upstream_goes_to_a_client_that_sets_ad_or_do() {
    let (node, upstream) = lone();
    upstream.script(HOST, |_, reply| {
        reply.metadata.authentic_data = true;
        reply.answers.push(a(HOST, 300, "192.0.2.1"));
        true
    });
    for (ad, dnssec_ok) in [(false, false), (true, false), (false, true)] {
        let has_ad = |qname| {
            let mut asked = query(qname, A);
            asked.metadata.authentic_data = ad;
            asked.edns.as_mut().unwrap().set_dnssec_ok(dnssec_ok);
            over_udp(node.dns, &asked).authentic_data
        };
        assert_eq!([HOST, "unsigned.example."].map(has_ad), [ad || dnssec_ok, false]);
    }
}

#[apply(e2e_test!)]
fn a_client_that_offers_more_room_still_gets_at_most_1232_bytes_over_udp() {
    let (node, upstream) = lone();
    upstream.set(HOST, (0..7).map(|number| txt(HOST, format!("{number:0200}"))).collect());
    let mut asked = query(HOST, TXT);
    asked.edns.as_mut().unwrap().set_max_payload(4_096);
    let reply = over_udp(node.dns, &asked);
    assert!(reply.truncation && reply.answers.is_empty());
}

#[apply(e2e_test!)]
fn a_chain_that_starts_at_an_own_name_has_aa() {
    let (node, _upstream) = lone();
    stdout(node.run(&["record", "set", "alias.lan", "CNAME", HOST]));
    for _miss_then_hit in 0..2 {
        let reply = node.ask("alias.lan.", A);
        assert_eq!((reply.authoritative, reply.answers.len()), (true, 2));
    }
}

#[apply(e2e_test!)]
fn a_chain_may_change_source_16_times_and_no_more() {
    let upstream = Upstream::start();
    let inner = Upstream::start();
    let node = Node::new(upstream.addr).with("--forward", format!("inner={}", inner.addr));
    let node = node.started();
    let link = |number: usize| format!("n{number}.{}.", ["example", "inner"][number % 2]);
    for number in 1..=17 {
        let alias = cname(&link(number), &link(number - 1));
        [&upstream, &inner][number % 2].set(&link(number), vec![alias]);
    }
    assert_eq!(node.ask(&link(16), A).answers.len(), 17);
    assert_eq!(outcome(&node.ask(&link(17), A)), (ServFail, Some(0)));
}

#[apply(e2e_test!)]
fn built_in_names_are_answered_without_the_upstream() {
    let (node, upstream) = lone();
    assert_eq!(values(&node.ask("app.localhost.", AAAA)), ["::1"]);
    assert_eq!(node.ask("a.invalid.", A).response_code, NXDomain);
    for private in ["1.1.168.192.in-addr.arpa.", "1.0.64.100.in-addr.arpa."] {
        assert_eq!(node.ask(private, PTR).response_code, NXDomain);
    }
    assert!(upstream.seen().is_empty());
}

#[apply(e2e_test!)]
fn resolver_arpa_is_forwarded_only_by_a_rule_that_names_it() {
    for (suffix, forwarded) in [("arpa", false), ("resolver.arpa", true)] {
        let upstream = Upstream::start();
        let inner = Upstream::start();
        let node = Node::new(upstream.addr).with("--forward", format!("{suffix}={}", inner.addr));
        assert_eq!(node.started().ask("_dns.resolver.arpa.", SVCB).response_code, NoError);
        assert_eq!(inner.count("_dns.resolver.arpa.") > 0, forwarded, "{suffix}");
    }
}

#[apply(e2e_test!)]
fn the_ds_of_home_arpa_is_asked_even_of_an_upstream_that_is_not_private() {
    // A server that is known by a name does not count as private. This one is closed.
    let node = Node::new(format!("tls://localhost:{}", free_addr().port())).started();
    assert_eq!(node.ask("nas.home.arpa.", DS).response_code, NXDomain);
    assert_eq!(node.ask("home.arpa.", DS).response_code, ServFail);
}

#[apply(e2e_test!)]
fn hostname_bind_names_the_node_and_the_rest_outside_class_in_is_refused() {
    let upstream = Upstream::start();
    let node = Node::new(upstream.addr).with("--name", "ams-1").started();
    let ask = |qname, class| {
        let mut asked = query(qname, TXT);
        asked.queries[0].set_query_class(class);
        over_udp(node.dns, &asked)
    };
    assert_eq!(values(&ask("hostname.bind.", DNSClass::CH)), ["ams-1"]);
    for (qname, class) in [("version.bind.", DNSClass::CH), (HOST, DNSClass::HS)] {
        assert_eq!(outcome(&ask(qname, class)), (Refused, Some(21)));
    }
    assert!(upstream.seen().is_empty());
}

#[apply(e2e_test!)]
fn a_query_without_rd_is_refused_even_if_its_answer_is_cached() {
    let (node, _upstream) = lone();
    assert_eq!(node.addresses(HOST), [address_of(HOST)]);
    for rtype in [A, ANY] {
        assert_eq!(outcome(&without_rd(&node, HOST, rtype)), (Refused, Some(20)));
    }
}

#[apply(e2e_test!)]
fn a_meta_type_is_not_implemented_and_a_query_needs_exactly_one_question() {
    let (node, upstream) = lone();
    let mailb = RecordType::Unknown(253);
    assert_eq!(outcome(&node.ask(HOST, mailb)), (NotImp, Some(21)));
    for questions in [0, 2] {
        let mut asked = query(HOST, A);
        asked.queries = vec![asked.queries[0].clone(); questions];
        assert_eq!(over_udp(node.dns, &asked).response_code, FormErr);
    }
    assert!(upstream.seen().is_empty());
}

#[apply(e2e_test!)]
fn the_upstream_that_is_listed_first_is_asked_first() {
    let upstreams = [Upstream::start(), Upstream::start()];
    for (first, qname) in numbered(2).iter().enumerate() {
        let node = Node::new(upstreams[first].addr).with("--upstream", upstreams[1 - first].addr);
        node.started().ask(qname, A);
        assert!(upstreams[first].count(qname) > 0);
    }
}

#[apply(e2e_test!)]
fn a_slow_upstream_gives_way_to_a_quick_one_that_is_listed_after_it() {
    let slow = Upstream::start();
    let quick = Upstream::start();
    let names = numbered(40);
    for qname in &names {
        let record = a(qname, 300, "192.0.2.1");
        slow.script(qname, move |_, reply| {
            sleep(Duration::from_millis(220));
            reply.answers.push(record.clone());
            true
        });
    }
    let node = Node::new(slow.addr).with("--upstream", quick.addr).started();
    let passes_over =
        |qname: &String| node.addresses(qname) == [address_of(qname)] && slow.count(qname) == 0;
    assert!(names.iter().any(passes_over));
}

#[apply(e2e_test!)]
fn a_fetch_survives_the_loss_of_two_datagrams() {
    let (node, upstream) = lone();
    let sendings = AtomicUsize::new(0);
    upstream.script(HOST, move |_, reply| {
        reply.answers.push(a(HOST, 300, "192.0.2.1"));
        sendings.fetch_add(1, SeqCst) == 2
    });
    node.ask(HOST, A);
    wait_until("the answer is cached", || node.holds(HOST));
}

#[apply(e2e_test!)]
fn a_failure_is_cached_for_two_seconds_and_for_four_when_it_repeats() {
    let (node, upstream) = lone();
    let times = Arc::new(Mutex::new(Vec::new()));
    let noted = Arc::clone(&times);
    upstream.script(HOST, move |query, reply| {
        noted.lock().unwrap().push((query.id, Instant::now()));
        reply.metadata.response_code = ServFail;
        true
    });
    assert_eq!(outcome(&node.ask(HOST, A)), (ServFail, Some(22)));
    wait_until("it has been fetched three times", || {
        assert_eq!(node.ask(HOST, A).response_code, ServFail);
        let mut times = times.lock().unwrap();
        // A datagram that is sent again keeps its id, and is no new fetch.
        times.dedup_by_key(|(id, _)| *id);
        times.len() >= 3
    });
    let times = times.lock().unwrap();
    let gaps = [1, 2].map(|next| (times[next].1 - times[next - 1].1).as_secs_f64());
    assert!(gaps[0] > 1.9 && gaps[1] > 3.9, "{gaps:?}");
}

#[apply(e2e_test!)]
fn an_upstream_that_fails_its_probe_too_is_reported_as_down() {
    let (node, upstream) = lone();
    upstream.fail(Some(Refused));
    numbered(3).iter().for_each(|qname| _ = node.ask(qname, A));
    wait_until("it is down", || node.status()["upstreams"][0]["healthy"] == false);
    let is_probe =
        |seen: &Seen| seen.query.queries[0].name().base_name() == name("beehive-loop-probe.");
    assert!(upstream.seen().iter().any(is_probe));
}

#[apply(e2e_test!)]
fn an_upstream_that_cannot_be_reached_gives_extended_error_23() {
    let node = Node::new(free_addr()).started();
    assert_eq!(outcome(&node.ask(HOST, A)), (ServFail, Some(23)));
}

#[apply(e2e_test!)]
fn the_extended_error_of_an_upstream_is_passed_on_without_its_text() {
    let (node, upstream) = lone();
    upstream.script(HOST, |_, reply| {
        reply.metadata.response_code = ServFail;
        let error = EdnsOption::Unknown(15, b"\0\x07verbatim".into());
        reply.edns.as_mut().unwrap().options_mut().insert(error);
        true
    });
    let reply = node.ask(HOST, A);
    assert_eq!(outcome(&reply), (ServFail, Some(7)));
    assert!(!String::from_utf8_lossy(&reply.to_vec().unwrap()).contains("verbatim"));
}

#[apply(e2e_test!)]
fn a_query_fails_once_three_connections_have_closed_without_an_answer() {
    let addr = free_addr();
    let closed = Arc::new(AtomicUsize::new(0));
    let listener = TcpListener::bind(addr).unwrap();
    let counted = Arc::clone(&closed);
    spawn(move || {
        for mut stream in listener.incoming().flatten() {
            if read_framed(&mut stream).is_ok_and(|asked| *asked.queries[0].name() == name(HOST)) {
                counted.fetch_add(1, SeqCst);
            }
        }
    });
    let node = Node::new(format!("tcp://{addr}")).started();
    assert_eq!(node.ask(HOST, A).response_code, ServFail);
    // On a busy machine, a connection that seems silent adds one of at most two further copies.
    assert!((3..=5).contains(&closed.load(SeqCst)), "{closed:?}");
}

#[apply(e2e_test!)]
fn a_query_that_two_connections_leave_unanswered_is_answered_on_a_third() {
    let upstream = Upstream::start();
    let sendings = AtomicUsize::new(0);
    upstream.script(HOST, move |_, reply| {
        reply.answers.push(a(HOST, 300, "192.0.2.1"));
        sendings.fetch_add(1, SeqCst) == 2
    });
    let node = Node::new(format!("tcp://{}", upstream.addr)).started();
    node.ask(HOST, A);
    wait_until("the answer is cached", || node.holds(HOST));
    let asked =
        upstream.seen().into_iter().filter(|seen| *seen.query.queries[0].name() == name(HOST));
    assert_eq!(asked.map(|seen| seen.from).collect::<BTreeSet<_>>().len(), 3);
}

#[apply(e2e_test!)]
fn a_client_over_its_rate_gets_extended_error_18() {
    let upstream = Upstream::start();
    let node = Node::new(upstream.addr).with("--client-rate", 1).started();
    let mut last = (NoError, None);
    wait_until("it is refused", || {
        last = outcome(&over_tcp(node.dns, &query("localhost.", A)));
        last.0 == Refused
    });
    assert_eq!(last.1, Some(18));
}
