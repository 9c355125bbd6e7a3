//! Keeps the compiled policy in step with the own records from which it is made.

use std::sync::Arc;

use super::context::Context;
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

    pub fn take_job(&mut self, cx: &Context, own_records: &OwnRecords) -> Option<CompileJob> {
        let is_current = self.policy.revision == own_records.reserved_revision()
            && self.policy.is_valid_at(|| cx.unix_micros());
        if is_current || std::mem::replace(&mut self.is_compiling, true) {
            return None;
        }
        let previous = Arc::clone(&self.policy);
        Some(CompileJob {
            reserved: own_records.reserved(),
            unix_micros: cx.unix_micros(),
            previous,
        })
    }

    pub fn set(&mut self, policy: Arc<Policy>) {
        *self = Self { policy, is_compiling: false };
    }
}
