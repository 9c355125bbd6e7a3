//! The spans of time that counts are shown for, and the periods in which they are stored.

use std::ops::Range;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const DAY: u64 = 86_400;

/// Counts are stored at each of these resolutions: the seconds in a period, and for how many seconds periods are kept.
pub const RESOLUTIONS: [(u64, u64); 3] = [(60, 3_600), (900, DAY), (3_600, 366 * DAY)];

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Span {
    #[default]
    Hour,
    Day,
    Week,
    Month,
    Year,
}

/// The stored periods that make up a span.
pub struct Periods {
    /// A place in [`RESOLUTIONS`].
    pub resolution: usize,
    /// In seconds since 1970.
    pub times: Range<u64>,
}

impl Span {
    pub fn label(self) -> &'static str {
        ["hour", "day", "week", "month", "year"][self as usize]
    }

    pub fn step_seconds(self) -> u64 {
        [60, 900, 3_600, 6 * 3_600, DAY][self as usize]
    }

    /// The numbers of its steps since 1970. The last is the one that `unix_seconds` is in.
    pub fn steps(self, unix_seconds: u64) -> Range<u64> {
        let end = unix_seconds / self.step_seconds() + 1;
        end.saturating_sub([60, 96, 168, 120, 365][self as usize])..end
    }

    pub(super) fn periods(self, unix_seconds: u64) -> Periods {
        let (steps, seconds) = (self.steps(unix_seconds), self.step_seconds());
        let resolution =
            RESOLUTIONS.iter().rposition(|(period, _)| *period <= seconds).unwrap_or(0);
        Periods { resolution, times: steps.start * seconds..steps.end * seconds }
    }
}
