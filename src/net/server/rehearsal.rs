//! Takes a question through the stages as a client's query would go, for `explain`. Nothing is fetched,
//! counted or sent.

use super::stages::follow;
use super::{Asker, Shared, Stage, Stages, Wants};
use crate::core::policy::Block;
use crate::dns::{
    CLASS_IN, Fetched, Key, KeyBuf, Name, Query, Rcode, Record, Reply, Transport, Type,
    leading_answers,
};

/// A header with RD and one question.
const HEADER: [u8; 12] = [0, 0, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0];
/// Own aliases may go in a circle.
const MAX_TARGETS: usize = 8;

#[derive(Default)]
pub struct Rehearsal {
    pub block: Option<Block>,
    /// The last name that the aliases lead to, as far as they are known.
    pub end: Option<Name>,
    /// The names that cached or own aliases lead to, and at which the stages begin again.
    pub targets: Vec<Name>,
    /// The reply's code and answer section, unless the answer would have to be fetched.
    pub reply: Option<(Rcode, Vec<Record>)>,
}

impl Stages<'_> {
    /// The name of `key`, and those that this node's own aliases lead to from there.
    fn local_chain(&self, query: &Query, key: KeyBuf) -> impl Iterator<Item = Name> {
        let next = |key: &KeyBuf| match self
            .choose(&mut key.clone(), Wants { recursion: true, dnssec: false })
        {
            Stage::Own(own) | Stage::Group(_, own) | Stage::SafeSearch(own) => {
                Some(query.key_for(&own.rest?, key.rtype()))
            }
            _ => None,
        };
        std::iter::successors(Some(key), next)
            .take(MAX_TARGETS)
            .filter_map(|key| Name::from_wire(key.name_wire()))
    }
}

/// `find` gives the ring's copy of an answer, if it has one.
pub async fn rehearse<Found: Future<Output = Option<Fetched>>>(
    shared: &Shared,
    client: Asker,
    (name, rtype): (&Name, Type),
    find: impl Fn(Key) -> Found,
) -> Rehearsal {
    let message = [&HEADER, name.wire(), &rtype.0.to_be_bytes(), &CLASS_IN.to_be_bytes()].concat();
    let Some(query) = Query::read(&message) else { return Rehearsal::default() };
    let mut out = Vec::new();
    let mut reply = Reply::to(&query, Transport::Stream, &mut out);
    let mut key = query.key_for(name, rtype);
    let (mut found, mut targets) = (None::<Fetched>, Vec::new());
    loop {
        let block = {
            let (catalog, settings) = (shared.catalog.read(), shared.settings.load());
            let stages =
                Stages::new(&catalog, &settings).for_client(client, name.wire()).uncounted();
            let goes_on = found.take().is_none_or(|Fetched { answer, ttl, .. }| {
                let target = stages.answer_from(&query, &answer, Some(ttl), &mut reply);
                target.is_some_and(|target| follow(&target, &query, &mut key, &mut reply))
            });
            if goes_on {
                targets.extend(stages.local_chain(&query, key.clone()).filter(|it| it != name));
                stages.answer_locally(&query, &mut key, &mut reply);
            }
            stages.block.take()
        };
        if reply.sent().is_none() {
            found = find(key.to_key()).await;
        }
        if found.is_none() {
            let reply = reply.sent().map(|rcode| (rcode, leading_answers(&out)));
            return Rehearsal { block, end: Name::from_wire(key.name_wire()), targets, reply };
        }
    }
}
