//! Scenarios, replayed in virtual time against name servers that each test lays out.

mod cookies;
mod flawed;
mod forwarded;
mod hints;
mod hostile;
mod moving;
mod net;
mod transport;
mod walking;

use std::time::Duration;

use self::net::{Net, Quirk, records};
use super::*;
use crate::dns::{Parts, Rcode, Type};

const ROOT: &str = "192.0.2.1";
const TOP: &str = "192.0.2.2";
const ONE: &str = "192.0.2.11";
const TWO: &str = "192.0.2.12";
/// The server of every forward rule.
const FORWARDER: &str = "192.0.2.53";

/// The delegation of `a.top` to two servers, and that zone.
const A_DELEGATION: &str = "a.top NS ns1.a.top.; a.top NS ns2.a.top.; \
    ns1.a.top A 192.0.2.11; ns2.a.top A 192.0.2.12";
const A_ZONE: &str = "www.a.top A 10.0.0.1; mail.a.top A 10.0.0.2; x.y.z.a.top A 10.0.0.3";

/// A root, and `top` with these records.
fn with_top(top: &str) -> Net {
    let mut net = Net::new(". NS root.; root A 192.0.2.1");
    net.serve(ROOT, ".", ". NS root.; root A 192.0.2.1; top NS ns.top.; ns.top A 192.0.2.2");
    net.serve(TOP, "top", top);
    net
}

/// The same, with `a.top` on both of its servers.
fn usual(top: &str, zone: &str) -> Net {
    let mut net = with_top(&format!("{A_DELEGATION}; {top}"));
    for server in [ONE, TWO] {
        net.serve(server, "a.top", &format!("{A_DELEGATION}; {A_ZONE}; {zone}"));
    }
    net
}

/// Makes both servers of `a.top` return cookies, so that their denials are believed at once.
fn with_cookies(mut net: Net) -> Net {
    for server in [ONE, TWO] {
        net.script(server, |asked, parts| {
            parts.cookie = asked.cookie.as_ref().map(|ours| [&ours[..8], &[1; 8]].concat());
            Quirk::None
        });
    }
    net
}

fn ask_in_time(net: &mut Net, question: &str) -> (String, Duration) {
    let (outcome, took) = net.time(question);
    assert!(took < OVERDUE_AFTER, "{question}: {outcome} after {took:?}");
    (outcome, took)
}

/// The delegation of `zone` to `count` servers, at `10.NET.0.0` and up.
fn delegation(zone: &str, net: u8, count: u8) -> String {
    let server = |it| format!("{zone} NS ns{it}.{zone}.; ns{it}.{zone} A 10.{net}.0.{it}; ");
    (0..count).map(server).collect()
}

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// A server that answers every question with `rcode` alone.
fn failing(rcode: Rcode) -> impl FnMut(&net::Asked, &mut Parts) -> Quirk {
    move |_, parts| {
        *parts = Parts { rcode, has_edns: parts.has_edns, ..Parts::default() };
        Quirk::None
    }
}
