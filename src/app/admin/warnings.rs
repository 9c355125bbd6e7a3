//! What needs an operator's attention, and what to do about it.

use serde::{Deserialize, Serialize};

use super::Status;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Warning {
    pub text: String,
    /// Empty if the text itself says what to do.
    pub advice: String,
}

impl Warning {
    /// Nodes can differ by a second in when they saw the same thing begin, so what follows is ignored.
    pub(super) fn is_same(&self, other: &Self) -> bool {
        self.text.split(" since ").next() == other.text.split(" since ").next()
    }
}

#[derive(Clone, Copy)]
pub enum Concern {
    ForwardRule,
    Clock,
    NodeId,
    OlderNode,
    GaveWay,
    List,
    File,
    AbsentHosts,
    Root,
    TurnedAway,
    Pool,
    Unchecked,
    Alone,
    Disk,
    Damage,
    Reload,
    Upstream,
    Setting,
    SilentNode,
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
            Self::OlderNode => "Restart the nodes on the new release, one at a time.",
            Self::GaveWay => {
                "Check that what has stayed is what you want, and otherwise write it again. This leaves the list after a day."
            }
            Self::AbsentHosts | Self::Root | Self::TurnedAway => "",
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
                "Check that server and the way to it, or name another with --upstream."
            }
            Self::Setting => "Give this setting the same value on every node.",
            Self::SilentNode => {
                "Check that the node runs, and that UDP reaches its cluster port. If it has gone for good, it leaves this list after a day."
            }
        };
        Warning { text, advice: advice.into() }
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
