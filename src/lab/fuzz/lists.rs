//! Blocklists, hosts files and leases.

use std::net::Ipv4Addr;

use crate::core::config::{Batch, Definition, Location};
use crate::core::node::{Node, Settings};
use crate::core::policy::{
    Block, Freshness, Reading, Received, Subject, Verdict, parse_hosts, parse_list, parse_received,
};
use crate::core::ring::{Id, Peer};
use crate::dns::{Name, Type, reverse_name, reversed_address};
use crate::util::text::mark_strays;
use crate::util::time::Time;

/// No rule can match all of these unless it matches names that have nothing in common.
const UNRELATED: [&str; 3] = ["example.com", "q7.zz", "www.0-k.io"];

/// A list of one line must not block everything, unless it names what it spares. Each list is stored
/// and compiled as it was read, and blocks nothing if it is read as an allowlist.
pub fn list(bytes: &[u8]) -> bool {
    let Ok(parsed) = parse_list(bytes.into()) else { return false };
    let report = parsed.report.clone();
    let location = Location::File(String::new());
    let reading = Reading { is_allowlist: true, may_be_cut: false };
    let allowlist = parse_received(bytes.into(), reading).unwrap();
    assert_eq!(allowlist.report.names + allowlist.report.patterns, 0);
    assert_eq!(allowlist.doubt_kind("allowlist", &location), None);
    let list = Definition::new("list".into(), location);
    let (freshness, read_by) = (Freshness::default(), Id(1));
    let received = Received { parsed, freshness, may_be_cut: false, read_by, read_at: 0 };
    let me = Peer { id: read_by, addr: (Ipv4Addr::LOCALHOST, 1).into(), run: 1 };
    let mut node = Node::new(me, Settings::default(), 1, Time::ZERO, 0);
    let with_text =
        |node: &Node| node.policy().with_text(Batch::automatic(""), &list, &received).unwrap();
    node.apply(Time::ZERO, None, with_text(&node).put(&list).unwrap());
    node.compile_now(Time::ZERO);
    assert!(with_text(&node).is_empty(), "the list is stored as it was read");
    let policy = node.policy();

    let audience = policy.audience(Ipv4Addr::LOCALHOST.into());
    let blocks = |text: &str, rtype| {
        let name: Name = text.parse().ok()?;
        let verdict = policy.verdict(audience, Subject::asked(name.wire(), rtype));
        let spell =
            |it: &Verdict| drop(Block { cause: it.cause(), alias: None }.grounds(name.wire()));
        Some(verdict.inspect(spell).is_some_and(Verdict::blocks))
    };
    let text = String::from_utf8_lossy(&crate::util::text::decode(bytes.into())).to_lowercase();
    text.split(['\n', ' ', '|', '^', '/']).for_each(|word| _ = blocks(word, Type::A));
    let passes = |name| [Type::A, Type::AAAA].iter().any(|it| blocks(name, *it) == Some(false));
    let spares = |it: &str| text.contains(it);
    assert!(
        report.rules() > 1
            || spares("denyallow")
            || spares("invert")
            || UNRELATED.into_iter().any(passes)
    );
    report.rules() > 0 && report.skipped.is_empty()
}

pub fn lists() -> Vec<Vec<u8>> {
    [
        "# a\n0.0.0.0 a.example b.example # c\nbücher.example\n*.d.example\n",
        "[Adblock Plus]\n||a.example^$important\n@@||b.a.example^|\n.c.example^$badfilter\n",
        "||ad*.example^\n",
        "||ads.\n",
        "! Title: allowlist\n||*.top^$denyallow=a.top|b.top\n||e.example^$dnstype=~CNAME|A,important\n",
        "||a.example^$dnsrewrite=NOERROR;A;0.0.0.0\n@@pay.a.example\n@@||b.a.example$dnstype=MX\n.zip\n",
        "(\\.|^)a\\-b\\.example$\n^(*a|b{,2})[[:alpha:]^]\\g(?#a b)($|\\.);querytype=!A,MX;reply=none\n",
        "\\.example$;invert\n",
        "^(a\\$\\h|ads)\\.example$\n",
        "@ SOA a. b. 1 1 1 1 1\n$ORIGIN r.\na.example CNAME .\n",
        "/^ad[0-9]+\\./\n",
        "address=/a.example/b.example/#\nserver=/c.a.example/#\nlocal-zone: \"d.example\" static\n",
        "$ORIGIN r.\n@ SOA a. b. (\n1 1 1 1 1 )\n*.a.example CNAME .\nb.a.example 5 IN CNAME rpz-passthru.\n",
    ]
    .map(Vec::from)
    .into()
}

/// Whatever a client calls itself, its name lies directly under the local domain.
pub fn hosts(bytes: &[u8]) -> bool {
    let domain: Name = "lan".parse().unwrap();
    let file = parse_hosts(&mark_strays(bytes), Some(&domain), 1_000);
    for host in file.hosts.iter().filter(|host| host.is_lease) {
        assert_eq!(host.name.lineage().nth(1).as_ref(), Some(&domain));
        assert!(!host.name.wire().starts_with(b"\x04wpad"));
    }
    assert!(file.hosts.iter().all(|host| !host.addr.is_loopback()));
    for name in file.hosts.iter().map(|host| &host.name) {
        assert!(
            reversed_address(name.wire()).is_none_or(|it| reverse_name(it).as_ref() == Some(name))
        );
    }
    assert!(!file.hosts.is_empty() || file.complaint().is_some());
    !file.hosts.is_empty() && file.report.skipped.is_empty()
}

pub fn hosts_files() -> Vec<Vec<u8>> {
    [
        "127.0.0.1 localhost\n10.0.0.7 nas files.example # a\nfd00::7 nas\n",
        "10.0.0.7 7.0.0.10.in-addr.arpa 7.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.d.f.ip6.arpa\n",
        "2000 aa:bb 10.0.0.1 wpaa.example *\nduid 00:01\n0 12 fd00::1 phone 00\n",
        "address,valid_lifetime,expire,hostname,state\n10.0.0.1,5,2000,a.lan.,0\n10.0.0.2,0,9,b,2\n",
        "lease 10.0.0.1 {\n starts epoch 5;\n ends 4 2030/01/02 03:04:05;\n binding state active;\n hardware ethernet aa;\n uid \"\\\"\";\n client-hostname \"wpaa\";\n}\n",
        "ia-na \"x\" { iaaddr fd00::1 { ends never; set ddns-fwd-name = \"a.b\"; } }\nhost h { fixed-address 10.0.0.2, 10.0.0.3; }\n",
        "# br-lan 0003 1 wpaa 2000 5 128 fd00::5/128\n# br-lan 2:0 ipv4 nas -1 7 32 10.0.0.7/32\n",
        "dhcp-host=aa:bb,set:x,10.0.0.1,[fd00::1],nas,12h\nhost-record=a.example,fd00::2\naa:cc,10.0.0.3,tv\n",
    ]
    .map(Vec::from)
    .into()
}
