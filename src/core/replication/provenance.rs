//! Where a cached answer came from.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::core::ring::Id;

/// It travels with every copy, so it is known even after the node has gone.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Provenance {
    /// The node that fetched the answer.
    pub node: Id,
    /// The upstream that gave it, as that node's settings name it.
    pub upstream: Arc<str>,
}
