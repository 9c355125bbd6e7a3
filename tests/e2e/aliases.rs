//! Aliases that lead from one source of answers into another, and names that have an own address.

use RecordType::{A, AAAA, CNAME, HTTPS, MX, SOA, SVCB, TXT};
use ResponseCode::{NXDomain, NoError, Refused, ServFail};

use crate::own::{WEB, with_zone, zone};
use crate::support::*;

const WWW: &str = "www.example.";
const INNER: &str = "files.inner.example.";
const PUBLIC: &str = "198.51.100.9";

/// The data of the answer section in order, asked twice: as a miss, and from the cache.
#[track_caller]
fn chain(node: &Node, qname: &str, rtype: RecordType) -> Vec<String> {
    let [first, second] = [(); 2].map(|()| {
        let reply = node.ask(qname, rtype);
        assert_eq!(reply.response_code, NoError, "{reply}");
        reply.answers.iter().map(|record| record.data.to_string()).collect::<Vec<_>>()
    });
    assert_eq!(first, second);
    first
}

/// A node that forwards `inner.example`, its upstream, and the server for that suffix.
fn forwarding() -> (Node, Upstream, Upstream) {
    let upstream = Upstream::start();
    let inner = Upstream::start();
    let node = Node::new(upstream.addr).with("--forward", format!("inner.example={}", inner.addr));
    (node.started(), upstream, inner)
}

fn set(node: &Node, name: &str, rtype: &str, data: &str) {
    stdout(node.run(&["record", "set", name, rtype, data]));
}

#[apply(e2e_test!)]
fn a_bare_alias_is_followed_whatever_code_comes_with_it() {
    let (node, upstream, inner) = forwarding();
    for rcode in [NoError, NXDomain, ServFail, Refused] {
        let qname = format!("n{}.inner.example.", u16::from(rcode));
        let alias = cname(&qname, HOST);
        inner.script(&qname, move |_, reply| {
            reply.metadata.response_code = rcode;
            reply.metadata.authoritative = true;
            reply.answers.push(alias.clone());
            true
        });
        assert_eq!(chain(&node, &qname, A), [HOST.into(), address_of(HOST)], "{rcode}");
    }
    assert_eq!(inner.count("n0.inner.example."), 1, "the alias is cached");
    assert_eq!((upstream.count(HOST), inner.count(HOST)), (1, 0));
    assert_eq!(chain(&node, "n0.inner.example.", CNAME), [HOST]);

    upstream.set(WWW, vec![cname(WWW, HOST)]);
    assert_eq!(chain(&node, WWW, A), [HOST.into(), address_of(HOST)]);
    assert_eq!(node.ask(WWW, AAAA).authorities.len(), 1, "the target's denial ends the chain");
}

#[apply(e2e_test!)]
fn each_name_of_a_chain_goes_to_its_own_servers() {
    let (node, upstream, inner) = forwarding();
    upstream.set(WWW, vec![cname(WWW, "Files.Inner.Example."), a(INNER, 300, PUBLIC)]);
    inner.set(INNER, vec![cname(INNER, HOST), a(HOST, 300, "10.6.6.6")]);
    let expected = ["Files.Inner.Example.", HOST, &address_of(HOST)].map(str::to_lowercase);
    assert_eq!(
        chain(&node, WWW, A).iter().map(|data| data.to_lowercase()).collect::<Vec<_>>(),
        expected
    );

    upstream.script("denied.example.", |_, reply| {
        reply.metadata.response_code = NXDomain;
        reply.answers.push(cname("denied.example.", "only.inner.example."));
        reply.authorities.push(soa(300));
        true
    });
    assert_eq!(chain(&node, "denied.example.", A)[1], address_of("only.inner.example."));

    upstream
        .set("me.example.", vec![cname("me.example.", "localhost."), a("localhost.", 9, PUBLIC)]);
    assert_eq!(chain(&node, "me.example.", A), ["localhost.", "127.0.0.1"]);
}

#[apply(e2e_test!)]
fn a_cached_alias_follows_the_own_records_of_the_moment_on_every_node() {
    let (nodes, upstream) = ring(3);
    upstream.set(
        WWW,
        vec![cname(WWW, "edge.example."), cname("edge.example.", HOST), a(HOST, 300, PUBLIC)],
    );
    let ends = |expected: &[&str]| {
        nodes.iter().for_each(|node| assert_eq!(chain(node, WWW, A)[1..], *expected));
    };
    ends(&[HOST, PUBLIC]);
    set(&nodes[0], HOST, "A", "192.0.2.7");
    ends(&[HOST, "192.0.2.7"]);
    set(&nodes[1], "edge.example", "A", "192.0.2.8");
    ends(&["192.0.2.8"]);
    assert_eq!(chain(&nodes[2], WWW, AAAA), ["edge.example."]);
    assert!(!nodes[2].ask(WWW, A).authoritative, "the first name is not ours");
    for name in [HOST, "edge.example"] {
        stdout(nodes[2].run(&["record", "delete", name]));
    }
    ends(&[HOST, PUBLIC]);
    assert_eq!(upstream.count(WWW), 2, "once for each type");
}

#[apply(e2e_test!)]
fn an_alias_into_an_own_zone_gets_its_data_and_its_denials_and_loses_ad() {
    let upstream = Upstream::start();
    let node = with_zone(Node::new(upstream.addr), zone(1, "web A 192.0.2.1")).started();
    for (qname, target, rcode, records) in
        [(WWW, WEB, NoError, 2), (HOST, "no.corp.test.", NXDomain, 1)]
    {
        upstream.script(qname, move |_, reply| {
            reply.metadata.authentic_data = true;
            reply.answers = vec![cname(qname, target), a(target, 300, PUBLIC)];
            true
        });
        let mut asked = query(qname, A);
        asked.metadata.authentic_data = true;
        for reply in [over_udp(node.dns, &asked), over_tcp(node.dns, &asked)] {
            assert_eq!((reply.response_code, reply.answers.len()), (rcode, records));
            assert!(!reply.authentic_data && !values(&reply).contains(&PUBLIC.into()));
        }
    }
}

#[apply(e2e_test!)]
fn an_alias_into_an_unshared_suffix_is_resolved_by_each_node_and_one_out_of_it_stays_so() {
    let (nodes, upstream) = ring_of(2, |_, node| node.with("--unshared", "inner.example"));
    upstream.set(WWW, vec![cname(WWW, INNER), a(INNER, 300, PUBLIC)]);
    upstream.set(INNER, vec![cname(INNER, HOST), a(HOST, 300, "192.0.2.1")]);
    nodes.iter().for_each(|node| assert_eq!(chain(node, WWW, A), [INNER, HOST, "192.0.2.1"]));
    assert_eq!([WWW, INNER, HOST].map(|name| upstream.count(name)), [1, 2, 0]);
}

#[apply(e2e_test!)]
fn a_loop_through_several_sources_ends_and_so_does_an_endless_chain() {
    let (node, upstream, inner) = forwarding();
    upstream.set(WWW, vec![cname(WWW, INNER)]);
    inner.set(INNER, vec![cname(INNER, "db.lan.")]);
    set(&node, "db.lan", "CNAME", WWW);
    let names = numbered(40);
    names.windows(2).for_each(|pair| upstream.set(&pair[0], vec![cname(&pair[0], &pair[1])]));
    for qname in [WWW, INNER, "db.lan.", WWW, &names[0]] {
        let reply = node.ask(qname, A);
        assert_eq!((reply.response_code, extended_error(&reply)), (ServFail, Some(0)), "{qname}");
    }
    assert_eq!((upstream.count(WWW), upstream.count(&names[20])), (1, 0));
}

#[apply(e2e_test!)]
fn a_chain_is_stale_if_any_link_is_and_fails_if_its_end_does() {
    let (node, upstream, inner) = forwarding();
    let mut brief = cname(WWW, INNER);
    brief.ttl = 1;
    upstream.set(WWW, vec![brief]);
    assert_eq!(extended_error(&node.ask(WWW, A)), None);
    upstream.fail(Some(ServFail));
    wait_until("the alias has expired", || !node.holds(WWW));
    let reply = node.ask(WWW, A);
    assert_eq!(
        (reply.answers.len(), reply.answers[0].ttl, extended_error(&reply)),
        (2, 30, Some(3))
    );

    inner.set("out.inner.example.", vec![cname("out.inner.example.", HOST)]);
    let reply = node.ask("out.inner.example.", A);
    assert_eq!((reply.response_code, reply.answers.len()), (ServFail, 0));
}

#[apply(e2e_test!)]
fn a_name_with_an_own_address_exists_and_nothing_leads_past_it() {
    let (node, upstream) = lone();
    for qname in ["db.lan.", "a.dev.lan."] {
        upstream.script(qname, |_, reply| {
            reply.metadata.response_code = NXDomain;
            true
        });
    }
    upstream.set(WWW, vec![cname(WWW, "edge.example."), txt("edge.example.", "edge".into())]);
    let text = txt(HOST, "public".into());
    upstream.script(HOST, move |query, reply| {
        assert_eq!(query.queries[0].query_type(), TXT);
        reply.answers.push(text.clone());
        true
    });
    for name in ["db.lan", "*.dev.lan", WWW, HOST, "hidden.onion"] {
        set(&node, name, "A", "192.0.2.32");
    }
    for qname in ["db.lan.", "a.dev.lan.", WWW, "hidden.onion."] {
        assert_eq!(chain(&node, qname, A), ["192.0.2.32"]);
        for rtype in [AAAA, HTTPS, SVCB, CNAME, MX, TXT, SOA] {
            assert_eq!(chain(&node, qname, rtype), [""; 0], "{qname} {rtype}");
        }
    }
    assert_eq!([AAAA, HTTPS, SVCB].map(|rtype| chain(&node, HOST, rtype).len()), [0; 3]);
    assert_eq!(chain(&node, HOST, TXT), ["public"]);
    stdout(node.run(&["record", "delete", "db.lan"]));
    assert_eq!(node.ask("db.lan.", MX).response_code, NXDomain);
}

#[apply(e2e_test!)]
fn addresses_rotate_after_an_alias_whose_target_has_capitals() {
    let (node, upstream) = lone();
    let addresses = [a(HOST, 300, "192.0.2.1"), a(HOST, 300, "192.0.2.2")];
    upstream.set(WWW, [&[cname(WWW, &HOST.to_uppercase())], &addresses[..]].concat());
    set(&node, "up.lan", "CNAME", &HOST.to_uppercase());
    upstream.set(HOST, addresses.into());
    for qname in [WWW, "up.lan."] {
        for first in ["192.0.2.1", "192.0.2.2"] {
            let comes_first = || node.ask(qname, A).answers[1].data.to_string() == first;
            wait_until("each address comes first", comes_first);
        }
    }
}

#[apply(e2e_test!)]
fn a_forward_rule_outranks_a_wider_wildcard_and_no_closer_record() {
    let (node, _upstream, _inner) = forwarding();
    set(&node, "*.example", "A", "192.0.2.7");
    assert_eq!(
        [node.addresses(INNER), node.addresses(WWW)],
        [[address_of(INNER)], ["192.0.2.7".into()]]
    );
    set(&node, "*.inner.example", "A", "192.0.2.8");
    assert_eq!(node.addresses(INNER), ["192.0.2.8"]);
}
