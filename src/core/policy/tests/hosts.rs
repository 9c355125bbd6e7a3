use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::core::zones::tests::lines;

const NOW: u64 = 1_800_000_000;

fn read(text: &str, domain: Option<&str>) -> HostsFile {
    parse_hosts(text, domain.map(name).as_ref(), NOW)
}

fn pairs(file: &HostsFile) -> Vec<String> {
    file.hosts.iter().map(|host| format!("{} {}", host.name, host.addr)).collect()
}

impl Policies {
    fn put_hosts(&mut self, head: &HostsHead, text: &str) {
        let (file, held) = (read(text, Some("lan")), self.policy.hosts.of_node(head.node.id));
        let document = NodeHosts::document(head, &Vec::from_iter(&file.hosts), held);
        self.apply(NodeHosts::batch(head, document).unwrap());
    }
}

fn head(node: u128) -> HostsHead {
    HostsHead {
        node: NodeName { id: Id(node), name: "n".into() },
        files: Vec::new(),
        domain: Some(name("lan")),
    }
}

#[test]
fn local_names_that_change_step_by_step_end_as_those_that_are_read_at_once() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let (mut stepwise, mut files) = (Policies::default(), [Vec::new(), Vec::new()]);
    for round in 0..40 {
        let (node, lines) = (round % 2, &mut files[round % 2]);
        let loss = if round % 13 == 12 { 0.9 } else { 0.02 };
        lines.retain(|_| !rng.random_bool(loss));
        for _ in 0..rng.random_range(0..300) {
            let [host, addr] = [(); 2].map(|()| rng.random_range(0..900));
            let addr = format!("10.0.{}.{}", addr / 250, addr % 250);
            lines.push(match rng.random_range(0..5) {
                0 => format!("{addr} h{host}\n"),
                1 => format!("{addr} h{host}.site{}.example\n", host % 200),
                _ => format!("0 aa:{host} {addr} h{host} *\n"),
            });
        }
        stepwise.put_hosts(&head(node as u128), &lines.concat());
        let mut at_once = Policies { node: stepwise.node.restarted(), ..Policies::default() };
        at_once.compile();
        let [found, expected] = [&stepwise, &at_once].map(|it| {
            let hosts = &it.policy.hosts;
            let bare = (0..900).map(|it| hosts.full_name(name(&format!("h{it}")).wire()).cloned());
            let parents =
                (0..200).map(|it| hosts.has_name_below(name(&format!("site{it}.example")).wire()));
            (
                Vec::from_iter(hosts.records(&Name::root())),
                Vec::from_iter(bare),
                Vec::from_iter(parents),
            )
        });
        assert!(found == expected, "round {round}");
    }
}

#[test]
fn compiling_one_changed_lease_takes_a_small_part_of_the_work_for_all() {
    let leases = |last| {
        String::from_iter(
            (0..last).map(|it| format!("0 aa:{it} 10.0.{}.{} h{it} *\n", it / 250, it % 250)),
        )
    };
    let mut policies = Policies::default();
    let mut allocations = |text: String| {
        let previous = Arc::clone(&policies.policy);
        policies.put_hosts(&head(1), &text);
        let job = CompileJob {
            configuration: policies.node.configuration(),
            unix_micros: 0,
            time_zones: TimeZones::default(),
            previous,
        };
        allocation_counter::measure(|| drop(job.run())).count_total
    };
    let [all, one] = [20_000, 20_001].map(|last| allocations(leases(last)));
    assert!(one * 20 < all, "{one} of {all}");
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
        let head =
            HostsHead { node: NodeName { id, name: "n".into() }, files: Vec::new(), domain: None };
        policies.put_hosts(&head, text);
    }
    let mut records = lines(policies.policy.hosts.records(&Name::root()));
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

#[test]
fn a_machines_newer_ipv4_lease_replaces_its_older_one() {
    let kea = "address,hwaddr,client_id,valid_lifetime,expire,hostname,state\n\
        10.0.2.7,aa,,600,1800000500,vm,0\n10.0.1.7,aa,,86400,1800080000,vm,0\n\
        10.0.1.8,bb,1,600,1800000100,now,0\n10.0.2.8,cc,1,600,1800000200,now,0\n\
        10.0.3.1,dd,2,600,1800000100,behind,0\n10.0.3.2,dd,2,600,1800000200,bridge,0\n\
        fd00::1,aa,,600,1800000100,vm,0\nfd00::2,aa,,600,1800000200,vm,4\n";
    let expected =
        "vm. 10.0.2.7, now. 10.0.2.8, behind. 10.0.3.1, bridge. 10.0.3.2, vm. fd00::1, vm. fd00::2";
    assert_eq!(pairs(&read(kea, Some("lan"))).join(", ").replace(".lan.", "."), expected);
    let dnsmasq = "1800000900 aa 10.0.0.1 pc 01:aa\n1800000600 aa 10.0.0.2 PC *\n";
    assert_eq!(pairs(&read(dnsmasq, Some("lan"))), ["pc.lan. 10.0.0.1"]);
}

#[test]
fn iscs_leases_and_reservations_are_read_up_to_the_last_whole_block() {
    let file = read(
        "# The format of this file is documented in dhcpd.leases(5).\nauthoring-byte-order little-endian;\n\
         server-duid \"\\000\\001{\\\"\";\n\
         lease 10.0.0.1 {\n  ends never;\n  client-hostname \"first\";\n}\n\
         lease 10.0.0.1 {\n  starts 5 2027/01/15 07:50:00;\n  ends 5 2027/01/15 08:10:00;\n  binding state active;\n  \
           next binding state free;\n  uid \"\\001};#\";\n  client-hostname \"Laptop\";\n  \
           on expiry { set ddns-fwd-name = \"wrong\"; }\n}\n\
         lease 10.0.0.2 { ends epoch 1800009000; # Fri\n  set ddns-fwd-name = \"tv.lan\"; }\n\
         lease 10.0.0.3 { ends never; client-hostname \"freed\"; }\nlease 10.0.0.3 { binding state free; }\n\
         lease 10.0.0.4 { ends 4 2020/01/02 03:04:05 UTC; client-hostname \"old\"; }\n\
         lease 10.0.0.5 { ends soon; client-hostname \"odd\"; }\n\
         ia-na \"x\" { iaaddr fd00::1 { binding state active; ends never; set ddns-fwd-name = \"six.lan\"; } }\n\
         host printer { dynamic; hardware ethernet 02:00:00:00:00:01; fixed-address 10.0.0.6; }\n\
         host gone { fixed-address 10.0.0.7; }\nhost gone { dynamic; deleted; }\n\
         lease 10.0.0.8 {\n  client-hostname \"half\";\n",
        Some("lan"),
    );
    let expected =
        ["printer.lan. 10.0.0.6", "laptop.lan. 10.0.0.1", "tv.lan. 10.0.0.2", "six.lan. fd00::1"];
    assert_eq!(pairs(&file), expected);
    assert_eq!(file.expires, Some(NOW + 600));
    assert!(
        file.report.skipped[0].lines == 1
            && file.report.skipped[0].examples[0].text.contains("soon")
    );
}

#[test]
fn odhcpds_leases_are_leases_although_it_repeats_them_as_a_hosts_file() {
    let file = read(
        "fd00::5\tphone.lan\tphone\n# br-lan 000300 1a phone 1800000600 5 128 fd00::5/128 2001:db8::5/128 \n\
         # br-lan 000301 1 router -1 10 60 fd00:0:0:10::/60\n# br-lan 000302 1 - -1 6 128 fd00::6/128\n\
         10.0.0.9\twpad.lan\twpad\n# br-lan 2:0:0:0:0:9 ipv4 wpad -1 a000009 32 10.0.0.9/32\n\
         # br-lan 2:0:0:0:0:7 ipv4 nas -1 a000007 32 10.0.0.7/32\n# br-lan 2:0:0:0:0:8 ipv4 old 0 a000008 32 10.0.0.8/32\n",
        Some("lan"),
    );
    assert_eq!(pairs(&file), ["nas.lan. 10.0.0.7", "phone.lan. 2001:db8::5", "phone.lan. fd00::5"]);
    let comment = "10.0.0.1 a\n# eth0 on the vlan 10 mask 24 10.0.0.1/32\n";
    assert!(!read(comment, None).hosts[0].is_lease);
    let mixed =
        read("# lan 2:0 ipv4 a -1 1 32 10.0.0.1/32\n# lan 2:0 ipv4 b\n10.0.0.2 c\n", Some("lan"));
    assert_eq!(pairs(&mixed), ["c.lan. 10.0.0.2", "a.lan. 10.0.0.1"]);
    assert_eq!(mixed.report.skipped[0].examples[0].line, 2);
}

#[test]
fn dnsmasqs_reservations_give_names_whatever_the_order_of_their_fields() {
    let file = read(
        "dhcp-range=10.0.0.50,10.0.0.99,12h\ndhcp-host=02:00:00:00:00:01,10.0.0.1,nas,infinite # NAS\n\
         dhcp-host = tv, set:kids, id:01:02, 10.0.0.2, [fd00::2], [::56], 45m\n02:00:00:00:00:03,10.0.0.3,cam\n\
         dhcp-host=02:00:00:00:00:04,roamer\ndhcp-host=02:00:00:00:00:05,ignore\nhost-record=gw.example,fd00::9,300\n\
         dhcp-host=12:34:56:78:9a:bc:de:f0,02-00-00-00-00-09,10.0.0.6,ib.lan,24H\n",
        Some("lan"),
    );
    let expected = "nas.lan. 10.0.0.1, tv.lan. 10.0.0.2, tv.lan. fd00::2, cam.lan. 10.0.0.3, gw.example. fd00::9, ib.lan. 10.0.0.6";
    assert_eq!(pairs(&file).join(", "), expected);
    assert!(file.hosts.iter().all(|host| !host.is_lease) && file.hosts[5].has_bare_form);
    assert_eq!(Vec::from_iter(file.report.skipped.iter().map(|it| it.examples[0].line)), [1, 5]);
}

#[test]
fn a_file_that_gives_nothing_or_is_a_blocklist_says_so() {
    let lines = |addr: &str, count| {
        String::from_iter((0..count).map(|it| format!("{addr} n{it}.example\n")))
    };
    let own = "10.0.0.1 nas\n";
    for (text, words, is_mistaken) in [
        (lines("0.0.0.0", 2) + own, "give it to --blocklist", true),
        (lines("127.0.0.1", 20), "give it to --blocklist", true),
        ("{\"leases\": []}\n".into(), "it gives no names: skipped 1 line", true),
        ("127.0.0.1 localhost\n".into(), "it gives no names", false),
        (String::new(), "it gives no names", false),
    ] {
        let file = read(&text, None);
        assert!(file.complaint().unwrap().contains(words), "{text}");
        assert_eq!(file.is_mistaken(), is_mistaken, "{text}");
    }
    for text in [lines("0.0.0.0", 1) + own, lines("127.0.0.1", 5) + own] {
        assert_eq!(read(&text, None).complaint(), None);
    }
}

#[test]
fn a_lease_file_that_is_read_by_its_changes_gives_what_a_whole_reading_gives() {
    let header = "address,hwaddr,client_id,valid_lifetime,expire,hostname,state";
    let (mut rng, mut cheap) = (Xoshiro256PlusPlus::seed_from_u64(1), 0);
    for run in 0..60 {
        let line = |rng: &mut Xoshiro256PlusPlus, now: u64| {
            let [addr, number, machine] = [250, 200, 3].map(|limit| rng.random_range(1..limit));
            let odd = ["*", "wpad", "de", "a_!", "Host7.x", "host7"];
            let name = odd.get(number).map_or(format!("host{number}"), ToString::to_string);
            let (expires, state) = (now + rng.random_range(0..400), rng.random_range(0..5) / 4);
            match rng.random_range(0..400) {
                0 => format!("10.0.0.{addr} {name}"),
                1 => ["", "duid 00:01", "nonsense", header, "lease 10.0.0.1 {"][addr % 5].into(),
                _ if run % 2 == 0 => format!("{expires} 02:0{machine} 10.0.0.{addr} {name} *"),
                _ => format!("10.0.0.{addr},02:0{machine},,400,{expires},{name},{state}"),
            }
        };
        let mut lines = Vec::from_iter((run % 2 == 1).then(|| header.to_owned()));
        lines.extend((0..100).map(|_| line(&mut rng, NOW)));
        let (mut followed, mut now, domain) = (FollowedHosts::default(), NOW, name("lan"));
        for _ in 0..40 {
            let [from, to] = [(); 2].map(|()| rng.random_range(0..lines.len()));
            match rng.random_range(0..6) {
                0 => _ = lines.remove(from),
                1 => lines.swap(from, to),
                2 => lines[from] = line(&mut rng, now),
                3 => now = now + rng.random_range(0..12) - 1,
                _ => lines.insert(to + 1, line(&mut rng, now)),
            }
            let text = lines.join("\n");
            cheap += usize::from(followed.read(&text, Some(&domain), now) < lines.len() / 3);
            let [mut ours, mut whole] =
                [followed.file.clone(), parse_hosts(&text, Some(&domain), now)];
            ours.hosts.sort();
            whole.hosts.sort();
            assert_eq!((ours.hosts, ours.report), (whole.hosts, whole.report), "{text}");
            assert!(whole.expires.is_none_or(|at| ours.expires.is_some_and(|ours| ours <= at)));
        }
    }
    assert!(cheap > 1_000, "{cheap}");
}
