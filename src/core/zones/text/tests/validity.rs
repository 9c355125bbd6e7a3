//! Data that has the fields of its type, and that dig would still reject.

use super::*;

fn verdict(line: &str) -> Result<(), String> {
    let file = format!("{HEAD}x {line}");
    read("f", file.as_bytes()).map(drop).map_err(|problem| problem.cause)
}

#[test]
fn data_that_clients_cannot_read_is_refused_with_the_cause() {
    for (line, cause) in [
        ("DS 1 13 2 abcd", "has 32 bytes, and this one has 2"),
        ("CDS 1 13 1 abcd", "has 20 bytes"),
        ("DS \\# 6 00010d02abcd", "has 32 bytes"),
        ("SSHFP 4 2 abcd", "has 32 bytes"),
        ("ZONEMD 1 1 1 00112233445566778899aabbcc", "has 48 bytes"),
        ("DNSKEY 257 3 13", "the key is empty"),
        ("DNSKEY 257 3 253 /w==", "private algorithm"),
        ("RRSIG A 13 2 60 20300101000000 20200101000000 1 z.", "the signature is empty"),
        ("OPENPGPKEY", "empty"),
        ("CERT 1 1 1", "empty"),
        ("NSEC y", "empty"),
        ("NSEC \\# 5 00 00024000", "not well formed"),
        ("NSEC3 1 0 0 - 00000000 A", "has 20 bytes"),
        ("NSEC3 2 0 0 - 00000000 A", "must start with a hash"),
        ("TLSA 3 1 1 abcd", "has 32 bytes"),
        ("CAA 0 is-sue \"a\"", "letters and digits"),
        ("HTTPS 1 . mandatory=alpn", "`alpn` is listed as mandatory"),
        ("HTTPS 1 . mandatory=mandatory", "`mandatory` is not well formed"),
        ("HTTPS 1 . mandatory=port,port port=1", "`mandatory` is not well formed"),
        ("HTTPS 1 . no-default-alpn", "needs `alpn`"),
        ("HTTPS 1 . key4", "`ipv4hint` is not well formed"),
        ("SVCB 1 . alpn=h2 dohpath=/q", "`dohpath` is not well formed"),
        ("SVCB \\# 15 000100 000300020050 000100020168", "order"),
        ("NAPTR 1 1 u s \"!a!b\" .", "three delimiters"),
        ("NAPTR 1 1 u s \"!a!b!x\" .", "only the flag"),
        ("NAPTR 1 1 u s \"!(a!b!\" .", "never closed"),
        ("NAPTR 1 1 u s \"!^+1$!b!\" .", "nothing to repeat"),
        ("NAPTR 1 1 u s \"!a{3,2}!b!\" .", "bounds"),
        ("NAPTR 1 1 u s \"![z-a]!b!\" .", "bracket"),
        ("NAPTR 1 1 u s \"!(a)!\\\\2!\" .", "refers to a group"),
        ("L32 \\# 2 0001", "not well formed"),
    ] {
        let said = verdict(line).expect_err(line);
        assert!(said.contains(cause), "{line}: {said}");
    }
}

#[test]
fn unusual_data_that_clients_can_read_is_taken() {
    for line in [
        "CDS 0 0 0 00",
        "CDNSKEY 0 3 0 AA==",
        "DS 1 13 99 abcd",
        "KEY 49152 3 1",
        "SVCB 1 . mandatory=port,alpn alpn=h2 no-default-alpn port=1 dohpath=/q{?dns}",
        "NAPTR 1 1 u s \"\" a.",
        r#"NAPTR 1 1 u s "/^\\+(1|44)([[:digit:]a-f-]{2,})\\/?$/sip:\\2@z/i" ."#,
        "L32 \\# 6 0001c0000201",
    ] {
        assert_eq!(verdict(line), Ok(()), "{line}");
    }
}

#[test]
fn the_error_for_a_rare_type_points_to_the_generic_form() {
    for line in ["HIP 2 2001 AwEA", "WKS 192.0.2.1 6 25", "WINS L2 C900 192.0.2.1"] {
        let said = verdict(line).unwrap_err();
        assert!(said.contains("\\# LENGTH HEX") && said.contains("RFC 3597"), "{said}");
    }
}
