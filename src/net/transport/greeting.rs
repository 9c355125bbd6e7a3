//! The first frame on each stream, which says who is sending and which release it runs.

use serde::{Deserialize, Serialize};

use crate::core::ring::Peer;
use crate::util::tagged;

/// It rises with each release that must treat the one before differently.
const PROTOCOL: u32 = 3;

pub(super) struct Greeting {
    pub peer: Peer,
    /// `None` from a node of data format 1, with which no ring can be shared.
    pub uptime_seconds: Option<u64>,
    /// It comes from a node of data format 2.
    pub is_older: bool,
}

/// It is tagged, and follows the two fields that the release before reads.
#[derive(Serialize, Deserialize)]
struct Release {
    protocol: u32,
}

pub(super) fn write(out: &mut Vec<u8>, me: Peer, uptime_seconds: u64) -> postcard::Result<()> {
    postcard::to_io(&(me, uptime_seconds), &mut *out)?;
    out.extend(tagged::encode(&Release { protocol: PROTOCOL }));
    Ok(())
}

pub(super) fn read(frame: &[u8]) -> postcard::Result<Greeting> {
    let (peer, rest) = postcard::take_from_bytes(frame)?;
    let (uptime_seconds, rest) = postcard::take_from_bytes(rest).ok().unzip();
    let release = rest.and_then(tagged::decode::<Release>);
    Ok(Greeting { peer, uptime_seconds, is_older: release.is_none() })
}

#[test]
fn a_greeting_shows_its_release_and_starts_as_that_of_the_release_before() {
    let me = Peer { id: crate::core::ring::Id(1), addr: ([192, 0, 2, 1], 2).into(), run: 3 };
    let (mut ours, older) = (Vec::new(), postcard::to_stdvec(&(me, 400u64)).unwrap());
    write(&mut ours, me, 400).unwrap();
    assert!(ours.starts_with(&older));
    let frames = [ours, older, postcard::to_stdvec(&me).unwrap()];
    let read = frames.map(|frame| read(&frame).map(|it| (it.uptime_seconds, it.is_older)).unwrap());
    assert_eq!(read, [(Some(400), false), (Some(400), true), (None, true)]);
}
