//! Zones as providers export them, in the shapes that are not quite standard.

use super::*;

const SOA: &str = "3600 IN SOA corp.example. root.corp.example. ( 1 7200 3600 86400 3600 )";
const WWW: &str = "www.corp.example. 300 IN A 192.0.2.1";

/// The owners of the zone's records and its first warning, or else why it is refused.
fn load(file: &str, origin: Option<&str>, text: &str) -> Result<(String, String), String> {
    let origin = origin.map(|origin| origin.parse().unwrap());
    let parsed = parse(text.as_bytes(), Path::new(file), origin, &mut |_| Err(String::new()));
    let Parsed { content, warnings } = parsed.map_err(|problem| problem.cause)?;
    let zone = Snapshot::of_file(content);
    let owners: Vec<_> = zone.records().map(|record| record.name.to_string()).collect();
    Ok((owners.join(" "), warnings[0].cause.clone()))
}

#[test]
fn an_soa_owner_without_its_last_dot_is_the_whole_name() {
    let text = format!("corp.example {SOA}\ncorp.example MX 1 a.\nftp.corp.example TXT a\n{WWW}");
    for (file, origin, head) in [
        ("corp.example.txt", None, ""),
        ("export.txt", None, ""),
        ("", None, ""),
        ("export.txt", Some("corp.example"), ""),
        ("export.txt", None, "$ORIGIN corp.example.\n"),
        ("export.txt", Some("corp.example"), "$ORIGIN corp.example\n"),
    ] {
        let (owners, note) = load(file, origin, &format!("{head}{text}")).unwrap();
        assert_eq!(owners, "corp.example. corp.example. ftp.corp.example. www.corp.example.");
        assert!(note.contains("has no last dot"), "{note}");
    }
    let (owners, _) = load("f", None, &format!("$ORIGIN example.\ncorp {SOA}\n{WWW}")).unwrap();
    assert_eq!(owners, "corp.example. www.corp.example.", "a relative owner stays relative");
}

#[test]
fn a_file_is_the_root_zone_only_if_that_is_said() {
    let export = format!("$ORIGIN .\n@ {SOA}\n{WWW}");
    for origin in [None, Some("corp.example")] {
        let (owners, note) = load("export.txt", origin, &export).unwrap();
        assert_eq!(owners, "corp.example. www.corp.example.");
        assert!(note.contains("is taken to be corp.example."), "{note}");
    }
    for rest in ["", "other.example. 1 A 192.0.2.1", "@ NS a.root.\nwww.corp.example. A 192.0.2.1"]
    {
        let cause = load("f", None, &format!("$ORIGIN .\n@ {SOA}\n{rest}")).unwrap_err();
        assert!(cause.contains("the root zone"), "{cause}");
    }
    for (origin, text) in [(Some("."), export), (None, format!(". {SOA}\n{WWW}"))] {
        let (owners, note) = load("f", origin, &text).unwrap();
        assert!(owners == ". www.corp.example." && note.contains("root zone"), "{note}");
    }
}

#[test]
fn a_name_that_the_file_contradicts_is_an_error() {
    for (file, origin, head, cause) in [
        ("f", Some("other.example"), "corp.example.", "the origin is given as other.example."),
        ("f", Some("other.example"), "$ORIGIN corp.example.\n@", "the origin is given as"),
        ("f", Some("other.example"), "corp.example", "the origin is given as"),
        ("f", Some("other.example"), "@", "no other record lies in that zone"),
        ("f", Some("other.example"), "$ORIGIN .\n@", "the root zone"),
        ("export.txt", None, "@", "the file's name makes this the zone export."),
    ] {
        let said = load(file, origin, &format!("{head} {SOA}\n{WWW}")).unwrap_err();
        assert!(said.contains(cause), "{head}: {said}");
    }
}

#[test]
fn an_origin_that_most_records_lie_outside_is_an_error() {
    let text = format!("@ {SOA}\n@ NS a.\n{WWW}\nftp.corp.example. A 192.0.2.2");
    assert!(load("f", Some("other.example"), &text).unwrap_err().contains("lie outside"));
}

#[test]
fn a_windows_export_is_the_zone_that_its_header_names() {
    let body = format!("@ {SOA}\r\nwww A 192.0.2.1");
    let (owners, note) = load("export.txt", None, &body).unwrap();
    assert!(owners == "export. www.export." && note.contains("only the file's name"), "{note}");
    for zone in ["corp.example zone.", "Default zone scope in zone corp.example."] {
        let text = format!(";\r\n;  Database file a.dns for {zone}\r\n{body}");
        for file in ["export.txt", "corp.example.dns.bak", ""] {
            assert_eq!(load(file, None, &text).unwrap().0, "corp.example. www.corp.example.");
        }
        assert!(load("f", Some("other.example"), &text).unwrap_err().contains("an export of"));
    }
}

#[test]
fn the_ageing_stamps_of_windows_are_skipped() {
    assert_eq!(
        records("pc [AGE:3700001]\t1200\tA\t192.0.2.7\n\t[age:0] 1200 A 192.0.2.8"),
        ["pc.z. 1200 A 192.0.2.7", "pc.z. 1200 A 192.0.2.8"]
    );
}

#[test]
fn the_owners_of_godaddy_and_route_53_are_read_as_meant_with_a_warning() {
    let body = "_sip._tls.@ [Aging:3700001] 60 TXT a\n\\052.z. 60 TXT b\n\\052.sub 60 TXT c\n\
                0\\05725 60 TXT d\na\\.@ 60 TXT e\nx\\052 60 TXT f\n\\065\\032 60 TXT g\n";
    let owners = records(body).into_iter().map(|line| line.split(' ').next().unwrap().to_owned());
    let expected =
        [r"*.z.", "0925.z.", "_sip._tls.z.", r"a\032.z.", r"a\.\@.z.", "*.sub.z.", "x4.z."];
    assert_eq!(Vec::from_iter(owners), expected);
    assert_eq!(records("a MX 1 mail.@\n TXT a.@"), ["a.z. 60 MX 1 mail.z.", "a.z. 60 TXT \"a.@\""]);
    let warnings = read("f", format!("{HEAD}{body}").as_bytes()).unwrap().warnings;
    let warnings = Vec::from_iter(warnings.iter().map(|it| &it.cause));
    let signs = ["mean `_sip._tls`", "mean `*.z.`", "mean `*.sub`", "for `/`", "for `*`"];
    assert!(
        warnings.len() == 5 && warnings.iter().zip(signs).all(|(it, sign)| it.contains(sign)),
        "{warnings:?}"
    );
}
