use super::*;

#[test]
fn the_built_in_hints_have_both_addresses_of_all_thirteen_servers() {
    assert_eq!(Hints::built_in().to_string(), "servers: 13, addresses: 26");
}

#[test]
fn hints_are_read_as_iana_dig_and_zone_files_write_them() {
    let expected =
        Hints::parse(b". NS a.root.\na.root. A 192.0.2.1\na.root. AAAA 2001:db8::1").unwrap();
    assert_eq!(expected.to_string(), "servers: 1, addresses: 2");
    for text in [
        "; IANA\r\n.   3600000  NS  A.ROOT.\r\nA.ROOT. 3600000 A 192.0.2.1\r\nA.ROOT. 3600000 AAAA 2001:DB8::1",
        ";; dig\n.\t518400\tIN\tNS\ta.root.\n. 1 IN RRSIG NS 8 0 1 1 1 1 . AA==\na.root. 1 IN A 192.0.2.1\n IN AAAA 2001:db8::1",
        "$TTL 1d\n@ SOA a.root. b. ( 1 2\n3 4 5 )\n NS a.root\ncom NS b.gtld\n$ORIGIN root.\na A 192.0.2.1\n AAAA 2001:db8::1",
    ] {
        assert_eq!(Hints::parse(text.as_bytes()), Ok(expected.clone()), "{text}");
    }
}

#[test]
fn bad_hints_are_refused_with_their_line() {
    for (text, line, cause) in [
        ("", 1, "names no root server"),
        ("\n. NS a.root.\nb.root. A 192.0.2.1", 2, "no root server has an A or AAAA"),
        (". NS a.root.\na.root. A 192.0.2", 2, "192.0.2"),
        ("192.0.2.1", 1, "as in a zone file"),
    ] {
        let fault = Hints::parse(text.as_bytes()).unwrap_err();
        assert!(fault.0 == line && fault.1.contains(cause), "{fault:?}");
    }
}
