//! The admin API over HTTP: its server, its client, and the JSON types that they share.
//!
//! The server reads own records and counters from the state that it shares with the DNS listeners.
//! It reaches the rest of the node only by sending a [`Request`] to the daemon.

mod access;
mod addresses;
mod addresses_model;
mod attempts;
mod backup;
mod blocklists;
mod body_limit;
mod changes;
mod client;
mod client_names;
mod clients;
mod connections;
mod credentials;
mod explain;
mod explain_model;
mod explain_words;
mod group_records;
mod health;
mod metrics;
mod model;
mod node_report;
mod nodes;
mod openapi;
mod overview;
mod own;
mod page;
mod policy;
mod policy_model;
mod pools;
mod pools_model;
mod recent;
mod refusal;
mod replaced;
mod reports;
mod request;
mod ring_log;
mod routes;
mod rules;
mod server;
mod session;
mod settings;
mod settings_model;
mod stats;
mod survey;
mod this_node;
mod trace;
mod trial;
mod warnings;

pub use self::addresses_model::{AddressList, AddressRow, SetAddress, Vetted};
pub use self::backup::Applied;
pub use self::changes::{ChangeList, ChangeRow, Undo};
pub use self::client::{Body, Client, Method, Target};
pub use self::clients::{ClientList, ClientRow, SetClient};
pub use self::connections::AdminServer;
pub use self::credentials::{
    CreatedKey, CreatedToken, Holder, KeyList, KeyRow, NewKey, NewToken, SetUser, TokenList,
    UserList,
};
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
    AddedList, NO_UPSTREAM, NodeHandle, Refreshed, ReloadReply, Request, Resolving, View, confirmed,
};
pub use self::ring_log::{Log, MAX_LOG_LIMIT};
pub use self::settings_model::{Adopted, NodeSettings, SetSetting, SettingList, SettingRow};
pub use self::stats::{NameCount, Stats};
pub use self::survey::Survey;
pub use self::trial::TrialReport;
pub use self::warnings::{Concern, Warning};
