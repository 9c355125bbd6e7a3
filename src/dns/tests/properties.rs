use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::{RngExt, SeedableRng};

use super::*;

fn mutate(rng: &mut Rng, original: &[u8]) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..rng.random_range(1..4) {
        let at = rng.random_range(0..bytes.len());
        match rng.random_range(0..5) {
            0 => bytes.truncate(at + 1),
            1 => bytes.insert(at, rng.random()),
            2 => bytes[at] = [0, 1, 12, 63, 0xc0, 0xff][rng.random_range(0..6)],
            _ => bytes[at] = rng.random(),
        }
    }
    bytes
}

#[test]
fn a_damaged_query_gets_a_well_formed_reply_or_none_and_is_read_as_hickory_reads_it() {
    let (mut rng, mut agreed) = (Rng::seed_from_u64(1), 0);
    let original = query(HOST, Type::A, Some(true)).to_vec().unwrap();
    for _ in 0..50_000 {
        let bytes = mutate(&mut rng, &original);
        let Some(query) = Query::read(&bytes) else { continue };
        let rcode = query.question().err().unwrap_or(Rcode::REFUSED);
        let reply = reply_bytes(&bytes, Transport::Datagram, |reply| reply.error(rcode, None));
        assert!(reply.len() <= bytes.len() && reply[..2] == bytes[..2]);
        assert!(Message::from_vec(&reply).is_ok(), "{}", hex::encode(&bytes));
        if let (Ok(ours), Ok(theirs)) = (query.question(), Message::from_vec(&bytes)) {
            let labels =
                theirs.queries[0].name().iter().map(|label| [&[label.len() as u8], label].concat());
            assert_eq!(
                ours.key.name_wire(),
                labels.chain([vec![0]]).collect::<Vec<_>>().concat().to_ascii_lowercase()
            );
            assert_eq!(
                query.wants_dnssec(),
                theirs.edns.is_some_and(|edns| edns.flags().dnssec_ok)
            );
            agreed += 1;
        }
    }
    assert!(agreed > 5_000);
}

#[test]
fn a_damaged_response_is_refused_or_gives_an_answer_that_cleans_to_itself() {
    let (mut rng, mut cleaned, key) = (Rng::seed_from_u64(2), 0, key(HOST, Type::A));
    let answers = vec![
        cname(HOST, 60, "b.example."),
        rrsig(HOST, Type::CNAME, "example."),
        a("b.example.", 60, 1),
    ];
    let original = response(&key, ResponseCode::NoError, answers, vec![soa("example.", 60, 60)])
        .to_vec()
        .unwrap();
    for _ in 0..30_000 {
        let bytes = mutate(&mut rng, &original);
        let Some(Ok(first)) = Response::to(&key, &bytes).map(|response| response.clean()) else {
            continue;
        };
        let reply = reply_bytes(&upstream_query(0, &key, true), Transport::Stream, |reply| {
            reply.fresh(&first.answer, 9)
        });
        assert_eq!(Response::to(&key, &reply).unwrap().clean().unwrap().answer, first.answer);
        cleaned += 1;
    }
    assert!(cleaned > 3_000);
}

#[test]
fn a_damaged_answer_from_a_peer_is_refused_or_can_be_served() {
    let (mut rng, mut refused) = (Rng::seed_from_u64(3), 0);
    let answer =
        fetched(Type::A, vec![a(HOST, 60, 1), a(HOST, 60, 2), rrsig(HOST, Type::A, "example.")])
            .answer;
    let original = postcard::to_stdvec(&answer).unwrap();
    assert_eq!(postcard::from_bytes::<Answer>(&original).unwrap(), answer);
    for _ in 0..30_000 {
        let Ok(answer) = postcard::from_bytes::<Answer>(&mutate(&mut rng, &original)) else {
            refused += 1;
            continue;
        };
        let query = upstream_query(rng.random(), &answer.key(), rng.random());
        assert!(
            reply_bytes(&query, Transport::Stream, |reply| reply.fresh(&answer, 1)).len()
                >= query.len()
        );
    }
    assert!(refused > 10_000);
}

#[test]
fn any_name_survives_being_written_as_text() {
    let mut rng = Rng::seed_from_u64(4);
    for _ in 0..2_000 {
        let mut wire = Vec::new();
        for _ in 0..rng.random_range(0..4) {
            let len = rng.random_range(1..=63);
            wire.push(len);
            wire.extend((0..len).map(|_| rng.random::<u8>()));
        }
        wire.push(0);
        let name = Name::from_wire(&wire).unwrap();
        assert_eq!(name.to_string().parse(), Ok(name));
    }
    for bad in ["", "a..b", ".a", "a\\25", "a\\256", &"x".repeat(64), &"abcdefg.".repeat(32)] {
        assert!(bad.parse::<Name>().is_err(), "{bad}");
    }
}
