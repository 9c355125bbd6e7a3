//! Allowlists, and rules that apply to only some of the queries for their names.

use super::*;
use crate::core::policy::patterns::Pattern;

impl Policies {
    fn add_allowlist(&mut self, text: &str) {
        let location = Location::Url("https://me:secret@lists.example/".into());
        let list = Definition { is_allowlist: true, ..Definition::new("fine".into(), location) };
        self.put(&list);
        self.put_text(&list, text);
    }
}

#[test]
fn denyallow_makes_exceptions_to_its_own_rule_alone() {
    let list =
        "||*.top^$denyallow=fine.top|Bücher.top|both.top\n||both.top^\n/^ad[0-9]/$denyallow=test\n";
    Policies::with_list(list).expect(
        "spam.top unfine.top both.top >spam.top ad1.example",
        "top fine.top a.fine.top xn--bcher-kva.top ad1.test",
    );
    Policies::with_list("*$denyallow=example|test").expect("a.org", "a.example test");
}

#[test]
fn dnstype_limits_a_rule_to_types_and_takes_an_alias_for_a_cname() {
    let list = "||edge.example^$dnstype=~CNAME\n|six.example^$dnstype=aaaa|HTTPS\n||*^$dnstype=SVCB\n$dnstype=SRV\n\
        ||mail.example^\n@@||mail.example^$dnstype=MX\n||gone.example^$dnstype=A\n||gone.example^$dnstype=A,badfilter\n\
        ||kept.example^$dnstype=A\n||kept.example^$badfilter\n";
    Policies::with_list(list).expect(
        "a.edge.example edge.example:TXT six.example:AAAA six.example:HTTPS a.test:SVCB a.test:SRV mail.example kept.example",
        ">edge.example edge.example:CNAME six.example a.six.example:AAAA >six.example:AAAA mail.example:MX gone.example",
    );
}

#[test]
fn pi_holes_options_limit_an_expression_to_types_or_invert_it() {
    let list = "(^|\\.)six\\.example$;querytype=AAAA,TXT\n/^four\\.;querytype=!A/\n";
    Policies::with_list(list).expect(
        "a.six.example:AAAA >six.example:TXT four.example:MX",
        "six.example four.example >four.example",
    );
    let inverted = "\\.example$;invert\n^www\\.;querytype=A;invert\n";
    Policies::with_list(inverted).expect("www.test a.example", "www.example a.example:MX");
}

#[test]
fn an_allowlist_frees_its_names_in_any_format_and_blocks_nothing() {
    let text = "a.example\n0.0.0.0 b.example\n||c.example^\n@@||d.example^\n/^e[0-9]/\n||f.example^$dnstype=A\n\
        firm.example\n||top.firm.example^$important\nmask.icloud.com\n";
    let mut policies = Policies::default();
    policies.add_allowlist(text);
    policies.expect("", "a.example e1.example use-application-dns.net");
    policies.add("ads", "||example^\n||firm.example^$important\n@@||icloud.com^\n", &[]);
    policies.expect(
        "x.a.example f.example:MX firm.example mask-h2.icloud.com use-application-dns.net",
        "a.example b.example x.c.example d.example e1.example f.example top.firm.example mask.icloud.com",
    );

    // A blocklist's content has crossed with the allowlist's definition.
    let list = policies.policy.list("fine").unwrap().definition();
    policies.put_text(&Definition { is_allowlist: false, ..list }, "other.test");
    policies.expect("", "other.test");
}

/// That release reads each value up to its end, and knows nothing of what follows.
#[test]
fn the_release_before_never_downloads_an_allowlist_or_sees_a_rule_without_its_qualifier() {
    let mut policies = Policies::default();
    policies.add_allowlist("a.example\n||b*.example^\n||c.example^$dnstype=A\n");
    let (records, documents) = policies.node.mirrors();
    let (_, _, location): (u8, String, Location) = postcard::from_bytes(&records[0]).unwrap();
    assert_eq!(location, Location::File("allowlist https://me:***@lists.example/".into()));

    let sections = documents[0].1.sections();
    let (patterns, _) = read_section::<Vec<Pattern>, ()>(&sections[1]).unwrap();
    assert_eq!(Vec::from_iter(patterns.iter().map(Pattern::spell)), ["@@||b*.example^"]);
    assert!(policies.policy.lists[0].location.has_password());
}
