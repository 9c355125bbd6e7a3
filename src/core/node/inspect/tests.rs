use super::*;
use crate::core::node::testing::*;
use crate::core::node::{Action, ClientId};
use crate::core::wire::{Message, Profile};

#[test]
fn a_trace_that_gets_no_reply_ends_with_the_start_of_its_route() {
    let mut cx = context(1, &[0]);
    let cache = cache(&cx);
    let mut traces = Traces::default();
    traces.explain(&mut cx, &cache, ClientId(1), host(), None);
    let [(0, Message::Trace { ticket, .. })] = sent(&mut cx)[..] else { panic!("no trace") };
    traces.on_trace_timer(&mut cx, ticket);
    let [Action::Explained { explanation, .. }] = &actions(&mut cx)[..] else { panic!("no end") };
    assert_eq!((explanation.route.len(), explanation.complete), (1, false));
}

#[test]
fn only_a_setting_that_both_nodes_have_can_disagree() {
    let mut cx = context(0, &[1]);
    let profile = |pairs: [(&str, &str); 3]| {
        Profile::from(pairs.map(|(key, value)| (key.into(), value.into())))
    };
    let mut profiles = Profiles::default();
    profiles.set_profile(&mut cx, profile([("same", "1"), ("differs", "1"), ("ours", "1")]));
    profiles.on_profile(
        &cx,
        peer(1),
        profile([("same", "1"), ("differs", "2"), ("theirs", "2")]).into(),
    );
    let settings: Vec<_> = profiles.disagreements(&cx).into_iter().map(|it| it.setting).collect();
    assert_eq!(settings, ["differs"]);
}

#[test]
fn a_survey_ends_once_every_node_that_it_has_heard_of_has_replied() {
    let mut cx = context(0, &[1]);
    let mut surveyor = Surveyor::default();
    surveyor.survey(&mut cx);
    let [(1, Message::Survey { ticket })] = sent(&mut cx)[..] else { panic!("no request") };
    surveyor.on_site(&mut cx, peer(1), ticket, Surveyor::default().site(&context(1, &[0])));
    assert!(matches!(&actions(&mut cx)[..], [Action::Surveyed(survey)] if survey.len() == 2));
}

#[test]
fn a_walk_asks_each_node_once_and_waits_for_them_all() {
    let mut cx = context(0, &[1]);
    let request = Message::Survey { ticket: cx.ticket() };
    let mut walk = walk::Walk::start(&mut cx, request);
    assert!(!walk.on_reply(&mut cx, peer(0), Some(()), Vec::new()));
    assert!(!walk.on_reply(&mut cx, peer(1), Some(()), [0, 2, 2].map(peer).into()));
    assert!(matches!(sent(&mut cx)[..], [(1, _), (2, _)]));
    assert!(!walk.on_reply(&mut cx, peer(2), None, Vec::new()));
    assert!(walk.on_reply(&mut cx, peer(2), Some(()), vec![peer(1)]));
}
