//! Notices that one write has had to give way to another.

use serde::{Deserialize, Serialize};

use crate::core::config::Kind;
use crate::core::zones::{EntryKey, WriteId};

/// It is an entry so that every node can show it, although only one may have seen the conflict.
#[derive(Serialize, Deserialize)]
pub struct Notice {
    /// A hash of what it is about, which is the same on every node that sees the conflict.
    pub subject: u64,
    pub text: String,
    /// A value that it is about. The notice ends once a write removes that.
    pub while_held: Option<(EntryKey, WriteId)>,
}

impl Kind for Notice {
    const NAME: &'static str = "notice";
    const LIMIT: usize = 200;
    const IS_AUTOMATIC: bool = true;

    fn key(&self) -> EntryKey {
        EntryKey { kind: Self::NAME.into(), hash: self.subject }
    }

    fn describe(&self) -> String {
        self.text.clone()
    }
}
