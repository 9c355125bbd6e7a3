//! The flags of `serve` and `check`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::{ArgAction, Args, ValueHint, value_parser};
use tracing::level_filters::LevelFilter;
use url::Url;

use crate::core::node::Settings;
use crate::dns::{BlockResponse, Name};
use crate::net::endpoint::{Endpoint, parse_addr, parse_listen, parse_socket};
use crate::net::feeds::Source;
use crate::net::notify;
use crate::net::server::Network;
use crate::net::upstream::{Forward, UpstreamAddr, parse_suffix};
use crate::util::values::{
    parse_amount, parse_bound, parse_node_name, parse_size, parse_staleness,
};

pub const DEFAULT_ADMIN: &str = "127.0.0.1:5380";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

fn parse_page_url(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or("expected a URL, such as http://dns1.lan:5380/")
}

#[derive(Args, Debug)]
#[group(id = super::SETTINGS)]
pub struct Options {
    /// TOML file with any of these flags as its keys
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// Answer DNS over UDP and TCP here (repeats)
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:5300", value_parser = parse_listen, value_delimiter = ',')]
    pub listen: Vec<SocketAddr>,

    /// A resolver to forward to: IP[:PORT], tcp://IP, tls://HOST[#NAME] or https://HOST/PATH
    /// (repeats) [default: from /etc/resolv.conf]
    #[arg(long, value_name = "ADDR", value_delimiter = ',')]
    pub upstream: Vec<UpstreamAddr>,

    /// Without --upstream, take the upstreams from this file, and follow its changes [default:
    /// /etc/resolv.conf]
    #[arg(long, value_name = "FILE")]
    pub resolv_conf: Option<PathBuf>,

    /// Send the names under SUFFIX to this server instead (repeats)
    #[arg(long, value_name = "SUFFIX=ADDR", value_delimiter = ',')]
    pub forward: Vec<Forward>,

    /// Resolve names under this suffix separately on each node, and never share them (repeats)
    #[arg(long, value_name = "SUFFIX", value_parser = parse_suffix, value_delimiter = ',')]
    pub unshared: Vec<Name>,

    /// Serve this zone file, or every one in this folder, on the whole ring (repeats)
    #[arg(long, value_name = "PATH", value_delimiter = ',')]
    pub zone: Vec<PathBuf>,

    /// Keys from tsig-keygen, which authorise updates and transfers (repeats)
    #[arg(long, value_name = "FILE", value_delimiter = ',')]
    pub tsig_key_file: Vec<PathBuf>,

    /// Where to send NOTIFY when a zone changes: IP[:PORT], `name-servers` or `none` (repeats)
    /// [default: name-servers]
    #[arg(long, value_name = "TARGET", value_delimiter = ',')]
    pub notify: Vec<notify::Target>,

    /// Who may query: an address, a prefix, or `private` for loopback and private ranges (repeats)
    #[arg(long, value_name = "NET", default_value = "private", value_delimiter = ',')]
    pub allow: Vec<Network>,

    /// Memory for cached answers
    #[arg(long, value_name = "SIZE", default_value = "256MB", value_parser = parse_size)]
    pub cache_size: usize,

    /// Refreshes ahead of expiry for each fetch that clients cause; 0 for none
    #[arg(long, value_name = "RATIO", default_value_t = Settings::default().refresh_budget, value_parser = parse_amount, allow_negative_numbers = true)]
    pub refresh_budget: f64,

    /// Answer at once from data that expired at most this long ago, such as 1h, and refresh it
    #[arg(long, value_name = "TIME", default_value = "off", value_parser = parse_staleness)]
    pub serve_expired: Duration,

    /// Keep the cache in the data directory across a stop; the file shows what was asked [default: true]
    #[arg(long, value_name = "BOOL", action = ArgAction::Set, num_args = 0..=1, require_equals = true, default_value = "true", default_missing_value = "true", hide_default_value = true, hide_possible_values = true, value_parser = BoolishValueParser::new())]
    pub save_cache: bool,

    /// Threads that answer UDP [default: the CPUs available]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    pub workers: Option<u16>,

    /// Directory for own records, the saved cache, the node's id, known peers and admin.token [default:
    /// ~/.local/state/beehive]
    #[arg(long, value_name = "DIR")]
    pub data_dir: Option<PathBuf>,

    /// Serve the web page, /metrics and the API here, over HTTP
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_ADMIN, value_parser = parse_socket)]
    pub admin: SocketAddr,

    /// Where browsers reach the admin port, for `beehive page`, if that is not --admin. A host of
    /// 0.0.0.0 stands for this node's address in the ring
    #[arg(long, value_name = "URL", value_parser = parse_page_url)]
    pub page_url: Option<Url>,

    /// This node's name, in NSID, id.server and status [default: the host's name and the node's id]
    #[arg(long, value_name = "TEXT", value_parser = parse_node_name)]
    pub name: Option<String>,

    /// Append a line of JSON for each query to this file; `-` is standard output
    #[arg(long, value_name = "FILE")]
    pub query_log: Option<PathBuf>,

    /// Keep this many recent queries in memory, for `beehive log` and the page
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u32).range(..=1_000_000))]
    pub history: u32,

    /// How the log on standard error is written
    #[arg(long, value_name = "FORMAT", value_enum, default_value = "text")]
    pub log_format: LogFormat,

    /// error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub log_level: LevelFilter,

    /// Block what this file or URL lists, on the whole ring (repeats)
    #[arg(long, value_name = "SOURCE", value_delimiter = ',', value_hint = ValueHint::AnyPath, help_heading = "Blocking and local names")]
    pub blocklist: Vec<Source>,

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
    pub block_response: BlockResponse,

    /// Refuse private addresses in public answers, against DNS rebinding
    #[arg(long, value_name = "BOOL", action = ArgAction::Set, num_args = 0..=1, require_equals = true, default_value = "false", default_missing_value = "true", hide_default_value = true, hide_possible_values = true, value_parser = BoolishValueParser::new(), help_heading = "Blocking and local names")]
    pub refuse_private_answers: bool,

    /// Names under this suffix may have private addresses, as forwarded ones may (repeats)
    #[arg(long, value_name = "SUFFIX", value_parser = parse_suffix, value_delimiter = ',', help_heading = "Blocking and local names")]
    pub private_suffix: Vec<Name>,

    /// Give the ring the names in this hosts file, or in this file of a DHCP server's leases or
    /// reservations (repeats)
    #[arg(
        long,
        value_name = "FILE",
        value_delimiter = ',',
        help_heading = "Blocking and local names"
    )]
    pub hosts: Vec<PathBuf>,

    /// The suffix for leases, and for names without a dot in hosts files. If it is private, such as
    /// `lan`, no name under it goes to a public upstream
    #[arg(long, value_name = "SUFFIX", value_parser = parse_suffix, help_heading = "Blocking and local names")]
    pub hosts_domain: Option<Name>,

    /// Resolve names from the root servers down, with no upstream
    #[arg(long, value_name = "BOOL", action = ArgAction::Set, num_args = 0..=1, require_equals = true, default_value = "false", default_missing_value = "true", hide_default_value = true, hide_possible_values = true, value_parser = BoolishValueParser::new(), help_heading = "Recursion")]
    pub recurse: bool,

    /// The root's servers, as a zone file [default: built in]
    #[arg(long, value_name = "FILE", help_heading = "Recursion")]
    pub root_hints: Option<PathBuf>,

    /// Tell each name server no more of a name than it needs [default: true]
    #[arg(long, value_name = "BOOL", action = ArgAction::Set, num_args = 0..=1, require_equals = true, default_value = "true", default_missing_value = "true", hide_default_value = true, hide_possible_values = true, value_parser = BoolishValueParser::new(), help_heading = "Recursion")]
    pub qname_minimisation: bool,

    /// Follow delegations to loopback addresses, as on a test network
    #[arg(long, value_name = "BOOL", action = ArgAction::Set, num_args = 0..=1, require_equals = true, default_value = "false", default_missing_value = "true", hide_default_value = true, hide_possible_values = true, value_parser = BoolishValueParser::new(), help_heading = "Recursion")]
    pub allow_loopback_servers: bool,

    /// The port on which all name servers are asked
    #[arg(long, value_name = "PORT", default_value_t = 53, value_parser = value_parser!(u16).range(1..), help_heading = "Recursion")]
    pub name_server_port: u16,

    /// Validate answers
    #[arg(long, value_name = "BOOL", action = ArgAction::Set, num_args = 0..=1, require_equals = true, default_value = "false", default_missing_value = "true", hide_default_value = true, hide_possible_values = true, value_parser = BoolishValueParser::new(), help_heading = "DNSSEC")]
    pub dnssec: bool,

    /// DS or DNSKEY records to trust (repeats) [default: the root's keys, built in]
    #[arg(long, value_name = "FILE", value_delimiter = ',', help_heading = "DNSSEC")]
    pub trust_anchor: Vec<PathBuf>,

    /// Do not validate the names under this suffix (repeats)
    #[arg(long, value_name = "SUFFIX", value_parser = parse_suffix, value_delimiter = ',', help_heading = "DNSSEC")]
    pub dnssec_exempt: Vec<Name>,

    /// Answer DNS over TLS here (repeats)
    #[arg(long, value_name = "ADDR", value_parser = |text: &str| parse_addr(text, Some(853)), value_delimiter = ',', help_heading = "Encryption")]
    pub tls_listen: Vec<SocketAddr>,

    /// Answer DNS over HTTPS here, at /dns-query (repeats)
    #[arg(long, value_name = "ADDR", value_parser = |text: &str| parse_addr(text, Some(443)), value_delimiter = ',', help_heading = "Encryption")]
    pub https_listen: Vec<SocketAddr>,

    /// The certificate and its chain for TLS and HTTPS, in PEM
    #[arg(long, value_name = "FILE", help_heading = "Encryption")]
    pub tls_cert: Option<PathBuf>,

    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", help_heading = "Encryption")]
    pub tls_key: Option<PathBuf>,

    /// CA certificates for verifying upstreams, in PEM (repeats) [default: the system's]
    #[arg(long, value_name = "FILE", value_delimiter = ',', help_heading = "Encryption")]
    pub upstream_ca: Vec<PathBuf>,

    /// Queries a second from one address; 0 for no limit
    #[arg(long, value_name = "QPS", default_value_t = 0, help_heading = "Limits")]
    pub client_rate: u32,

    /// The most open TCP, TLS and HTTPS connections
    #[arg(long, value_name = "N", default_value_t = 2_048, value_parser = value_parser!(u32).range(2..=1 << 15), help_heading = "Limits")]
    pub max_connections: u32,

    /// The most open connections from one address
    #[arg(long, value_name = "N", default_value_t = 256, value_parser = value_parser!(u32).range(1..), help_heading = "Limits")]
    pub max_client_connections: u32,

    /// Listen for peer traffic (UDP) here; needs --secret-file [default: off, a ring of one]
    #[arg(long, value_name = "ADDR", value_parser = parse_socket, help_heading = "Ring")]
    pub cluster_listen: Option<SocketAddr>,

    /// The address that peers connect to [default: this node's source address as they see it]
    #[arg(long, value_name = "ADDR", value_parser = parse_socket, help_heading = "Ring")]
    pub advertise: Option<SocketAddr>,

    /// Any member of the ring; a host name may resolve to several (repeats)
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', help_heading = "Ring")]
    pub join: Vec<Endpoint>,

    /// The ring's secret, from `beehive keygen`
    #[arg(long, value_name = "FILE", help_heading = "Ring")]
    pub secret_file: Option<PathBuf>,

    /// Mean overlay hops per lookup that replication aims for
    #[arg(long, value_name = "C", default_value_t = Settings::default().target_hops, value_parser = parse_amount, allow_negative_numbers = true, help_heading = "Ring")]
    pub target_hops: f64,

    /// Queries a second per node at which a name is copied to every node at once; 0 for never
    #[arg(long, value_name = "QPS", default_value_t = Settings::default().hot_rate, value_parser = parse_amount, allow_negative_numbers = true, help_heading = "Ring")]
    pub hot_rate: f64,

    /// Leave every fetch to the name's home, even where this node's own upstream would be quicker
    #[arg(long, value_name = "BOOL", action = ArgAction::Set, num_args = 0..=1, require_equals = true, default_value = "false", default_missing_value = "true", hide_default_value = true, hide_possible_values = true, value_parser = BoolishValueParser::new(), help_heading = "Ring")]
    pub fetch_at_home: bool,

    /// Keep a copy of this node's busy names within this round trip, such as 20ms
    #[arg(long, value_name = "TIME", value_parser = parse_bound, help_heading = "Ring")]
    pub latency_bound: Option<Duration>,

    /// The most nodes that may depend on this one for near copies
    #[arg(long, value_name = "N", default_value_t = Settings::default().capacity as u16, value_parser = value_parser!(u16).range(1..=1_024), help_heading = "Ring")]
    pub capacity: u16,

    /// Load, in queries a second, at which peers send lookups to other holders whenever they can
    #[arg(long, value_name = "QPS", value_parser = parse_amount, allow_negative_numbers = true, help_heading = "Ring")]
    pub high_watermark: Option<f64>,

    /// Load at which peers start to send fewer lookups [default: half the high watermark]
    #[arg(long, value_name = "QPS", value_parser = parse_amount, allow_negative_numbers = true, help_heading = "Ring")]
    pub low_watermark: Option<f64>,
}
