//! Taking time off every answer after the machine was paused with its clock stopped.

use std::time::Duration;

use super::Cache;
use crate::core::node::context::Context;
use crate::core::node::timer::Timer;

const STEP_SLOTS: u32 = 2_048;
const STEP_PAUSE: Duration = Duration::from_micros(100);

#[derive(Default)]
pub(super) struct Ageing {
    /// The time that the scan in progress takes off, and its next slot.
    scan: Option<(Duration, u32)>,
    /// The time for the next scan to take off.
    owed: Duration,
}

impl Cache {
    /// An answer that arrives during the scan may be aged too, which only costs a fetch.
    pub fn age_by(&mut self, cx: &mut Context, missed: Duration) {
        self.ageing.owed += missed;
        if self.ageing.scan.is_none() {
            self.continue_ageing(cx);
        }
    }

    pub fn continue_ageing(&mut self, cx: &mut Context) {
        let next_scan = || (std::mem::take(&mut self.ageing.owed), 0);
        let (missed, start) = self.ageing.scan.take().unwrap_or_else(next_scan);
        let end = start + STEP_SLOTS;
        for cursor in start..end {
            let Some(slot) = self.store.slot_at(cursor) else { break };
            if let Some(object) = self.get(slot) {
                self.keep(cx, object.aged_by(missed));
            }
        }
        self.ageing.scan = self.store.slot_at(end).map(|_| (missed, end));
        if self.ageing.scan.is_some() || !self.ageing.owed.is_zero() {
            cx.timers.set(cx.now + STEP_PAUSE, Timer::Age);
        }
    }
}
