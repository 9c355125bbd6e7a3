//! Keeps the compiled policy in step with the configuration from which it is made.

use std::sync::Arc;

use super::context::Context;
use crate::core::config::ConfigStore;
use crate::core::policy::{CompileJob, Policy};
use crate::core::zones::OwnRecords;

#[derive(Default)]
pub struct PolicyKeeper {
    policy: Arc<Policy>,
    /// Only one job runs at a time, and the next takes in all that has changed meanwhile.
    is_compiling: bool,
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
            && self.policy.is_valid_at(|| cx.unix_micros());
        if is_current || std::mem::replace(&mut self.is_compiling, true) {
            return None;
        }
        let previous = Arc::clone(&self.policy);
        Some(CompileJob {
            configuration: config.configuration(own),
            unix_micros: cx.unix_micros(),
            previous,
        })
    }

    pub fn set(&mut self, policy: Arc<Policy>) {
        *self = Self { policy, is_compiling: false };
    }
}
