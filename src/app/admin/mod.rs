//! The admin API over HTTP: its server, its client, and the JSON types that they share.
//!
//! The server reads own records and counters from the state that it shares with the DNS listeners.
//! It reaches the rest of the node only by sending a [`Request`] to the daemon.

mod addresses;
mod addresses_model;
mod backup;
mod blocklists;
mod body_limit;
mod client;
mod client_names;
mod clients;
mod explain;
mod explain_model;
mod explain_words;
mod group_records;
mod metrics;
mod model;
mod node_report;
mod nodes;
mod overview;
mod own;
mod page;
mod policy;
mod policy_model;
mod pools;
mod pools_model;
mod recent;
mod replaced;
mod reports;
mod request;
mod ring_log;
mod rules;
mod server;
mod settings;
mod settings_model;
mod stats;
mod survey;
mod trace;
mod trial;
mod warnings;

pub use self::addresses_model::{AddressList, AddressRow, SetAddress, Vetted};
pub use self::backup::Applied;
pub use self::client::{Body, Client, Method};
pub use self::clients::{ClientList, ClientRow, SetClient};
pub use self::explain_model::{Decision, Explain};
pub use self::model::Status;
pub use self::node_report::Summary;
pub use self::nodes::NodeList;
pub use self::own::{Confirmed, Purge, RecordList, SetRecords, ZoneList};
pub use self::policy_model::{
    Added, Blocking, ClientPauseRow, GroupList, HostsList, ListRow, PauseRow, RefreshList,
    SetGroup, SetPause, SetRule, TermsRow,
};
pub use self::pools_model::{MemberRow, PoolList, PoolRow};
pub use self::recent::QueryRow;
pub use self::reports::{Absence, Asked, HardwareReport, Question, Reporter};
pub use self::request::{
    AddedList, NO_UPSTREAM, NodeHandle, Refreshed, ReloadReply, Request, Resolving, View, WHO,
    confirmed,
};
pub use self::ring_log::{Log, MAX_LOG_LIMIT};
pub use self::server::AdminServer;
pub use self::settings_model::{Adopted, NodeSettings, SetSetting, SettingList, SettingRow};
pub use self::stats::{NameCount, Stats};
pub use self::survey::Survey;
pub use self::trial::TrialReport;
pub use self::warnings::{Concern, Warning};
