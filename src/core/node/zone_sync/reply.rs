//! The size limit of a reply that carries items or chunks.

/// A reply of items or chunks stops growing at this size.
const REPLY_BYTES: usize = 256 << 10;

/// Returns as many elements of `found` as fit in one reply.
pub(super) fn fill_reply<T>(found: impl Iterator<Item = T>, size: impl Fn(&T) -> usize) -> Vec<T> {
    let mut bytes = 0;
    let room = |one: &T| {
        let fits = bytes < REPLY_BYTES;
        bytes += size(one);
        fits
    };
    found.take_while(room).collect()
}
