//! The files that operators write.

use std::path::Path;

use crate::core::zones::{Content, Snapshot, text};
use crate::net::dnssec::Anchors;
use crate::net::key_file::parse as parse_keys;
use crate::net::transport::Secret;

pub const ZONE: &str = r#"$ORIGIN z.
$TTL 1h
@ SOA ns admin ( 10 1 1 1 30 ) ; comment
  NS ns
ns 5 IN A 192.0.2.53
*.w AAAA 2001:db8::1
"#;

const RECORDS: [&str; 12] = [
    r#"t TXT "a\"b\010" c"#,
    "m MX 10 a\\.b",
    "d DNAME y.",
    "l LOC 52 22 23.000 N 4 53 32.000 E -2.00m 1m 10000m 10m",
    "h HTTPS 1 . alpn=h2,h3 port=443 ipv4hint=192.0.2.1 mandatory=alpn key9=\"x\"",
    r#"n NAPTR 1 2 "u" "s" "!a!b!" ."#,
    r#"c CAA 0 issue "ca.example""#,
    "s RRSIG A 13 2 60 20300101000000 20200101000000 1 z. AAAA",
    "00000000 NSEC3 2 1 0 ab 00000000 A TYPE999",
    "p APL 1:192.0.2.0/24 !2:2001:db8::/32",
    "u TYPE999 \\# 2 abcd",
    "$GENERATE 1-3/2 g${1,2,x} A 192.0.2.$",
];

pub fn read_zone(text: &[u8]) -> Option<Content> {
    let mut include = |_: &Path| Ok(b"included 5 A 192.0.2.1".into());
    Some(text::parse(text, Path::new("z.zone"), None, &mut include).ok()?.content)
}

/// A zone that is accepted exports as a file that reads back the same.
pub fn zone(bytes: &[u8]) -> bool {
    // Millions of records are lawful, and would take all the time.
    let long_range = bytes.split(|byte| *byte == b'-').skip(1).any(|rest| {
        rest.iter().take_while(|byte| byte.is_ascii_digit() || **byte == b'+').count() > 3
    });
    let Some(content) = (!long_range).then(|| read_zone(bytes)).flatten() else { return false };
    let root = content.root();
    let exported = Snapshot::of_file(content).to_text();
    assert_eq!(read_zone(exported.as_bytes()).map(|again| again.root()), Some(root), "{exported}");
    true
}

pub fn zones() -> Vec<Vec<u8>> {
    RECORDS
        .iter()
        .chain(&["$INCLUDE other sub", "_s._t.@ [Aging:1] TXT a", r"\052.0\0571 TXT a"])
        .map(|record| format!("{ZONE}{record}\n").into())
        .collect()
}

/// TSIG keys, the ring's secret and trust anchors. A fault names a line that the file has.
pub fn keys(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    let faults = [
        parse_keys(&text).err(),
        Secret::parse(&text).err(),
        Anchors::default().add_text(bytes).err(),
    ];
    let lines = text.split('\n').count();
    assert!(faults.iter().flatten().all(|(line, _)| (1..=lines).contains(line)), "{faults:?}");
    faults.contains(&None)
}

pub fn key_files() -> Vec<Vec<u8>> {
    let digits = "0123456789abcdef".repeat(4);
    vec![
        "# a\nkey \"k\" { algorithm hmac-sha256; /* b */ secret \"c2VjcmV0\"; }; // c\n".into(),
        format!("{digits} # old\n\n{digits}\n").into(),
        format!(". 60 IN DS 1 8 2 {digits}\n\tDNSKEY 257 3 15 ( {digits} )\n").into(),
    ]
}
