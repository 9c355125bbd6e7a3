use super::*;
use crate::zones::tests::lines;

const NOW: u64 = 1_800_000_000;

fn read(text: &str, domain: Option<&str>) -> HostsFile {
    parse_hosts(text, domain.map(name).as_ref(), NOW)
}

fn pairs(file: &HostsFile) -> Vec<String> {
    file.hosts.iter().map(|host| format!("{} {}", host.name, host.addr)).collect()
}

#[test]
fn a_hosts_file_gives_its_reachable_names_and_reports_only_real_faults() {
    let file = read(
        "127.0.0.1 localhost\n127.0.1.1 laptop\n::1 ip6-localhost\nfe00::0 ip6-localnet\nff02::1 ip6-allnodes\n\
         255.255.255.255 broadcasthost\nfe80::1%lo0 localhost\n0.0.0.0 ads.example\n\n\
         10.0.0.7\tNAS files.example. # the NAS\n fd00::7 nas\n10.0.0.8 büro\n10.0.0.300 typo\n10.0.0.9 a/b\n",
        Some("lan"),
    );
    let expected = [
        "nas.lan. 10.0.0.7",
        "files.example. 10.0.0.7",
        "nas.lan. fd00::7",
        "xn--bro-hoa.lan. 10.0.0.8",
    ];
    assert_eq!(pairs(&file), expected);
    assert_eq!(Vec::from_iter(file.report.skipped.iter().map(|it| it.examples[0].line)), [13, 14]);
}

#[test]
fn dnsmasq_leases_count_until_they_expire() {
    let file = read(
        "1800000600 aa:bb:cc:00:00:01 10.0.0.1 Phone 01:aa\n1800000000 aa:bb:cc:00:00:02 10.0.0.2 old *\n\
         0 aa:bb:cc:00:00:03 10.0.0.3 printer *\n1800000100 aa:bb:cc:00:00:04 10.0.0.4 * *\n\
         duid 00:01:00:01\n1800000900 1234 fd00::1 phone 00:01\n",
        Some("lan"),
    );
    assert_eq!(
        pairs(&file),
        ["phone.lan. 10.0.0.1", "printer.lan. 10.0.0.3", "phone.lan. fd00::1"]
    );
    assert_eq!((file.expires, file.report.skipped), (Some(NOW + 600), Vec::new()));
}

#[test]
fn the_last_of_keas_lines_for_an_address_counts() {
    let file = read(
        "address,hwaddr,client_id,valid_lifetime,expire,subnet_id,fqdn_fwd,fqdn_rev,hostname,state,user_context\n\
         10.0.0.1,aa,,600,1800000600,1,0,0,first,0,\n10.0.0.1,bb,,600,1800000700,1,0,0,second.example.org.,0,\n\
         10.0.0.2,cc,,600,1800000600,1,0,0,released,0,\n10.0.0.2,cc,,0,1800000600,1,0,0,released,0,\n\
         10.0.0.3,dd,,600,1800000600,1,0,0,declined,1,\n10.0.0.4,ee,,600,1700000000,1,0,0,old,0,\n\
         address,duid,valid_lifetime,expire,subnet_id,pref_lifetime,lease_type,iaid,prefix_len,fqdn_fwd,fqdn_rev,hostname,hwaddr,state\n\
         fd00::1,00,600,1800000600,1,300,0,1,128,0,0,six,,0\nfd00:1::,00,600,1800000600,1,300,2,1,56,0,0,router,,0\n",
        Some("lan"),
    );
    assert_eq!(pairs(&file), ["second.lan. 10.0.0.1", "six.lan. fd00::1"]);
}

#[test]
fn a_dhcp_client_cannot_name_itself_out_of_the_local_domain_or_into_trust() {
    let leased = |client: &str, domain| pairs(&read(&format!("0 aa 10.0.0.1 {client} *"), domain));
    assert_eq!(leased("login.bank.example", Some("lan")), ["login.lan. 10.0.0.1"]);
    assert_eq!(leased("laptop", None), ["laptop. 10.0.0.1"]);
    for (client, domain) in [
        ("WPAD", Some("lan")),
        ("wpad.lan.", Some("lan")),
        ("wpad", None),
        ("com", None),
        ("ai", None),
        (r"\119pad", Some("lan")),
    ] {
        assert_eq!(leased(client, domain), [""; 0], "{client}");
    }
}

#[test]
fn a_hosts_file_on_any_node_outranks_a_lease_for_the_same_name_or_address() {
    let mut policies = Policies::default();
    let files =
        ["0 aa 10.0.0.66 nas *\n0 bb 10.0.0.7 guest *\n", "10.0.0.7 nas files\nfd00::7 nas\n"];
    for (id, text) in (1..).map(Id).zip(files) {
        let head = HostsHead { node: NodeName { id, name: "n".into() }, files: Vec::new() };
        policies.load(&NodeHosts::document(head, &read(text, Some("lan")).hosts, 1));
    }
    let mut records = lines(policies.policy.hosts.records().cloned());
    records.sort();
    let reverse = format!("7.{}d.f.ip6.arpa. 30 PTR nas.lan.", "0.".repeat(29));
    let expected = [
        "7.0.0.10.in-addr.arpa. 30 PTR nas.lan.",
        "files.lan. 30 A 10.0.0.7",
        "guest.lan. 30 A 10.0.0.7",
        "nas.lan. 30 A 10.0.0.7",
        "nas.lan. 30 AAAA fd00::7",
    ];
    assert_eq!(records, [&[&*reverse][..], &expected].concat());
}
