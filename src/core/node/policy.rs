//! Keeps the compiled policy in step with the configuration from which it is made.

use std::sync::Arc;

use super::context::Context;
use crate::core::config::ConfigStore;
use crate::core::policy::{CompileJob, Policy, TimeZones};
use crate::core::zones::OwnRecords;

#[derive(Default)]
pub struct PolicyKeeper {
    policy: Arc<Policy>,
    /// Only one job runs at a time, and the next takes in all that has changed meanwhile.
    is_compiling: bool,
    time_zones: TimeZones,
    /// The policy has yet to be compiled for those.
    has_new_zones: bool,
}

impl PolicyKeeper {
    pub fn policy(&self) -> &Arc<Policy> {
        &self.policy
    }

    pub fn take_job(
        &mut self,
        cx: &Context,
        config: &ConfigStore,
        own: &OwnRecords,
    ) -> Option<CompileJob> {
        let is_current = self.policy.revision == config.revision()
            && !self.has_new_zones
            && self.policy.is_valid_at(|| cx.unix_micros());
        if is_current || std::mem::replace(&mut self.is_compiling, true) {
            return None;
        }
        self.has_new_zones = false;
        let previous = Arc::clone(&self.policy);
        Some(CompileJob {
            configuration: config.configuration(own),
            unix_micros: cx.unix_micros(),
            time_zones: self.time_zones.clone(),
            previous,
        })
    }

    pub fn set(&mut self, policy: Arc<Policy>) {
        (self.policy, self.is_compiling) = (policy, false);
    }

    pub fn set_time_zones(&mut self, zones: TimeZones) {
        self.has_new_zones |= zones != self.time_zones;
        self.time_zones = zones;
    }
}
