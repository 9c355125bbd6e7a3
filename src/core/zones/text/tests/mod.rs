mod exports;
mod validity;

use std::path::Path;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::core::zones::Snapshot;
use crate::core::zones::tests::{HEAD, lines};
use crate::dns::Type;

/// Each as it is printed, and its wire form as dnspython gives it.
const SAMPLES: &[(&str, &str, &str)] = &[
    ("A", "192.0.2.1", "c0000201"),
    ("AAAA", "2001:db8::1", "20010db8000000000000000000000001"),
    ("NS", "Ns.z.", "024e73017a00"),
    ("DNAME", "other.", "056f7468657200"),
    ("HINFO", "\"PC\" \"Unix 7\"", "02504306556e69782037"),
    ("MX", "10 mail.z.", "000a046d61696c017a00"),
    ("TXT", "\"a b\" \"\\\"\\000\"", "03612062022200"),
    ("RP", "admin.z. .", "0561646d696e017a0000"),
    (
        "LOC",
        "52 22 23.000 N 4 53 32.500 W -2.00m 1.00m 10000.00m 10.00m",
        "001216138b3cf0187ef3412c009895b8",
    ),
    ("SRV", "0 5 5060 sip.z.", "0000000513c403736970017a00"),
    (
        "NAPTR",
        "10 20 \"u\" \"E2U+sip\" \"!^.*$!sip:a@z!\" .",
        "000a00140175074532552b7369700e215e2e2a24217369703a61407a2100",
    ),
    ("CERT", "1 2 8 AQID", "0001000208010203"),
    ("APL", "1:192.0.2.0/24 !2:2001:db8::/32", "00011803c000020002208420010db8"),
    ("DS", "1 13 99 ABCD", "00010d63abcd"),
    ("SSHFP", "4 9 ABCD", "0409abcd"),
    ("IPSECKEY", "10 1 2 192.0.2.1 AQID", "0a0102c0000201010203"),
    ("IPSECKEY", "10 0 2 . AQID", "0a0002010203"),
    (
        "RRSIG",
        "A 13 2 60 20300101000000 20200229235959 1 z. AQID",
        "00010d020000003c70dbd8805e5afaff0001017a00010203",
    ),
    (
        "NSEC",
        "b.z. A RRSIG CAA TYPE1234",
        "0162017a000006400000000002010140041b000000000000000000000000000000000000000000000000000020",
    ),
    ("DNSKEY", "257 3 13 AQID", "0101030d010203"),
    ("DHCID", "AQID", "010203"),
    ("NSEC3", "2 1 0 - 04106105 A", "0201000000050102030405000140"),
    ("NSEC3PARAM", "1 0 5 AB", "0100000501ab"),
    ("TLSA", "3 1 9 ABCD", "030109abcd"),
    ("CSYNC", "66 3 A NS", "000000420003000160"),
    ("ZONEMD", "1 1 240 000102030405060708090A0B", "0000000101f0000102030405060708090a0b"),
    (
        "HTTPS",
        "1 . mandatory=alpn,port alpn=h2,h3 no-default-alpn port=443 ipv4hint=192.0.2.1,192.0.2.2 ech=AAT/AAAA ipv6hint=::1",
        "000100000000040001000300010006026832026833000200000003000201bb00040008c0000201c0000202000500060004ff0000000006001000000000000000000000000000000001",
    ),
    (
        "SVCB",
        "1 s.z. dohpath=\"/q{?dns}\" key99=\"a b\"",
        "00010173017a00000700082f717b3f646e737d00630003612062",
    ),
    ("EUI48", "00-00-5e-00-53-2a", "00005e00532a"),
    ("URI", "1 2 \"https://z/\"", "0001000268747470733a2f2f7a2f"),
    ("CAA", "0 issue \"ca.z; a=1\"", "0005697373756563612e7a3b20613d31"),
    ("TYPE65280", "\\# 2 ABCD", "abcd"),
];

fn read(file: &str, text: &[u8]) -> Result<Parsed, Problem> {
    let mut include = |path: &Path| match path.to_str().unwrap() {
        "dir/hosts.inc" => Ok(b"h A 192.0.2.8\n$ORIGIN elsewhere.z.\n".to_vec()),
        "dir/bad.inc" => Ok(b"\nh A 1".to_vec()),
        "dir/self" => Ok(b"$INCLUDE self".to_vec()),
        other => Err(format!("cannot read {other}")),
    };
    parse(text, Path::new(file), None, &mut include)
}

/// The records of `body`, without those of the head.
#[track_caller]
fn records(body: &str) -> Vec<String> {
    let content = read("dir/f", format!("{HEAD}{body}").as_bytes()).unwrap().content;
    let mut found = lines(Snapshot::of_file(content).records());
    found.retain(|line| {
        !line.starts_with("ns.z. ") && !line.contains(" SOA ") && !line.starts_with("z. 60 NS")
    });
    found
}

#[test]
fn every_type_is_read_to_the_right_bytes_and_printed_back() {
    for (rtype, text, wire) in SAMPLES {
        let rtype: Type = rtype.parse().unwrap();
        let quoted = format!("\\# {} {wire}", wire.len() / 2);
        for form in [text.to_string(), quoted] {
            let data = parse_arguments(rtype, &[form]).unwrap().remove(0);
            assert_eq!(
                (hex::encode(&data), format_data(rtype, &data)),
                (wire.to_string(), text.to_string())
            );
        }
    }
}

#[test]
fn records_may_leave_out_or_reorder_what_the_format_allows() {
    let body = "A in 1H30m a 192.0.2.1 ; (comment\n\t2d IN aaaa ::1\n$ttl 1W\n$ORIGIN sub\n@ MX ( 1 ; x\n @ )\n\
                my_host/25 CNAME Web.z.\nFront\\032Desk\\.1 TXT \"a;b\" c\\\"d \"\\065é\"";
    assert_eq!(
        records(body),
        [
            "a.z. 5400 A 192.0.2.1",
            "a.z. 172800 AAAA ::1",
            "sub.z. 604800 MX 1 sub.z.",
            "front\\032desk\\.1.sub.z. 604800 TXT \"a;b\" \"c\\\"d\" \"A\\195\\169\"",
            "my_host/25.sub.z. 604800 CNAME Web.z.",
        ]
    );
    assert_eq!(
        records(&format!("k TXT \"{}\"", "x".repeat(256)))[0],
        format!("k.z. 60 TXT \"{}\" \"x\"", "x".repeat(255))
    );
    assert_eq!(
        records("a 9 A 192.0.2.2\na 5 A 192.0.2.1\na A 192.0.2.1"),
        ["a.z. 5 A 192.0.2.1", "a.z. 5 A 192.0.2.2"]
    );
}

#[test]
fn the_origin_comes_from_a_directive_the_soa_or_the_name_of_the_file() {
    let origin = |file, text: &str| {
        read(file, text.as_bytes()).map(|parsed| parsed.content.origin.to_string())
    };
    let relative = "@ SOA ns admin 1 1 1 1 1\n";
    for file in [
        "d/corp.example.zone",
        "db.corp.example",
        "Corp.Example.db",
        "corp.example",
        "corp.example.zone.signed",
    ] {
        assert_eq!(origin(file, relative).unwrap(), "corp.example.");
    }
    assert_eq!(
        origin("other.zone", &format!("$ORIGIN corp.example\n{relative}")).unwrap(),
        "corp.example."
    );
    let absolute = read("other.zone", b"corp.example. SOA ns admin 1 1 1 1 7\nwww A 192.0.2.1")
        .unwrap()
        .content;
    let expected = [
        "corp.example. 7 SOA ns.corp.example. admin.corp.example. 1 1 1 1 7",
        "www.corp.example. 7 A 192.0.2.1",
    ];
    assert_eq!(lines(Snapshot::of_file(absolute).records()), expected);
    assert!(origin("db.192.0.2", relative).unwrap_err().cause.contains("$ORIGIN"));
}

#[test]
fn the_output_of_dig_axfr_is_a_zone() {
    let soa = "z.\t60\tIN\tSOA\tns.z. admin.z. 1 1 1 1 1\n";
    let text = format!(
        "\n; <<>> DiG <<>> axfr z\n;; global options: +cmd\n{soa}z. 60 IN NS ns.z.\n{soa}\
                        key. 0 ANY TSIG hmac-sha256. 1 300 32 AAAA 1 NOERROR 0\n;; XFR size: 3 records\n"
    );
    let parsed = read("dump", text.as_bytes()).unwrap();
    assert!(parsed.content.records == 2 && parsed.warnings.is_empty());
}

#[test]
fn includes_and_generators_expand_as_in_bind() {
    assert_eq!(
        records("$INCLUDE \"hosts.inc\" lab\nafter A 192.0.2.9"),
        ["after.z. 60 A 192.0.2.9", "h.lab.z. 60 A 192.0.2.8"]
    );
    assert_eq!(
        records("$GENERATE 10-12/2 h${-1,3,d}-${0,0,X} 5 IN MX \"$ m$$\""),
        ["h009-a.z. 5 MX 10 m\\$.z.", "h011-c.z. 5 MX 12 m\\$.z."]
    );
    assert_eq!(records("$GENERATE 26-26 ${0,7,n} TXT \"n $\""), ["a.1.0.0.z. 60 TXT \"n\" \"26\""]);
    assert_eq!(records(r#"$GENERATE 1-1 a TXT "\"x $\"""#), [r#"a.z. 60 TXT "x 1""#]);
    assert_eq!(records(r#"$GENERATE 1-1 txt MX "10 m$""#), ["txt.z. 60 MX 10 m1.z."]);
    assert_eq!(records(r#"a TXT a="b c""#), [r#"a.z. 60 TXT "a=" "b c""#]);
}

#[test]
fn data_outside_the_zone_is_left_out_with_a_warning() {
    let parsed = read("f", format!("{HEAD}ns.other. A 192.0.2.1").as_bytes()).unwrap();
    assert_eq!((parsed.content.records, parsed.warnings[0].line), (3, 6));
}

#[test]
fn a_mistake_is_named_with_its_file_and_line() {
    let cases: &[(&[u8], &str)] = &[
        (b"a A 192.0.2.256", "f:6: A record: `192.0.2.256` is not an IPv4 address"),
        (b"a MX mail", "f:6: MX record: `mail` is not a number"),
        (b"a AAA ::1", "f:6: `AAA` is not a record type"),
        (b"a 192.0.2.1", "f:6: a type is missing"),
        (b"a A 192.0.2.1 # web", "f:6: A record: `#` is one word too many"),
        (b"# web", "f:6: comments in a zone file start with `;`"),
        (b"\na TXT ( x\nb A 192.0.2.1", "f:7: this `(` is never closed"),
        (b"a TXT \"x\nb TXT y\"", "f:6: a quoted string is not closed"),
        (b"a TXT \xe2\x80\x9cx\xe2\x80\x9d", "f:6: there is a typographic quote"),
        (b"; caf\xe9\na TXT caf\xe9", "f:7: this is not UTF-8"),
        (b"a\xc2\xa0A 192.0.2.1", "f:6: there is a no-break"),
        (b"a CH A 192.0.2.1", "f:6: the class is `CH`"),
        (b"a 3000000000 A 192.0.2.1", "f:6: `3000000000` is not a TTL"),
        (b"a A \\# 3 c00002", "f:6: A record: the bytes are not well formed"),
        (b"a TYPE999 x", "f:6: TYPE999 record: its data must be written as"),
        (b"a CNAME b\nc A 192.0.2.1\na TXT x", "f:8: a.z. has both a CNAME and TXT"),
        (b"a CNAME b\na CNAME c", "f:7: a.z. has a second, different CNAME"),
        (b"sub SOA a a 1 1 1 1 1", "f:6: this is a second SOA"),
        (b"$GENERATE 1-5000 a TXT $", "f:6: the TXT records of a.z. do not fit"),
        (b"$GENERATE 1-4000000000 h$ A 192.0.2.1", "f:6: the range `1-4000000000` has more than"),
        (b"$GENERATE 1-5/0 h$ A 192.0.2.1", "f:6: `1-5/0` is not a range"),
        (b"$INCLUDE missing", "f:6: cannot read dir/missing"),
        (b"$INCLUDE bad.inc", "bad.inc:2: A record"),
        (b"$INCLUDE self", "self:1: $INCLUDE goes more than 8 files deep"),
    ];
    for (body, expected) in cases {
        let problem = read("dir/f", &[HEAD.as_bytes(), body].concat()).unwrap_err().to_string();
        assert!(problem.starts_with(&format!("dir/{expected}")), "{problem}");
    }
    assert!(read("z.zone", b"; nothing\n").unwrap_err().cause.contains("no SOA"));
}

#[test]
fn arguments_are_one_record_each_or_one_together() {
    let parsed = |rtype, arguments: &[&str]| {
        let data = parse_arguments(
            rtype,
            &arguments.iter().map(|text| text.to_string()).collect::<Vec<_>>(),
        )?;
        Ok::<_, String>(data.iter().map(|data| format_data(rtype, data)).collect::<Vec<_>>())
    };
    assert_eq!(parsed(Type::MX, &["10", "mail.z"]).unwrap(), ["10 mail.z."]);
    assert_eq!(parsed(Type::MX, &["10 a.z", "20 b.z."]).unwrap(), ["10 a.z.", "20 b.z."]);
    assert_eq!(
        parsed(Type::TXT, &["v=DKIM1; k=rsa", "\"a\" \"b\""]).unwrap(),
        ["\"v=DKIM1; k=rsa\"", "\"a\" \"b\""]
    );
    assert_eq!(parsed(Type::CAA, &["0", "issue", "ca.z; x=1"]).unwrap(), ["0 issue \"ca.z; x=1\""]);
    assert!(parsed(Type::A, &["192.0.2.1", "::1"]).unwrap_err().contains("`::1`"));
}

#[test]
fn a_damaged_file_is_refused_or_exports_as_a_file_that_reads_back_the_same() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut accepted = 0;
    for _ in 0..20_000 {
        let (rtype, data, _) = SAMPLES[rng.random_range(0..SAMPLES.len())];
        let mut body =
            format!("a 5 IN {rtype} {data}\n$GENERATE 1-2 g${{1,2,x}} A 192.0.2.$\n").into_bytes();
        for _ in 0..rng.random_range(1..3) {
            let at = rng.random_range(0..body.len());
            let odd = b" \n\"\\();$@.09=,#\xc3";
            body[at] =
                if rng.random() { odd[rng.random_range(0..odd.len())] } else { rng.random() };
        }
        let Ok(first) = read("f", &[HEAD.as_bytes(), &body].concat()) else { continue };
        let root = first.content.root();
        let exported = Snapshot::of_file(first.content).to_text();
        assert_eq!(read("f", exported.as_bytes()).unwrap().content.root(), root, "{exported}");
        accepted += 1;
    }
    assert!(accepted > 1_000);
}

#[test]
fn any_bytes_of_any_type_can_be_printed() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(2);
    for _ in 0..20_000 {
        let (rtype, _, wire) = SAMPLES[rng.random_range(0..SAMPLES.len())];
        let rtype = rtype.parse().unwrap();
        let mut data = hex::decode(wire).unwrap();
        let at = rng.random_range(0..data.len());
        if rng.random() {
            data[at] = rng.random()
        } else {
            data.truncate(at)
        }
        let text = format_data(rtype, &data);
        assert_eq!(
            parse_arguments(rtype, &[text]).ok().map(|mut all| all.remove(0).into_vec()),
            is_valid(rtype, &data).then_some(data)
        );
    }
}
