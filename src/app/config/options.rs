//! The settings of `serve` and `check`. Each is declared here and nowhere else: its flag, which also
//! makes it a variable and a key in the file, what applies a change, and whether nodes must agree.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{BoolishValueParser, PathBufValueParser, TypedValueParser};
use clap::{ArgAction, Args, ValueHint, value_parser};
use humantime::format_duration;
use jiff::tz::TimeZone;
use tracing::level_filters::LevelFilter;
use url::Url;

use super::setting::Applies::{Reload, Restart, Ring};
use super::setting::Nodes::{Agree, AgreeInPart, AgreeWithin, MayDiffer, Own};
use super::setting::{Setting, list, settings, sorted};
use crate::core::node::Settings;
use crate::core::policy::parse_time_zone;
use crate::core::zones::text::parse_ttl;
use crate::dns::{BlockResponse, Name, TtlBounds};
use crate::net::endpoint::{Endpoint, parse_addr, parse_listen, parse_socket};
use crate::net::feeds::Source;
use crate::net::notify;
use crate::net::server::Network;
use crate::net::text_file::TextFile;
use crate::net::upstream::{Forward, UpstreamAddr, parse_suffix};
use crate::util::values::{
    format_list, parse_amount, parse_bound, parse_node_name, parse_size, parse_staleness,
    parse_time_or_off,
};

pub const DEFAULT_ADMIN: &str = "127.0.0.1:5380";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

fn text_file() -> impl TypedValueParser<Value = TextFile> {
    PathBufValueParser::new().map(TextFile::at)
}

fn parse_page_url(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or("expected a URL, such as http://dns1.lan:5380/")
}

fn parse_drain_time(text: &str) -> Result<Duration, &'static str> {
    let time = humantime::parse_duration(text.trim()).ok().filter(|time| time.as_secs() <= 600);
    time.ok_or("expected a time up to 10m with its unit, such as 15s")
}

fn parse_history_age(text: &str) -> Result<Duration, &'static str> {
    let age = parse_time_or_off(text).filter(|age| age.as_secs() <= 366 * 86_400);
    age.ok_or("expected `off`, or a time up to 366d with its unit, such as 7d")
}

fn parse_history_size(text: &str) -> Result<usize, &'static str> {
    parse_size(text)
        .and_then(|size| (size >= 128 << 10).then_some(size).ok_or("expected at least 128KB"))
}

fn parse_bootstrap(text: &str) -> Result<UpstreamAddr, String> {
    let server: UpstreamAddr = text.parse()?;
    let cause = "a bootstrap server must be given by address, such as 192.0.2.1 or tls://192.0.2.1#dns.example";
    server.socket_addr().map(|_| server).ok_or(cause.into())
}

fn parse_ttl_bound(text: &str) -> Result<u32, &'static str> {
    let seconds = parse_ttl(text.trim()).filter(|seconds| *seconds <= TtlBounds::default().max);
    seconds.ok_or("expected seconds, or a time such as 5m, up to 1d")
}

settings! {
    /// TOML file with any of these flags as its keys
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf> => Restart, Own;

    /// Answer DNS over UDP and TCP here (repeats)
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:5300", value_parser = parse_listen, value_delimiter = ',')]
    listen: Vec<SocketAddr> => Restart, Own;

    /// A resolver to forward to: IP[:PORT], tcp://IP, tls://HOST[#NAME] or https://HOST/PATH
    /// (repeats) [default: from /etc/resolv.conf]
    #[arg(long, value_name = "ADDR", value_delimiter = ',')]
    upstream: Vec<UpstreamAddr> => Ring, MayDiffer(|it| if it.resolv_conf.is_some() { "from resolv.conf".into() } else { list(&it.rules.upstreams) });

    /// Without --upstream, take the upstreams from this file, and follow its changes [default:
    /// /etc/resolv.conf]
    #[arg(long, value_name = "FILE")]
    resolv_conf: Option<PathBuf> => Reload, Own;

    /// A server that looks up the upstreams that are given by name (repeats) [default: the system's resolver]
    #[arg(long, value_name = "ADDR", value_parser = parse_bootstrap, value_delimiter = ',')]
    bootstrap: Vec<UpstreamAddr> => Ring, Own;

    /// Send the names under SUFFIX to this server instead (repeats)
    #[arg(long, value_name = "SUFFIX=ADDR", value_delimiter = ',')]
    forward: Vec<Forward> => Ring, AgreeInPart {
        part: |it| sorted(it.rules.forwards.keys()),
        whole: |it| sorted(it.rules.forwards.iter().map(|(suffix, to)| format!("{suffix}={}", format_list(to)))),
    };

    /// Resolve names under this suffix separately on each node, and never share them (repeats)
    #[arg(long, value_name = "SUFFIX", value_parser = parse_suffix, value_delimiter = ',')]
    unshared: Vec<Name> => Ring, Agree(|it| list(&it.rules.unshared));

    /// Deny names without a dot, such as `printer`, unless they are own or local names
    #[arg(long, value_name = "BOOL", action = ArgAction::Set, num_args = 0..=1, require_equals = true, default_value = "false", default_missing_value = "true", hide_default_value = true, hide_possible_values = true, value_parser = BoolishValueParser::new())]
    deny_dotless: bool => Ring, Agree(|it| it.rules.denies_dotless.to_string());

    /// Cache an answer for at least this long, unless it is signed
    #[arg(long, value_name = "TIME", default_value = "0", value_parser = parse_ttl_bound)]
    min_ttl: u32 => Ring, Agree(|it| it.rules.ttl_bounds.min.to_string());

    /// Cache an answer for at most this long
    #[arg(long, value_name = "TIME", default_value = "1d", value_parser = parse_ttl_bound)]
    max_ttl: u32 => Ring, Agree(|it| it.rules.ttl_bounds.max.to_string());

    /// Serve this zone file, or every one in this folder, on the whole ring (repeats)
    #[arg(long, value_name = "PATH", value_delimiter = ',')]
    zone: Vec<PathBuf> => Reload, Own;

    /// Keys from tsig-keygen, which authorise updates and transfers (repeats)
    #[arg(long, value_name = "FILE", value_delimiter = ',')]
    tsig_key_file: Vec<PathBuf> => Reload, Agree(|it| sorted(it.keys.iter().map(|key| &key.name)));

    /// Where to send NOTIFY when a zone changes: IP[:PORT], `name-servers` or `none` (repeats)
    /// [default: name-servers]
    #[arg(long, value_name = "TARGET", value_delimiter = ',')]
    notify: Vec<notify::Target> => Ring, Agree(|it| it.spell_notified(false));

    /// Who may query: an address, a prefix, or `private` for loopback and private ranges (repeats)
    #[arg(long, value_name = "NET", default_value = "private", value_delimiter = ',')]
    allow: Vec<Network> => Ring, MayDiffer(|it| list(&[&it.access]));

    /// Memory for cached answers [default: 256MB, or a quarter of the memory if that is less]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    cache_size: Option<usize> => Restart, Own;

    /// Refreshes ahead of expiry for each fetch that clients cause; 0 for none
    #[arg(long, value_name = "RATIO", default_value_t = Settings::default().refresh_budget, value_parser = parse_amount, allow_negative_numbers = true)]
    refresh_budget: f64 => Ring, Agree(|it| it.node.refresh_budget.to_string());

    /// Answer at once from data that expired at most this long ago, such as 1h, and refresh it
    #[arg(long, value_name = "TIME", default_value = "off", value_parser = parse_staleness)]
    serve_expired: Duration => Ring, Agree(|it| format_duration(it.node.serve_expired).to_string());

    /// Keep the cache in the data directory across a stop; the file shows what was asked [default: true]
    #[arg(long, value_name = "BOOL", action = ArgAction::Set, num_args = 0..=1, require_equals = true, default_value = "true", default_missing_value = "true", hide_default_value = true, hide_possible_values = true, value_parser = BoolishValueParser::new())]
    save_cache: bool => Restart, Own;

    /// On a stop, fail /readyz and keep answering for this long first, so that a load balancer can follow
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = parse_drain_time)]
    drain_time: Duration => Restart, Own;

    /// Threads that answer UDP [default: the CPUs available]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    workers: Option<u16> => Restart, Own;

    /// Directory for own records, the saved cache, the node's id, known peers and admin.token [default:
    /// ~/.local/state/beehive]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf> => Restart, Own;

    /// Serve the web page, /metrics and the API here
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_ADMIN, value_parser = parse_socket)]
    admin: SocketAddr => Restart, Own;

    /// Serve --admin over HTTPS, with --tls-cert and --tls-key. Plain HTTP is then taken only from this machine, and
    /// for health checks and metrics
    #[arg(long, value_name = "BOOL", action = ArgAction::Set, num_args = 0..=1, require_equals = true, default_value = "false", default_missing_value = "true", hide_default_value = true, hide_possible_values = true, value_parser = BoolishValueParser::new())]
    admin_tls: bool => Restart, Own;

    /// Where browsers reach the admin port, for `beehive page`, if that is not --admin. A host of
    /// 0.0.0.0 stands for this node's address in the ring
    #[arg(long, value_name = "URL", value_parser = parse_page_url)]
    page_url: Option<Url> => Restart, Own;

    /// This node's name, in NSID, id.server and status [default: the host's name and the node's id]
    #[arg(long, value_name = "TEXT", value_parser = parse_node_name)]
    name: Option<String> => Restart, Own;

    /// Append a line of JSON for each query to this file; `-` is standard output
    #[arg(long, value_name = "FILE")]
    query_log: Option<PathBuf> => Reload, Own;

    /// Keep this many recent queries in memory, for `beehive log` and the page
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u32).range(..=1_000_000))]
    history: u32 => Restart, Own;

    /// Keep queries on disk for this long, such as 7d, and counts by client for a year. Turning it off deletes them
    #[arg(long, value_name = "TIME", default_value = "off", value_parser = parse_history_age)]
    keep_history: Duration => Ring, Own;

    /// The most disk space that kept queries may take on each node
    #[arg(long, value_name = "SIZE", default_value = "256MB", value_parser = parse_history_size)]
    history_size: usize => Ring, Own;

    /// How the log on standard error is written
    #[arg(long, value_name = "FORMAT", value_enum, default_value = "text")]
    log_format: LogFormat => Restart, Own;

    /// error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter => Restart, Own;

    /// Block what this file or URL lists, on the whole ring (repeats)
    #[arg(long, value_name = "SOURCE", value_delimiter = ',', value_hint = ValueHint::AnyPath, help_heading = "Blocking and local names")]
    blocklist: Vec<Source> => Reload, Own;

    /// What a blocked name gets: `null` (0.0.0.0 or ::), `nxdomain` or `nodata`
    #[arg(
        long,
        value_name = "FORM",
        value_enum,
        default_value = "null",
        ignore_case = true,
        hide_possible_values = true,
        help_heading = "Blocking and local names"
    )]
    block_response: BlockResponse => Ring, Agree(|it| format!("{:?}", it.block_response).to_lowercase());

    /// Refuse private addresses in public answers, against DNS rebinding
    #[arg(long, value_name = "BOOL", action = ArgAction::Set, num_args = 0..=1, require_equals = true, default_value = "false", default_missing_value = "true", hide_default_value = true, hide_possible_values = true, value_parser = BoolishValueParser::new(), help_heading = "Blocking and local names")]
    refuse_private_answers: bool => Ring, Agree(|it| it.private_suffixes.is_some().to_string());

    /// Names under this suffix may have private addresses, as forwarded ones may (repeats)
    #[arg(long, value_name = "SUFFIX", value_parser = parse_suffix, value_delimiter = ',', help_heading = "Blocking and local names")]
    private_suffix: Vec<Name> => Ring, Agree(|it| list(it.private_suffixes.as_deref().unwrap_or_default()));

    /// Give the ring the names in this hosts file, or in this file of a DHCP server's leases or
    /// reservations (repeats)
    #[arg(
        long,
        value_name = "FILE",
        value_delimiter = ',',
        help_heading = "Blocking and local names"
    )]
    hosts: Vec<PathBuf> => Reload, Own;

    /// The suffix for leases, and for names without a dot in hosts files. If it is private, such as
    /// `lan`, no name under it goes to a public upstream
    #[arg(long, value_name = "SUFFIX", value_parser = parse_suffix, help_heading = "Blocking and local names")]
    hosts_domain: Option<Name> => Ring, Own;

    /// The time zone of schedules, such as Europe/Berlin [default: the machine's]
    #[arg(long, value_name = "ZONE", value_parser = parse_time_zone, help_heading = "Blocking and local names")]
    time_zone: Option<TimeZone> => Ring, Own;

    /// A router or proxy that may name the client it asks for, by an EDNS option (repeats)
    #[arg(long, value_name = "NET", value_delimiter = ',', help_heading = "Blocking and local names")]
    trusted_forwarder: Vec<Network> => Ring, Own;

    /// Resolve names from the root servers down, with no upstream
    #[arg(long, value_name = "BOOL", action = ArgAction::Set, num_args = 0..=1, require_equals = true, default_value = "false", default_missing_value = "true", hide_default_value = true, hide_possible_values = true, value_parser = BoolishValueParser::new(), help_heading = "Recursion")]
    recurse: bool => Ring, Agree(|it| it.rules.recursion.is_some().to_string());

    /// The root's servers, as a zone file [default: built in]
    #[arg(long, value_name = "FILE", value_parser = text_file(), value_hint = ValueHint::AnyPath, help_heading = "Recursion")]
    root_hints: Option<TextFile> => Ring, MayDiffer(|it| sorted(it.rules.recursion.iter().flat_map(|it| it.hints.addrs())));

    /// Tell each name server no more of a name than it needs [default: true]
    #[arg(long, value_name = "BOOL", action = ArgAction::Set, num_args = 0..=1, require_equals = true, default_value = "true", default_missing_value = "true", hide_default_value = true, hide_possible_values = true, value_parser = BoolishValueParser::new(), help_heading = "Recursion")]
    qname_minimisation: bool => Ring, Own;

    /// Follow delegations to loopback addresses, as on a test network
    #[arg(long, value_name = "BOOL", action = ArgAction::Set, num_args = 0..=1, require_equals = true, default_value = "false", default_missing_value = "true", hide_default_value = true, hide_possible_values = true, value_parser = BoolishValueParser::new(), help_heading = "Recursion")]
    allow_loopback_servers: bool => Ring, Own;

    /// The port on which all name servers are asked
    #[arg(long, value_name = "PORT", default_value_t = 53, value_parser = value_parser!(u16).range(1..), help_heading = "Recursion")]
    name_server_port: u16 => Ring, Own;

    /// Validate answers
    #[arg(long, value_name = "BOOL", action = ArgAction::Set, num_args = 0..=1, require_equals = true, default_value = "false", default_missing_value = "true", hide_default_value = true, hide_possible_values = true, value_parser = BoolishValueParser::new(), help_heading = "DNSSEC")]
    dnssec: bool => Ring, Agree(|it| it.rules.anchors.as_ref().map_or("off".into(), |it| list(&it.describe())));

    /// DS or DNSKEY records to trust (repeats) [default: the root's keys, built in]
    #[arg(long, value_name = "FILE", value_parser = text_file(), value_hint = ValueHint::AnyPath, value_delimiter = ',', help_heading = "DNSSEC")]
    trust_anchor: Vec<TextFile> => Ring, AgreeWithin;

    /// Do not validate the names under this suffix (repeats)
    #[arg(long, value_name = "SUFFIX", value_parser = parse_suffix, value_delimiter = ',', help_heading = "DNSSEC")]
    dnssec_exempt: Vec<Name> => Ring, AgreeWithin;

    /// Answer DNS over TLS here (repeats)
    #[arg(long, value_name = "ADDR", value_parser = |text: &str| parse_addr(text, Some(853)), value_delimiter = ',', help_heading = "Encryption")]
    tls_listen: Vec<SocketAddr> => Restart, Own;

    /// Answer DNS over HTTPS here, at /dns-query (repeats)
    #[arg(long, value_name = "ADDR", value_parser = |text: &str| parse_addr(text, Some(443)), value_delimiter = ',', help_heading = "Encryption")]
    https_listen: Vec<SocketAddr> => Restart, Own;

    /// The certificate and its chain for TLS and HTTPS, in PEM
    #[arg(long, value_name = "FILE", help_heading = "Encryption")]
    tls_cert: Option<PathBuf> => Reload, Own;

    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", help_heading = "Encryption")]
    tls_key: Option<PathBuf> => Reload, Own;

    /// CA certificates for verifying upstreams, in PEM (repeats) [default: the system's]
    #[arg(long, value_name = "FILE", value_parser = text_file(), value_hint = ValueHint::AnyPath, value_delimiter = ',', help_heading = "Encryption")]
    upstream_ca: Vec<TextFile> => Ring, Own;

    /// Queries a second from one address; 0 for no limit
    #[arg(long, value_name = "QPS", default_value_t = 0, help_heading = "Limits")]
    client_rate: u32 => Ring, MayDiffer(|it| it.client_rate.to_string());

    /// The most open TCP, TLS and HTTPS connections
    #[arg(long, value_name = "N", default_value_t = 2_048, value_parser = value_parser!(u32).range(2..=1 << 15), help_heading = "Limits")]
    max_connections: u32 => Ring, Own;

    /// The most open connections from one address
    #[arg(long, value_name = "N", default_value_t = 256, value_parser = value_parser!(u32).range(1..), help_heading = "Limits")]
    max_client_connections: u32 => Ring, Own;

    /// Listen for peer traffic (UDP) here; needs --secret-file [default: off, a ring of one]
    #[arg(long, value_name = "ADDR", value_parser = parse_socket, help_heading = "Ring")]
    cluster_listen: Option<SocketAddr> => Restart, Own;

    /// The address that peers connect to [default: this node's source address as they see it]
    #[arg(long, value_name = "ADDR", value_parser = parse_socket, help_heading = "Ring")]
    advertise: Option<SocketAddr> => Restart, Own;

    /// Any member of the ring; a host name may resolve to several (repeats)
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', help_heading = "Ring")]
    join: Vec<Endpoint> => Restart, Own;

    /// The ring's secret, from `beehive keygen`
    #[arg(long, value_name = "FILE", help_heading = "Ring")]
    secret_file: Option<PathBuf> => Reload, Own;

    /// Mean overlay hops per lookup that replication aims for
    #[arg(long, value_name = "C", default_value_t = Settings::default().target_hops, value_parser = parse_amount, allow_negative_numbers = true, help_heading = "Ring")]
    target_hops: f64 => Ring, Agree(|it| it.node.target_hops.to_string());

    /// Queries a second per node at which a name is copied to every node at once; 0 for never
    #[arg(long, value_name = "QPS", default_value_t = Settings::default().hot_rate, value_parser = parse_amount, allow_negative_numbers = true, help_heading = "Ring")]
    hot_rate: f64 => Ring, Agree(|it| it.node.hot_rate.to_string());

    /// Leave every fetch to the name's home, even where this node's own upstream would be quicker
    #[arg(long, value_name = "BOOL", action = ArgAction::Set, num_args = 0..=1, require_equals = true, default_value = "false", default_missing_value = "true", hide_default_value = true, hide_possible_values = true, value_parser = BoolishValueParser::new(), help_heading = "Ring")]
    fetch_at_home: bool => Ring, MayDiffer(|it| it.node.fetch_at_home.to_string());

    /// Keep a copy of this node's busy names within this round trip, such as 20ms
    #[arg(long, value_name = "TIME", value_parser = parse_bound, help_heading = "Ring")]
    latency_bound: Option<Duration> => Ring, Own;

    /// The most nodes that may depend on this one for near copies
    #[arg(long, value_name = "N", default_value_t = Settings::default().capacity as u16, value_parser = value_parser!(u16).range(1..=1_024), help_heading = "Ring")]
    capacity: u16 => Restart, Own;

    /// Load, in queries a second, at which peers send lookups to other holders whenever they can
    #[arg(long, value_name = "QPS", value_parser = parse_amount, allow_negative_numbers = true, help_heading = "Ring")]
    high_watermark: Option<f64> => Restart, Own;

    /// Load at which peers start to send fewer lookups [default: half the high watermark]
    #[arg(long, value_name = "QPS", value_parser = parse_amount, allow_negative_numbers = true, help_heading = "Ring")]
    low_watermark: Option<f64> => Restart, Own;
}
