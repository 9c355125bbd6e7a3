//! What needs an operator's attention, and what to do about it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Status;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Warning {
    pub text: String,
    /// Empty if the text itself says what to do.
    pub advice: String,
    /// A fixed word for the kind of problem. It is empty from a node of an older release.
    #[serde(default)]
    pub kind: String,
}

impl Warning {
    /// Nodes can differ by a second in when they saw the same thing begin, so what follows is ignored.
    pub(super) fn is_same(&self, other: &Self) -> bool {
        self.text.split(" since ").next() == other.text.split(" since ").next()
    }
}

macro_rules! concerns {
    ($($concern:ident = $label:literal,)*) => {
        #[derive(Clone, Copy)]
        pub enum Concern { $($concern,)* }

        impl Concern {
            /// The `kind` of a problem in the status and the metrics, indexed by concern.
            pub const LABELS: &[&str] = &[$($label,)*];
        }
    };
}

concerns! {
    ForwardRule = "forward_rule",
    Clock = "clock",
    NodeId = "node_id",
    OlderNode = "older_node",
    GaveWay = "gave_way",
    List = "list",
    File = "file",
    AbsentHosts = "absent_hosts",
    Root = "root",
    TurnedAway = "turned_away",
    Pool = "pool",
    Unchecked = "unchecked",
    Alone = "alone",
    Disk = "disk",
    Damage = "damage",
    Reload = "reload",
    Upstream = "upstream",
    Setting = "setting",
    SilentNode = "silent_node",
    Certificate = "certificate",
    Unreachable = "unreachable",
    Overload = "overload",
    Connections = "connections",
    AbsentListen = "absent_listen",
    Address = "address",
    Unheld = "address_unheld",
    Disputed = "address_disputed",
    NoStandby = "address_no_standby",
    Drained = "drained",
    RingSetting = "ring_setting",
    Neighbours = "neighbours",
    History = "history",
}

impl Concern {
    pub fn warning(self, text: String) -> Warning {
        let advice = match self {
            Self::ForwardRule => "Change the --forward rule on every node, or the zone.",
            Self::Clock => {
                "Keep every machine's clock in step with NTP. Meanwhile the ring goes by most of its nodes."
            }
            Self::NodeId => {
                "Stop this node, delete node-id in its data directory, and start it again."
            }
            Self::Neighbours => {
                "Let the node open netlink sockets, or give those groups addresses or names."
            }
            Self::History => {
                "DNS is not affected. The files are in the node's data directory, and it tries again by itself."
            }
            Self::OlderNode => "Restart the nodes on the new release, one at a time.",
            Self::GaveWay => {
                "Check that what has stayed is what you want, and otherwise write it again. This leaves the list after a day."
            }
            Self::AbsentHosts | Self::TurnedAway => "",
            Self::Root => {
                "Check this machine's link to the Internet, and the firewalls on the way. Meanwhile it answers own and cached names, and its peers fetch for it."
            }
            Self::Certificate => {
                "Renew the certificate, and run `beehive reload` so that the node uses the new one. If the dates seem right, check this machine's clock."
            }
            Self::Unreachable => {
                "Check that no firewall rule drops or redirects the port. If none does, restart the node."
            }
            Self::AbsentListen => {
                "Correct --listen. If that address moves between machines, add one of this machine's own."
            }
            Self::Address => {
                "The node tries again every second. Meanwhile the other candidates stand in."
            }
            Self::Unheld => {
                "Clients that use it may get no answer. Start a node on that subnet, or see its status for why it cannot hold the address."
            }
            Self::Disputed => {
                "If that is a node of this ring, check its cable and switch, and that UDP reaches its cluster port. Otherwise find it by `arping`, and give it another address."
            }
            Self::NoStandby => {
                "Run a second node on that subnet, or see the status of the one that is there for why it cannot hold the address."
            }
            Self::Drained => {
                "When the work on it is done, run `beehive node resume` with its name."
            }
            Self::Overload => {
                "Find the busiest client on the page or with `beehive log`, and stop it or set --client-rate. If the load is genuine, spread the clients over more nodes."
            }
            Self::Connections => {
                "Find the client that opens so many in the node's log, or raise --max-connections and --max-client-connections."
            }
            Self::List => "Check the list's source and groups, then refresh it or add it again.",
            Self::File => {
                "Correct the file, or the setting that names it. The node reads it again by itself."
            }
            Self::Pool => {
                "Bring the server back, or take it out of the pool. If all members are down, check the pool's check: clients then get all of them."
            }
            Self::Unchecked => {
                "Give the nodes an address of the member's family, or raise their limit on open files."
            }
            Self::Alone => {
                "Check that those nodes run with the same secret, and that UDP reaches their cluster port. This node keeps trying."
            }
            Self::Disk => {
                "Free some space or mend the disk, and do not restart the node until it has saved. It retries by itself."
            }
            Self::Damage => {
                "A member of a ring gets its records back from its peers. On a lone node, write again what is missing, or restore a backup. Check the disk, and then delete any file that was set aside, which ends this warning."
            }
            Self::Reload => {
                "Correct the file, check it with `beehive check`, and run `beehive reload`. The last good settings stay in force."
            }
            Self::Upstream => {
                "Check that server and the way to it, or name another with `beehive config set upstream` or --upstream."
            }
            Self::Setting => {
                "Give this setting the same value on every node, or set it with `beehive config set` and on no node by itself."
            }
            Self::RingSetting => {
                "Mend the cause, change the ring's setting, or give this node its own. The node tries again by itself."
            }
            Self::SilentNode => {
                "Check that the node runs, and that UDP reaches its cluster port. If it has gone for good, run `beehive node forget` with its name."
            }
        };
        Warning { text, advice: advice.into(), kind: Self::LABELS[self as usize].into() }
    }
}

impl Status {
    pub fn warn(&mut self, concern: Concern, texts: impl IntoIterator<Item = String>) {
        for text in texts {
            self.warnings.push(text.clone());
            self.problems.push(concern.warning(text));
        }
    }

    /// Adds to `problems` those that have fields of their own, and so are not among `warnings`.
    pub fn add_other_problems(&mut self) {
        let disk = self.disk_error.iter().map(|it| format!("own records are not saved: {it}"));
        let reload = self.reload_error.iter().map(|it| format!("the last reload failed: {it}"));
        let upstreams = self.upstreams.iter().filter(|it| !it.healthy).map(|it| {
            let cause = it.last_error.as_deref().unwrap_or("no answer");
            format!("the upstream {} is failing: {cause}", it.addr)
        });
        let settings = self.disagreements.iter().map(ToString::to_string);
        self.problems.extend(disk.map(|text| Concern::Disk.warning(text)));
        self.problems.extend(reload.map(|text| Concern::Reload.warning(text)));
        self.problems.extend(upstreams.map(|text| Concern::Upstream.warning(text)));
        self.problems.extend(settings.map(|text| Concern::Setting.warning(text)));
    }
}
