//! An upstream that is slow, broken or gone.

use std::collections::BTreeSet;
use std::io::Write;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::spawn;

use crate::support::*;

#[apply(e2e_test!)]
fn the_next_upstream_answers_for_one_that_is_silent_failing_refusing_or_closed() {
    let good = Upstream::start();
    for fault in [None, Some(ResponseCode::ServFail), Some(ResponseCode::Refused)] {
        let bad = Upstream::start();
        let names = numbered(20);
        bad.fail(fault);
        let node = Node::new(bad.addr)
            .with("--upstream", free_addr())
            .with("--upstream", good.addr)
            .started();
        spray(&[node], &names);
        let asked = names.iter().filter(|name| bad.count(name) > 0).count();
        assert!(
            (1..10).contains(&asked),
            "a failing upstream goes last; it was asked {asked} times"
        );
    }
}

#[apply(e2e_test!)]
fn each_fetch_has_a_port_and_an_id_of_its_own() {
    let (node, upstream) = lone();
    spray(&[node], &numbered(100));
    let seen = upstream.seen();
    for numbers in [
        seen.iter().map(|seen| seen.from.port()).collect::<Vec<_>>(),
        seen.iter().map(|seen| seen.query.id).collect(),
    ] {
        let steps: BTreeSet<_> =
            numbers.windows(2).map(|pair| pair[1].wrapping_sub(pair[0])).collect();
        assert!(steps.len() > 80, "{numbers:?}");
    }
}

#[apply(e2e_test!)]
fn a_response_with_another_id_or_question_is_ignored() {
    let (node, upstream) = lone();
    let forgeries: [fn(&mut Message); 2] = [
        |reply| reply.metadata.id ^= 1,
        |reply| _ = reply.queries[0].set_name(name("other.example.")),
    ];
    for (qname, forge) in numbered(2).into_iter().zip(forgeries) {
        let first = AtomicBool::new(true);
        let owner = qname.clone();
        upstream.script(&qname, move |_, reply| {
            let forged = first.swap(false, Ordering::Relaxed);
            reply.answers.push(a(&owner, 60, if forged { "192.0.2.66" } else { "192.0.2.1" }));
            if forged {
                forge(reply);
            }
            true
        });
        assert_eq!(node.addresses(&qname), ["192.0.2.1"]);
    }
}

#[apply(e2e_test!)]
fn concurrent_misses_share_one_fetch() {
    let (node, upstream) = lone();
    upstream.script(HOST, |_, _| false);
    let socket = udp_socket(node.dns);
    for _ in 0..20 {
        socket.send(&query(HOST, RecordType::A).to_vec().unwrap()).unwrap();
    }
    wait_until("all of them wait", || node.status()["waiting_clients"] == 20);
    upstream.set(HOST, vec![a(HOST, 60, "192.0.2.1")]);
    for _ in 0..20 {
        socket.recv(&mut [0; 512]).unwrap();
    }
    assert_eq!(node.status()["totals"]["fetches"], 1);
}

#[apply(e2e_test!)]
fn a_silent_upstream_gives_servfail_and_the_failure_is_cached() {
    let (node, upstream) = lone();
    upstream.fail(None);
    for why in [22, 13] {
        let reply = node.ask(HOST, RecordType::A);
        assert_eq!(
            (reply.response_code, extended_error(&reply)),
            (ResponseCode::ServFail, Some(why))
        );
    }
    assert!(upstream.count(HOST) <= 3);
}

#[apply(e2e_test!)]
fn an_expired_answer_is_served_while_the_upstream_fails_and_replaced_when_it_recovers() {
    for fault in [None, Some(ResponseCode::ServFail)] {
        let (node, upstream) = lone();
        upstream.set(HOST, vec![a(HOST, 1, "192.0.2.1")]);
        node.ask(HOST, RecordType::A);
        upstream.fail(fault);
        wait_until("the answer has expired", || !node.holds(HOST));
        for _ in 0..3 {
            let reply = node.ask(HOST, RecordType::A);
            assert_eq!(
                (values(&reply), reply.answers[0].ttl, extended_error(&reply)),
                (vec!["192.0.2.1".into()], 30, Some(3))
            );
        }
        upstream.set(HOST, vec![a(HOST, 60, "192.0.2.2")]);
        wait_until("the fresh answer is served", || node.addresses(HOST) == ["192.0.2.2"]);
    }
}

#[apply(e2e_test!)]
fn an_upstream_without_edns_is_asked_again_without_it() {
    let (node, upstream) = lone();
    upstream.script(HOST, |query, reply| {
        match query.edns {
            Some(_) => *reply = Message::error_msg(query.id, OpCode::Query, ResponseCode::FormErr),
            None => reply.answers.push(a(HOST, 60, "192.0.2.1")),
        }
        true
    });
    assert_eq!(node.addresses(HOST), ["192.0.2.1"]);
}

#[apply(e2e_test!)]
fn a_tcp_upstream_is_asked_over_one_connection() {
    let upstream = Upstream::start();
    spray(&[Node::new(format!("tcp://{}", upstream.addr)).started()], &numbered(50));
    let connections: BTreeSet<_> =
        upstream.seen().iter().map(|seen| (seen.tcp, seen.from)).collect();
    assert!(connections.len() == 1 && connections.first().unwrap().0);
}

#[apply(e2e_test!)]
fn a_forwarding_loop_ends_and_is_explained() {
    let back = free_addr();
    let far = Node::new(back).started();
    let near = Node::new(far.dns).with("--listen", back).started();
    assert_eq!(near.ask(HOST, RecordType::A).response_code, ResponseCode::ServFail);
    // Whichever finds it first opens the loop, and so hides it from the other.
    let explains = |node: &Node| {
        node.log().contains("forwarding loop: upstream")
            && node.status()["upstreams"][0]["healthy"] == false
    };
    wait_until("a log explains it", || explains(&near) || explains(&far));
}

#[apply(e2e_test!)]
fn a_name_that_fails_does_not_make_its_upstream_count_as_down() {
    let (node, upstream) = lone();
    upstream.script(HOST, |_, reply| {
        reply.metadata.response_code = ResponseCode::Refused;
        true
    });
    for rtype in [RecordType::A, RecordType::AAAA, RecordType::HTTPS] {
        assert_eq!(node.ask(HOST, rtype).response_code, ResponseCode::ServFail);
    }
    wait_until("it has been probed", || upstream.seen().len() == 4);
    assert_eq!(node.addresses("n.example."), [address_of("n.example.")]);
    assert!(node.status()["upstreams"][0]["healthy"] == true && !node.log().contains("WARN"));
}

#[apply(e2e_test!)]
fn over_tcp_neither_unanswered_names_nor_odd_records_get_in_the_way() {
    let upstream = Upstream::start();
    upstream.fail(None);
    let empty = RData::Unknown { code: RecordType::Unknown(65_280), rdata: rdata::NULL::new() };
    upstream.set(HOST, vec![Record::from_rdata(name(HOST), 60, empty)]);
    let node = Node::new(format!("tcp://{}", upstream.addr)).started();
    let flood = udp_socket(node.dns);
    let socket = udp_socket(node.dns);
    let mut reply = [0; 512];
    for names in numbered(400).chunks(100) {
        names.iter().for_each(|name| _ = flood.send(&query(name, RecordType::A).to_vec().unwrap()));
        wait_until("they have gone upstream", || upstream.count(&names[99]) > 0);
    }
    socket.send(&query(HOST, RecordType::Unknown(65_280)).to_vec().unwrap()).unwrap();
    socket.recv(&mut reply).unwrap();
    assert_eq!((reply[3] & 0xf, reply[7]), (0, 1), "NOERROR, and one answer");
}

/// Makes a response of the bytes of a query with EDNS, and of the right response without it.
type Mangle = fn(&[u8], &[u8]) -> Vec<u8>;

/// An upstream that knows no EDNS. It listens on UDP or on TCP, but not on both.
fn confused_upstream(mangle: Mangle, is_tcp: bool) -> SocketAddr {
    let respond = move |query: Message| {
        let mut reply = query.clone();
        (reply.metadata.message_type, reply.edns) = (MessageType::Response, None);
        reply.answers.push(a(&query.queries[0].name().to_ascii(), 60, "192.0.2.1"));
        let right = reply.to_vec().unwrap();
        if query.edns.is_some() { mangle(&query.to_vec().unwrap(), &right) } else { right }
    };
    let addr = free_addr();
    if is_tcp {
        let listener = TcpListener::bind(addr).unwrap();
        let serve = move |mut stream| {
            while let Ok(response) = read_framed(&mut stream).map(respond) {
                let framed = [&(response.len() as u16).to_be_bytes()[..], &response].concat();
                _ = Write::write_all(&mut stream, &framed);
            }
        };
        spawn(move || listener.incoming().flatten().for_each(|it| _ = spawn(move || serve(it))));
    } else {
        let socket = UdpSocket::bind(addr).unwrap();
        spawn(move || {
            let mut buffer = [0; 512];
            while let Ok((len, from)) = socket.recv_from(&mut buffer) {
                if let Ok(query) = Message::from_vec(&buffer[..len]) {
                    _ = socket.send_to(&respond(query), from);
                }
            }
        });
    }
    addr
}

#[apply(e2e_test!)]
fn an_upstream_that_edns_confuses_is_understood_or_asked_without_it() {
    const OPT_LEN: usize = 11;
    let mangles: [Mangle; 4] = [
        |query, right| [&right[..11], &[1], &right[12..], &query[query.len() - 11..][..5]].concat(),
        |_, right| [&right[..11], &[1], &right[12..]].concat(),
        |query, _| [&query[..2], &[0x81, 1], &query[4..12]].concat(),
        |query, right| [&right[..11], &query[11..], &right[query.len() - OPT_LEN..]].concat(),
    ];
    for (number, mangle) in mangles.into_iter().enumerate() {
        for scheme in ["", "tcp://"] {
            let upstream = confused_upstream(mangle, !scheme.is_empty());
            let node = Node::new(format!("{scheme}{upstream}")).started();
            assert_eq!(node.addresses(HOST), ["192.0.2.1"], "{number} {scheme}");
        }
    }
}

#[apply(e2e_test!)]
fn ttls_are_bounded_and_a_reload_applies_other_bounds_to_cached_names_too() {
    let upstream = Upstream::start();
    upstream.set("brief.example.", vec![a("brief.example.", 0, "192.0.2.1")]);
    let node = Node::new(upstream.addr.to_string().replace(':', "#"));
    let file = node.write("beehive.toml", "min-ttl = 100\nmax-ttl = \"10m\"");
    let node = node.with("--config", file.display()).started();
    let ttl = |name| node.ask(name, RecordType::A).answers[0].ttl;
    for _ in 0..2 {
        assert!((50..=100).contains(&ttl("brief.example.")) && (500..=600).contains(&ttl(HOST)));
    }
    assert_eq!(upstream.count("brief.example."), 1);

    node.write("beehive.toml", "max-ttl = 60");
    node.must(&["reload"]);
    assert!(ttl("brief.example.") == 0 && ttl(HOST) <= 60);
    node.write("beehive.toml", "min-ttl = 61\nmax-ttl = 60");
    assert!(complaint(node.run(&["reload"])).contains("must not be above"));
}

#[apply(e2e_test!)]
fn dotless_names_are_denied_unless_they_are_own_or_forwarded_or_a_domains() {
    let (public, router) = (Upstream::start(), Upstream::start());
    let node = Node::new(public.addr).with("--forward", format!("box={}", router.addr));
    let node = node.with_switch("--deny-dotless").started();
    node.must(&["record", "set", "nas", "A", "192.0.2.7"]);
    for rtype in [RecordType::A, RecordType::AAAA, RecordType::HTTPS] {
        assert_eq!(node.ask("printer.", rtype).response_code, ResponseCode::NXDomain);
    }
    assert_eq!(public.count("printer."), 0);
    assert_eq!(node.addresses("nas."), ["192.0.2.7"]);
    for name in ["box.", "printer.example."] {
        assert_eq!(node.addresses(name), [address_of(name)]);
    }
    node.ask("org.", RecordType::DS);
    assert_eq!([public.count("org."), router.count("box.")], [1, 1]);
}
