//! Valid data as real zones and upstreams serve it, none of which may be called bogus.

use std::thread::sleep;
use std::time::Duration;

use RecordType::{A, AAAA, NS, SOA, TXT};
use ResponseCode::{NXDomain, NoError, ServFail};

use crate::dnssec::{ask, renamed, respond, setup, validating, verdict};
use crate::support::*;

const SECURE: (ResponseCode, bool, Option<u16>) = (NoError, true, None);
const INSECURE: (ResponseCode, bool, Option<u16>) = (NoError, false, None);

fn address(owner: &str) -> Record {
    a(owner, 300, "192.0.2.1")
}

#[apply(e2e_test!)]
fn the_code_follows_the_proof_and_not_the_upstream() {
    let (node, upstream, zone) = setup();
    let deny = |proofs: &[Vec<Record>]| [zone.sign(soa(60)), proofs.concat()].concat();
    let above_a_name = zone.nsec("d.example.", "kid.empty.example.", &[A]);
    respond(&upstream, "empty.example.", NXDomain, Vec::new(), deny(&[above_a_name]));
    let compact = zone.nsec("gone.example.", "0.gone.example.", &[RecordType::Unknown(128)]);
    respond(&upstream, "gone.example.", NXDomain, Vec::new(), deny(&[compact]));
    assert_eq!([verdict(&node, "empty.example."), verdict(&node, "gone.example.")], [SECURE; 2]);

    let absent = deny(&[zone.nsec("example.", "c.example.", &[SOA, NS])]);
    respond(&upstream, "b.example.", NoError, Vec::new(), absent.clone());
    respond(&upstream, HOST, NoError, zone.sign(cname(HOST, "b.example.")), absent);
    for qname in ["b.example.", HOST] {
        assert_eq!(verdict(&node, qname), (NXDomain, true, None), "{qname}");
    }
}

#[apply(e2e_test!)]
fn zones_below_a_mishandled_empty_name_keep_their_verdicts() {
    let (node, upstream, zone) = setup();
    let head = zone.sign(soa(60));
    let shown = [head.clone(), zone.nsec("d.example.", "kid.empty.example.", &[A])].concat();
    let denied = [head.clone(), zone.nsec("example.", "b.example.", &[SOA, NS])].concat();
    for (label, rcode, proofs) in [
        ("empty", NXDomain, shown),
        ("a", NXDomain, denied),
        ("bare", NXDomain, Vec::new()),
        ("lame", ServFail, Vec::new()),
    ] {
        let [parent, signed, plain] =
            ["", "kid.", "plain."].map(|kid| format!("{kid}{label}.example."));
        respond(&upstream, &parent, rcode, Vec::new(), proofs);
        let child = Zone::new(&signed, 2, Some(&zone), &upstream);
        let cut = [head.clone(), zone.nsec(&plain, "z.example.", &[NS])].concat();
        respond(&upstream, &plain, NoError, Vec::new(), cut);
        let [secure, insecure, forged] =
            [format!("www.{signed}"), format!("www.{plain}"), format!("forged.{parent}")];
        upstream.set(&secure, child.sign(address(&secure)));
        [&insecure, &forged]
            .into_iter()
            .for_each(|qname| upstream.set(qname, vec![address(qname)]));
        assert_eq!(
            [verdict(&node, &secure), verdict(&node, &insecure)],
            [SECURE, INSECURE],
            "{label}"
        );
        assert_eq!(verdict(&node, &forged).0, ServFail, "{label}");
    }
}

#[apply(e2e_test!)]
fn a_chain_has_ad_only_if_every_link_from_every_source_is_secure() {
    let upstream = Upstream::start();
    let inner = Upstream::start();
    let zone = Zone::new("example.", 1, None, &upstream);
    let node = validating(Node::new(upstream.addr), &zone);
    let node = node.with("--forward", format!("lan.example={}", inner.addr)).started();
    stdout(node.run(&["record", "set", "own.example", "A", "192.0.2.7"]));
    upstream.set(HOST, zone.sign(address(HOST)));
    let exists = zone.nsec("bogus.example.", "c.example.", &[A]);
    respond(&upstream, "bogus.example.", NoError, vec![address("bogus.example.")], exists);
    inner.set("a.lan.example.", vec![cname("a.lan.example.", HOST), a(HOST, 300, "10.6.6.6")]);
    let cases = [
        (HOST, SECURE, "192.0.2.1"),
        ("own.example.", INSECURE, "192.0.2.7"),
        ("a.lan.example.", INSECURE, "192.0.2.1"),
        ("bogus.example.", (ServFail, false, Some(10)), ""),
    ];
    // The upstream gives nothing for the target, or else data that is not signed.
    for (qname, (number, (target, expected, end))) in
        numbered(8).iter().zip(cases.iter().cycle().enumerate())
    {
        let mut answers = zone.sign(cname(qname, target));
        answers.extend((number >= 4).then(|| a(target, 300, "192.0.2.66")));
        upstream.set(qname, answers);
        assert_eq!([verdict(&node, qname), verdict(&node, qname)], [*expected; 2], "{qname}");
        let last = ask(&node, qname, A, false).answers.pop();
        assert_eq!(last.map(|record| record.data.to_string()).unwrap_or_default(), *end);
    }
}

#[apply(e2e_test!)]
fn a_wildcard_alias_that_is_followed_keeps_its_signature_and_its_proof() {
    let (node, upstream, zone) = setup();
    let alias = renamed(zone.sign(cname("*.example.", HOST)), "w.example.");
    respond(&upstream, "w.example.", NoError, alias, zone.nsec(HOST, "z.example.", &[A]));
    upstream.set(HOST, zone.sign(address(HOST)));
    let mut asked = query("w.example.", A);
    asked.edns.as_mut().unwrap().set_dnssec_ok(true);
    let reply = over_udp(node.dns, &asked);
    assert!(
        reply.authentic_data && reply.answers.len() == 4 && reply.authorities.len() == 2,
        "{reply}"
    );
}

#[apply(e2e_test!)]
fn a_signature_holds_for_a_tenth_of_its_period_on_either_side_from_an_hour_to_a_day() {
    let (node, upstream, zone) = setup();
    let hour = 3_600;
    let cases = [
        (hour - 300, 2 * hour, None),
        (hour + 300, 2 * hour, Some(8)),
        (-5 * DAY, -11 * hour, Some(7)),
        (-5 * DAY, -10 * hour, None),
        (-90 * DAY, -DAY + 300, None),
        (-90 * DAY, -DAY - 300, Some(7)),
    ];
    for (qname, (start, end, fault)) in numbered(6).iter().zip(cases) {
        upstream.set(qname, zone.sign_set(vec![address(qname)], start, end));
        let expected = if fault.is_some() { (ServFail, false, fault) } else { SECURE };
        assert_eq!(verdict(&node, qname), expected, "{start} to {end}");
    }
    assert!(ask(&node, "n3.example.", A, false).answers[0].ttl <= 60);
}

#[apply(e2e_test!)]
fn short_rsa_keys_and_long_exponents_are_verified() {
    let (node, upstream, zone) = setup();
    for (bits, exponent) in [(512, 17), (768, 2), (1_024, 65), (1_024, 1_000)] {
        let apex = format!("k{bits}-{exponent}.example.");
        let child = Zone::with_key(&apex, ZoneKey::Rsa(Rsa::new(bits, exponent)));
        child.publish(&[&child], &[&child], Some(&zone), &upstream);
        let [good, altered] = ["good", "altered"].map(|label| format!("{label}.{apex}"));
        upstream.set(&good, child.sign(address(&good)));
        let signature = child.sign(address(&altered)).remove(1);
        upstream.set(&altered, vec![a(&altered, 300, "192.0.2.66"), signature]);
        assert_eq!(
            [verdict(&node, &good), verdict(&node, &altered)],
            [SECURE, (ServFail, false, Some(6))]
        );
    }
}

#[apply(e2e_test!)]
fn a_key_that_cannot_be_verified_makes_a_zone_insecure_only_if_the_parent_names_no_other() {
    let (node, upstream, zone) = setup();
    for (apex, alone) in [("alone.example.", true), ("mixed.example.", false)] {
        let tiny = Zone::with_key(apex, ZoneKey::Rsa(Rsa::new(448, 17)));
        let sound = Zone::with_key(apex, ZoneKey::Ed25519(2));
        let named = if alone { &[&tiny][..] } else { &[&tiny, &sound] };
        // A forger would leave the sound key out.
        tiny.publish(&[&tiny], named, Some(&zone), &upstream);
        let qname = format!("www.{apex}");
        upstream.set(&qname, tiny.sign(address(&qname)));
        assert_eq!(
            verdict(&node, &qname),
            if alone { INSECURE } else { (ServFail, false, Some(6)) }
        );
    }
}

#[apply(e2e_test!)]
fn any_of_a_hundred_keys_may_be_the_one_that_the_parent_names_or_that_signs() {
    let (node, upstream, zone) = setup();
    for entry in [0, 50, 99] {
        let apex = format!("z{entry}.example.");
        let keys: Vec<_> =
            (0..100).map(|seed| Zone::with_key(&apex, ZoneKey::Ed25519(seed))).collect();
        keys[entry].publish(&Vec::from_iter(&keys), &[&keys[entry]], Some(&zone), &upstream);
        for (number, key) in keys.iter().enumerate().step_by(9) {
            let qname = format!("n{number}.{apex}");
            upstream.set(&qname, key.sign(address(&qname)));
            assert_eq!(verdict(&node, &qname), SECURE, "{qname}");
        }
    }
}

#[apply(e2e_test!)]
fn proofs_from_before_and_after_a_change_of_salt_pass_together() {
    let (node, upstream, zone) = setup();
    let alias = renamed(zone.sign(cname("*.example.", HOST)), "w.example.");
    let denial = [zone.sign(soa(60)), zone.nsec3(HOST, Some(&[TXT]), b"new")].concat();
    let proofs = [denial, zone.nsec3("w.example.", None, b"old")].concat();
    respond(&upstream, "w.example.", NoError, alias, proofs);
    assert_eq!(verdict(&node, "w.example."), SECURE);
    assert_eq!(upstream.count(HOST), 0);
}

#[apply(e2e_test!)]
fn each_further_try_goes_to_another_upstream_however_slow_that_is() {
    let [first, second, sound] = [(); 3].map(|()| Upstream::start());
    let zone = Zone::new("example.", 1, None, &sound);
    let signed = zone.sign(address(HOST));
    sound.script(HOST, move |_, reply| {
        // Long enough for a race to turn to the next upstream.
        sleep(Duration::from_millis(600));
        reply.answers.clone_from(&signed);
        true
    });
    let node = validating(Node::new(first.addr), &zone).with("--upstream", second.addr);
    let node = node.with("--upstream", sound.addr).started();
    assert_eq!(verdict(&node, HOST), SECURE);
    assert_eq!([first.count(HOST), second.count(HOST)], [1, 1]);
}

#[apply(e2e_test!)]
fn forwarded_special_names_need_no_exemption() {
    let upstream = Upstream::start();
    let router = Upstream::start();
    let root = Zone::new(".", 1, None, &upstream);
    let suffixes = ["60.168.192.in-addr.arpa", "d.f.ip6.arpa", "home.arpa", "onion", "lan"];
    let rules = suffixes.map(|suffix| format!("{suffix}={}", router.addr)).join(",");
    let node = validating(Node::new(upstream.addr), &root).with("--forward", rules).started();
    let codes =
        suffixes.map(|suffix| ask(&node, &format!("7.{suffix}."), AAAA, false).response_code);
    assert_eq!(codes, [NoError, NoError, NoError, NoError, ServFail]);
}
