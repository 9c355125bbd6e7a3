//! Sockets, disks and clocks: listeners, upstreams, peer links, downloads and the data directory.
//!
//! It may use `core`, and does not run a node. `app` joins the two.

pub mod background;
pub mod clock;
pub mod data_dir;
pub mod dnssec;
pub mod endpoint;
pub mod feeds;
pub mod floating;
pub mod health_check;
pub mod history;
pub mod http_client;
pub mod key_file;
pub mod memory;
pub mod neighbours;
#[cfg(target_os = "linux")]
mod netlink;
pub mod notify;
#[cfg(target_os = "linux")]
pub mod privileges;
pub mod server;
pub mod sys;
pub mod text_file;
pub mod throttle;
pub mod tls;
pub mod transport;
pub mod upstream;
