use super::*;

#[track_caller]
fn check(list: &str, blocked: &str, passed: &str) {
    Policies::with_list(list).expect(blocked, passed);
}

fn report(list: impl Into<Vec<u8>>) -> Report {
    parse_list(list.into()).unwrap().report
}

#[test]
fn hosts_lines_and_plain_names_block_that_name_only() {
    check(
        "127.0.0.1 localhost\n127.0.0.1\tlocalhost.localdomain\n255.255.255.255 broadcasthost\n\
         ::1 ip6-localhost\nfe80::1%lo0 localhost\n0.0.0.0 0.0.0.0\n127.0.1.1 laptop\n\
         0.0.0.0 One.Example two.example # three.example\n:: six.example#note\n0 zero.example\n\
         192.0.2.1 moved.example\nplain.example.\n  under_score.example # CNAME cloaking\ntight.example#why\n",
        "one.example two.example six.example zero.example plain.example under_score.example tight.example",
        "a.one.example a.plain.example three.example moved.example example localhost.localdomain laptop 0.0.0.0",
    );
}

#[test]
fn adblock_rules_cover_what_their_anchors_say() {
    check(
        "||sub.example^\n||bar.example^|\n||bare.example\n|exact.example^\n://scheme.example^\n\
         .dot.example^\n://*.star.example^\n||*.stars.example^\nloose.example^\n||zip^\n",
        "sub.example a.b.sub.example bar.example a.bare.example exact.example scheme.example \
         a.dot.example a.star.example a.b.stars.example a.loose.example a.zip",
        "asub.example sub.example.org bare.example.org a.exact.example a.scheme.example dot.example \
         star.example stars.example unloose.example unzip",
    );
}

#[test]
fn wildcards_and_regular_expressions_match_whole_labels_where_they_are_anchored() {
    check(
        "||ad*.cdn.example^\n||a*b*c.example^\n-track.example^\n||metrics.\n|start*.example^\n\
         .x*.inner.example^\npix*.plain.example\n/^AD[0-9]{2}\\./\n(\\.|^)hole\\.example$\n\
         @@/^ad99\\./\n@@||ad-ok*.cdn.example^\n",
        "ad.cdn.example x.ads1.cdn.example abc.example a1b2c.example a-track.example metrics.shop.example \
         a.metrics.shop start1.example a.x1.inner.example pixel.plain.example ad12.example a.hole.example",
        "bad.cdn.example cdn.example ads.cdn.example.org acb.example track.example metrics biometrics.shop \
         a.start1.example x1.inner.example a.pixel.plain.example ad1.example ad99.example whole.example ad-ok1.cdn.example",
    );
}

#[test]
fn a_regular_expression_needs_no_slashes_if_it_escapes_a_dot() {
    check(
        ".*\\.click\\.example$\n(ads|logs)\\.tv\\.example$\n-x.blog.example\n",
        "a.click.example logs.tv.example -x.blog.example",
        "click.example www.tv.example a-x.blog.example",
    );
}

#[test]
fn the_last_line_of_a_download_that_may_be_cut_is_skipped() {
    let reading = Reading { may_be_cut: true, ..Reading::default() };
    let report = |text: &str| parse_received(text.into(), reading).unwrap().report;
    let cut = report("||a.example^\n||ama");
    assert_eq!((cut.rules(), &*cut.skipped[0].examples[0].text), (1, "||ama"));
    assert_eq!(report("||a.example^\r||b.example^\r").rules(), 2);
}

#[test]
fn a_star_label_takes_in_the_name_itself_except_in_an_adblock_list() {
    check(
        "*.wild.example\n.squid.example\n",
        "wild.example a.wild.example squid.example",
        "example",
    );
    check("[Adblock Plus 2.0]\n*.wild.example\n", "a.wild.example", "wild.example");
}

#[test]
fn exceptions_importance_and_badfilter_work_across_lists() {
    let mut policies = Policies::with_list(
        "||ads.example^\n||firm.example^$important\n||wrong.example^\n0.0.0.0 kept.example\n\
         ||wrong*.glob.example^\n||both.example^\n@@||both.example^\n",
    );
    policies.expect("ok.ads.example wrong.example wrong1.glob.example", "both.example");
    policies.add(
        "fixes",
        "@@||ok.ads.example^\n@@||firm.example^\n@@||top.firm.example^$important\n||wrong.example^$badfilter\n\
         ||kept.example^$badfilter\n||wrong*.glob.example^$badfilter\n@@||both.example^$badfilter\n",
        &[],
    );
    policies.expect(
        "ads.example firm.example a.firm.example kept.example both.example",
        "a.ok.ads.example top.firm.example wrong.example wrong1.glob.example",
    );
}

#[test]
fn rules_for_browsers_and_rules_for_everything_are_skipped() {
    let lines = [
        "site.example##.banner",
        "site.example#@#.banner",
        "a.example,site.example#?#div:has(> .ad)",
        "site.example$$script[data-ad]",
        "site.example#%#//scriptlet('x')",
        "||site.example^$third-party",
        "||site.example^$important,image",
        "||site.example^$client=192.0.2.1",
        "||site.example^$dnstype=NOSUCH",
        "||site.example^$dnsrewrite=192.0.2.1",
        "||site.example^$dnsrewrite=NOERROR;CNAME;safe.example",
        "@@||site.example^$dnsrewrite",
        "*$dnstype=~CNAME",
        "*$denyallow=a.example,domain=site.example",
        "@@||site.example^$document",
        "||site.example/ads/",
        "||site.example^*/banner",
        "||site.example:8080^",
        "|https://site.example^",
        "https://site.example/",
        "/banner/*/img^",
        r"/^https?:\/\/site\.example/",
        r"site\.example$;reply=192.0.2.1",
        r"site\.example$;unknown",
        "^slot=$script,domain=a.example|site.example",
        "^advert$domain=a.example|site.example",
        "@@^guid=|site.example",
        "^pid^",
        "/^wss?/",
        "/^http.*site/",
        ".zip|",
        ".mov^",
        "-banner-",
        ".site.",
        ".local",
        ".300x250",
        "&ad_type=",
        "site",
        "||192.0.2.1^",
        "192.0.2.1",
        "*",
        "*.*",
        "||*^",
        "/.*/",
        r"/\./",
        "$script,domain=site.example",
        "address=/#/0.0.0.0",
        "/(?=site)/",
        "/(a{100}){100}/",
        "site.example is down",
        "bad..example",
    ];
    for line in lines {
        let report = report(line);
        assert_eq!((report.rules(), report.skipped.len()), (0, 1), "{line}");
        assert_eq!(report.skipped[0].examples[0].text, line);
    }
}

#[test]
fn settings_of_dnsmasq_and_unbound_block_a_name_and_all_below_it() {
    check(
        "address=/a.example/#\naddress=/b.example/c.example/0.0.0.0\naddress=/.d.example/\nlocal=/e.example/\n\
         server=/f.example/\nserver=/ok.a.example/#\naddress=/bad.ok.a.example/::\n\
         address=/moved.example/192.0.2.1\nserver=/corp.example/192.0.2.53\n\
         server:\nlocal-zone: \"g.example.\" always_nxdomain\nlocal-data: \"h.example A 0.0.0.0\"\n\
         local-zone: \"i.example\" redirect\nlocal-data: \"i.example. A 127.0.0.1\"\n",
        "a.example x.a.example b.example c.example d.example x.e.example f.example x.bad.ok.a.example x.g.example h.example x.i.example",
        "ok.a.example x.ok.a.example moved.example corp.example x.h.example",
    );
}

#[test]
fn an_rpz_gives_its_name_triggers_without_its_origin() {
    let triggers = "one.example CNAME .\n*.below.example 60 IN CNAME *. ; note\ndrop.example CNAME rpz-drop.\n\
        ok.below.example CNAME rpz-passthru.\n*.open.example CNAME rpz-passthru.\nbad.open.example CNAME .\n\
        null.example A 0.0.0.0\n AAAA ::\nmoved.example CNAME safe.example.\n32.1.2.0.192.rpz-ip CNAME .\n\
        ns.example.rpz-nsdname CNAME .\n";
    let heads = [
        "",
        "$TTL 300\n@ SOA localhost. root.localhost. 1 1 1 1 1\n  NS localhost.\n",
        "$ORIGIN rpz.example.\n@ IN SOA ns. admin. (\n 2024 ; serial\n 1h 1h\n 1w 60 )\n IN NS ns.\n",
    ];
    for head in heads {
        let policies = Policies::with_list(&format!("{head}{triggers}"));
        policies.expect(
            "one.example a.below.example drop.example bad.open.example null.example",
            "a.one.example below.example ok.below.example a.open.example moved.example ns.example rpz.example",
        );
        let report = &policies.policy.content("list").unwrap().head.report;
        assert_eq!(report.skipped.iter().map(|it| it.lines).sum::<u64>(), 3, "{head}");
    }
    check(
        "rpz.lan. 60 IN SOA a. b. 1 1 1 1 1\none.example.rpz.lan. 60 IN CNAME .\n$ORIGIN example.rpz.lan.\ntwo CNAME .\n",
        "one.example two.example",
        "one.example.rpz.lan two",
    );
}

#[test]
fn every_way_of_saving_a_list_gives_the_same_names() {
    let text = "# Liste für Werbung\r\nads.example\r\nbücher.example\r\n||MÜNCHEN.example^";
    let utf16 = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let forms: [Vec<u8>; 5] = [
        format!("\u{feff}{text}").into(),
        utf16,
        encoding_rs::WINDOWS_1252.encode(text).0.into(),
        text.replace("\r\n", "\r").into(),
        text.replace("\r\n", "\u{a0}\n\n\u{feff}").into(),
    ];
    let expected =
        parse_list("ads.example\nxn--bcher-kva.example\n||xn--mnchen-3ya.example^".into());
    for form in forms {
        let parsed = parse_list(form).unwrap();
        assert_eq!(parsed.names.parts(), expected.as_ref().unwrap().names.parts());
        assert_eq!(parsed.report.skipped, []);
    }
}

#[test]
fn the_report_counts_each_name_once_and_gives_the_first_lines_of_each_kind() {
    let report =
        report("! c\na.example\nA.example\n||b*.example^\n@@||c.example^\nx##y\n\x1b[2Jz\nx##z\n");
    assert_eq!(report.to_string(), "1 name, 1 pattern, 1 exception");
    assert_eq!(report.examples[0].line, 2);
    assert_eq!(
        Vec::from_iter(report.describe_skipped()),
        [
            "skipped 2 lines (only a browser can apply it), such as line 6: x##y",
            "skipped 1 line (not a name or a rule), such as line 7:  [2Jz"
        ]
    );
}

#[test]
fn a_web_page_or_an_archive_is_not_a_list() {
    for (bytes, kind) in [
        (&b"\n<!DOCTYPE html>\nads.example\n"[..], "web page"),
        (b"Moved\n<HTML>\nads.example\n", "web page"),
        (b"\x1f\x8b\x08", "compressed"),
    ] {
        assert!(parse_list(bytes.into()).err().unwrap().contains(kind));
    }
}

#[test]
fn patterns_beyond_the_limits_are_skipped_and_the_rest_still_work() {
    let list: String =
        (0..3_000).map(|it| format!("/^ad{it}-[a-z]+\\./\n||{it}x*.cdn.example^\n")).collect();
    let policies = Policies::with_list(&list);
    policies.expect("ad0-a.example 0x.cdn.example", "ad2999-a.example 2999x.cdn.example");
    let report = &policies.policy.content("list").unwrap().head.report;
    assert_eq!(report.patterns + report.skipped[0].lines, 6_000);
}

#[test]
fn an_exception_without_an_anchor_frees_every_name_that_has_it_there() {
    check(
        "||example^\n@@probe.a.example^\n@@pay.b.example\n@@||open.c.example\n@@||shut.d.example^\n",
        "a.example probe.a.example.x.example reopen.c.example shut.d.example.x.example",
        "x-probe.a.example eu.repay.b.example pay.b.example.x.example open.c.example.x.example",
    );
    let many: String = (0..600).map(|it| format!("@@ok{it}.a.example^\n")).collect();
    check(&format!("||example^\n{many}"), "x-ok599.a.example", "x-ok0.a.example x.ok599.a.example");
    let report = report(many);
    assert_eq!((report.exceptions, report.skipped[0].lines), (600, 100));
}

#[test]
fn a_top_level_domain_is_blocked_by_a_line_of_its_own_except_in_a_browsers_list() {
    check(".zip\n.xn--p1ai\n||.tk^\n", "a.zip a.b.xn--p1ai a.tk", "zip.example unzip");
    for before in ["[Adblock Plus 2.0]", "! Ads", "/ads/banner.gif"] {
        check(&format!("{before}\n.zip\n"), "", "a.zip");
    }
}

#[test]
fn a_rewrite_that_only_denies_is_a_block() {
    for reply in [
        "=NXDOMAIN",
        "=refused",
        "=NOERROR;;",
        "",
        "=0.0.0.0",
        "=::",
        "=NOERROR;A;127.0.0.1",
        "=ad-block.dns.adguard.com",
        "=NOERROR;CNAME;ad-block.dns.adguard.com.,important",
    ] {
        check(&format!("||a.example^$dnsrewrite{reply}"), "a.example x.a.example:TXT", "example");
    }
}

#[test]
fn the_expressions_that_pi_hole_takes_mean_the_same() {
    for (rule, blocked, passed) in [
        (r"(.*\.|^)track($|\..+)", "track.example a.track", "mytrack.example"),
        (r"^ads$|^pix\.", "ads pix.example", "ads.example"),
        ("/*.video.example/", "www.video.example", "video.test"),
        (r"/(*a|+b)x\./", "ax.example bx.example", "cx.example"),
        (r"^ads{,2}\.", "ad.example adss.example", "adsss.example"),
        (r"^pixel\.(?#why; and #how, too)example$", "pixel.example", "a.pixel.example"),
        (r"^ad[[:digit:]_-]+\.\google", "ad1_.google", "ad.google"),
        (r"^[^/.:]+-ads\.", "x-ads.example", "x.y-ads.example"),
        (r"\<ad\>.*\.test", "x.ad-1.test", "bad.test"),
        (".*doubleclick.*", "x.doubleclick.example", "click.example"),
        ("(ads|pix)", "x.pixel.example", "ad.example"),
        ("ads[0-9]+", "x-ads1.example", "ads.example"),
        ("xxx$", "a.xxx", "xxx.example"),
        ("(ads|pix).example$", "ads.example", "ads.example.test"),
        (r"^ads\.;reply=NXDOMAIN # why", "ads.example", "example"),
        (r"/^ads\.;reply=0.0.0.0;reply=::/$important", "ads.example", "example"),
    ] {
        check(rule, blocked, passed);
    }
}

#[test]
fn an_expression_that_only_spells_a_name_is_a_plain_rule_and_has_no_limit() {
    let list: String = (0..6_000).map(|it| format!("(\\.|^)site\\-{it}\\.example$\n")).collect();
    check(&list, "site-0.example a.b.site-5999.example", "asite-0.example site-0.example.test");
    assert_eq!(report(list).to_string(), "6000 names");
    let others = "^a\\.example$\n/\\.b\\.example$/\n^(.+\\.)?c\\.example$\n";
    check(
        others,
        "a.example x.b.example c.example x.c.example",
        "x.a.example b.example xc.example",
    );
    assert_eq!(report(others).to_string(), "3 names");
    check("(^|\\.)a.example$", "a-example x.a.example", "ba.example");
}

#[test]
fn an_origin_after_the_soa_names_the_policy_zone() {
    check(
        "$TTL 2h\n@ IN SOA a. b. (1 1 1 1 1)\n IN NS a.\n$ORIGIN rpz.lan.\none.example CNAME .\n\
         $ORIGIN example.rpz.lan.\ntwo CNAME .\n",
        "one.example two.example",
        "one.example.rpz.lan two",
    );
    let named =
        "rpz.lan. SOA a. b. 1 1 1 1 1\n$ORIGIN test.\none CNAME .\ntwo.test.rpz.lan. CNAME .\n";
    check(named, "one.test two.test", "one");
}

#[test]
fn a_list_that_calls_itself_an_allowlist_is_doubted_unless_it_is_used_as_one() {
    let doubt = |text: &str, list: &str, url: &str, is_allowlist| {
        let parsed = parse_received(text.into(), Reading { is_allowlist, may_be_cut: false });
        parsed
            .unwrap()
            .doubt_kind(list, &Location::Url(format!("https://{url}")))
            .unwrap_or_default()
    };
    for (text, list, url, sign) in [
        ("! a note\n! Title: Referral White List\na.example", "a", "h/a", "`Referral White List`"),
        ("#####\n# My allowlist\na.example", "a", "h/a", "`My allowlist`"),
        ("a.example", "allow-list", "h/a", "its name"),
        ("a.example", "a", "h/me/whitelist/optional.txt", "its source"),
    ] {
        assert!(doubt(text, list, url, false).contains(sign), "{sign}");
        assert_eq!(doubt(text, list, url, true), "");
    }
    assert_eq!(
        doubt("# Ads\n# Ask for a whitelist entry\na.example", "shallow", "allow.example/", false),
        ""
    );
    for title in ["# Title: VPN Bypass List", "# This list does not allow ads"] {
        assert_eq!(doubt(&format!("{title}\na.example"), "a", "h/a", false), "");
    }
    assert_eq!(doubt("# Allowlist\n@@||a.example^", "whitelist", "h/a", false), "");
}
