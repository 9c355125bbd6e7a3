//! Validation, and forgeries that an honest server would never send. `scripts/checks/dnssec-test` has the
//! honest cases, signed by BIND's tools.

use RecordType::{A, DNAME, DS, NS, SOA};
use ResponseCode::{NXDomain, NoError, ServFail};

use crate::support::*;

pub fn validating(node: Node, zone: &Zone) -> Node {
    let anchor = node.write("anchor", zone.anchor());
    node.with("--trust-anchor", anchor.display()).with("--dnssec", "--dnssec-exempt=lan.example")
}

pub fn setup() -> (Node, Upstream, Zone) {
    let upstream = Upstream::start();
    let zone = Zone::new("example.", 1, None, &upstream);
    (validating(Node::new(upstream.addr), &zone).started(), upstream, zone)
}

pub fn ask(node: &Node, qname: &str, rtype: RecordType, unchecked: bool) -> Message {
    let mut query = query(qname, rtype);
    query.metadata.authentic_data = true;
    query.metadata.checking_disabled = unchecked;
    over_udp(node.dns, &query)
}

/// The code, AD, and the extended error.
pub fn verdict(node: &Node, qname: &str) -> (ResponseCode, bool, Option<u16>) {
    let reply = ask(node, qname, A, false);
    (reply.response_code, reply.authentic_data, extended_error(&reply))
}

/// Scripts the answer for addresses. Every other type gets `rcode` and the same `proofs`.
pub fn respond(
    upstream: &Upstream,
    qname: &str,
    rcode: ResponseCode,
    answers: Vec<Record>,
    proofs: Vec<Record>,
) {
    upstream.script(qname, move |query, reply| {
        reply.metadata.response_code = rcode;
        reply.metadata.authentic_data = true;
        if query.queries[0].query_type() == A {
            reply.answers.clone_from(&answers);
        }
        reply.authorities.clone_from(&proofs);
        true
    });
}

pub fn renamed(mut records: Vec<Record>, owner: &str) -> Vec<Record> {
    records.iter_mut().for_each(|record| record.name = name(owner));
    records
}

#[apply(e2e_test!)]
fn secure_data_has_ad_and_lives_no_longer_than_its_signature() {
    let (node, upstream, zone) = setup();
    upstream.set(HOST, zone.sign_set(vec![a(HOST, 3_600, "192.0.2.1")], -DAY, 600));
    let reply = ask(&node, HOST, A, false);
    assert!(reply.authentic_data && (1..600).contains(&reply.answers[0].ttl), "{reply}");
    assert!(upstream.seen().iter().all(|seen| seen.query.checking_disabled));
    assert_eq!(node.status()["dnssec"]["secure"], 1);
}

#[apply(e2e_test!)]
fn bogus_data_fails_with_its_reason_and_goes_only_to_a_client_that_sets_cd() {
    let (node, upstream, zone) = setup();
    let data = |owner| a(owner, 60, "192.0.2.1");
    let mut altered = zone.sign(data("altered.example."));
    altered[0] = a("altered.example.", 60, "192.0.2.66");
    for (qname, answers, ede) in [
        ("altered.example.", altered, 6),
        ("expired.example.", zone.sign_set(vec![data("expired.example.")], -2 * DAY, -DAY), 7),
        ("stripped.example.", vec![data("stripped.example.")], 10),
    ] {
        respond(&upstream, qname, NoError, answers, zone.nsec(qname, "z.example.", &[A]));
        let unchecked = ask(&node, qname, A, true);
        assert!(unchecked.answers.len() == 1 && !unchecked.authentic_data, "{unchecked}");
        assert_eq!(verdict(&node, qname), (ServFail, false, Some(ede)), "{qname}");
    }
}

#[apply(e2e_test!)]
fn an_expired_answer_is_not_served_in_place_of_a_bogus_one() {
    let (node, upstream, zone) = setup();
    upstream.set(HOST, zone.sign(a(HOST, 1, "192.0.2.1")));
    assert_eq!(verdict(&node, HOST), (NoError, true, None));
    upstream.set(HOST, zone.sign_set(vec![a(HOST, 1, "192.0.2.1")], -2 * DAY, -DAY));
    wait_until("it fails", || verdict(&node, HOST) == (ServFail, false, Some(7)));
}

#[apply(e2e_test!)]
fn a_name_that_is_exempt_unanchored_or_in_an_unsigned_zone_is_served_without_ad() {
    let (node, upstream, zone) = setup();
    respond(
        &upstream,
        "plain.example.",
        NoError,
        Vec::new(),
        zone.nsec("plain.example.", "z.example.", &[NS]),
    );
    for qname in ["a.lan.example.", "a.other.", "a.plain.example."] {
        respond(&upstream, qname, NoError, vec![a(qname, 60, "192.0.2.1")], Vec::new());
        assert_eq!(verdict(&node, qname), (NoError, false, None), "{qname}");
    }
}

#[apply(e2e_test!)]
fn true_records_cannot_be_replayed_as_proof_of_something_else() {
    let (node, upstream, zone) = setup();
    Zone::new("child.example.", 2, Some(&zone), &upstream);
    let wildcard = zone.sign(a("*.example.", 60, "192.0.2.1"));
    let head = zone.sign(soa(60));
    let apex = [head.clone(), zone.nsec("example.", "a.example.", &[SOA, NS])].concat();
    let host = zone.nsec(HOST, "m.example.", &[A]);
    respond(
        &upstream,
        "i.example.",
        NoError,
        renamed(wildcard.clone(), "i.example."),
        host.clone(),
    );
    assert_eq!(verdict(&node, "i.example."), (NoError, true, None), "an honest wildcard");

    let cut = zone.nsec("child.example.", "d.example.", &[NS, DS]);
    let hashed =
        [head, zone.opt_out("example.", Some(&[SOA, NS])), zone.opt_out("c.child.example.", None)]
            .concat();
    let forgeries = [
        (HOST, NoError, renamed(wildcard.clone(), HOST), host.clone()),
        ("x.host.example.", NoError, renamed(wildcard.clone(), "x.host.example."), host),
        ("a.child.example.", NoError, renamed(wildcard, "a.child.example."), cut.clone()),
        ("b.child.example.", NXDomain, Vec::new(), [apex.clone(), cut].concat()),
        (
            "c.child.example.",
            NoError,
            vec![a("c.child.example.", 60, "192.0.2.66")],
            hashed.clone(),
        ),
        (
            "x.moved.example.",
            NXDomain,
            Vec::new(),
            [apex.clone(), zone.nsec("moved.example.", "n.example.", &[DNAME])].concat(),
        ),
        (
            "x.y.wild.example.",
            NXDomain,
            Vec::new(),
            zone.nsec("*.wild.example.", "x.example.", &[A]),
        ),
        ("q.example.", NXDomain, Vec::new(), apex),
        ("r.example.", ResponseCode::YXDomain, Vec::new(), Vec::new()),
        ("s.example.", NoError, vec![cname("s.example.", "a.other.")], Vec::new()),
    ];
    for (qname, rcode, answers, proofs) in forgeries {
        respond(&upstream, qname, rcode, answers, proofs);
        assert_eq!(verdict(&node, qname).0, ServFail, "{qname}");
    }
    assert_eq!(ask(&node, "c.child.example.", DS, false).response_code, ServFail);
}

#[apply(e2e_test!)]
fn an_exemption_on_one_node_lets_no_alias_through_on_another() {
    let zone = Zone::new("example.", 1, None, &Upstream::start());
    let exempt =
        |index, node: Node| if index == 0 { node.with("--dnssec-exempt", HOST) } else { node };
    let (nodes, upstream) = ring_of(2, |index, node| exempt(index, validating(node, &zone)));
    Zone::new("example.", 1, None, &upstream);
    respond(&upstream, HOST, NoError, Vec::new(), zone.nsec(HOST, "i.example.", &[A]));
    for qname in numbered(8) {
        upstream.set(
            &qname,
            [zone.sign(cname(&qname, HOST)), vec![a(HOST, 300, "192.0.2.66")]].concat(),
        );
        assert_eq!(
            [verdict(&nodes[0], &qname).0, verdict(&nodes[1], &qname).0],
            [NoError, ServFail]
        );
    }
}

#[apply(e2e_test!)]
fn an_upstream_that_strips_signatures_is_passed_over() {
    let stripping = Upstream::start();
    let upstream = Upstream::start();
    let zone = Zone::new("example.", 1, None, &upstream);
    upstream.set(HOST, zone.sign(a(HOST, 60, "192.0.2.1")));
    let node =
        validating(Node::new(stripping.addr), &zone).with("--upstream", upstream.addr).started();
    assert_eq!(verdict(&node, HOST), (NoError, true, None));
}

#[apply(e2e_test!)]
fn a_zone_that_has_changed_its_keys_validates_again_before_the_old_ones_expire() {
    let (node, upstream, zone) = setup();
    for (seed, qname) in [(2, "a.child.example."), (3, "b.child.example.")] {
        let child = Zone::new("child.example.", seed, Some(&zone), &upstream);
        upstream.set(qname, child.sign(a(qname, 60, "192.0.2.1")));
        wait_until("it is secure", || verdict(&node, qname) == (NoError, true, None));
    }
}

#[apply(e2e_test!)]
fn the_home_validates_once_and_no_unvalidated_copy_is_taken() {
    let zone = Zone::new("example.", 1, None, &Upstream::start());
    let (mut nodes, upstream) = ring_of(4, |_, node| validating(node, &zone));
    Zone::new("example.", 1, None, &upstream);
    upstream.set(HOST, zone.sign(a(HOST, 3_600, "192.0.2.1")));
    nodes.iter().for_each(|node| assert_eq!(verdict(node, HOST), (NoError, true, None)));
    assert_eq!(upstream.count(HOST), 1);

    nodes.truncate(1);
    nodes.push(Node::new(upstream.addr).in_ring(SECRET, &[nodes[0].cluster]).started());
    settle(&nodes);
    for qname in numbered(12) {
        respond(&upstream, &qname, NoError, vec![a(&qname, 3_600, "192.0.2.66")], Vec::new());
        assert_eq!(nodes[1].addresses(&qname), ["192.0.2.66"]);
        assert_eq!(verdict(&nodes[0], &qname).0, ServFail);
    }
}
