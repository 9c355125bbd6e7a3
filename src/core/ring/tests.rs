use rand::SeedableRng;

use super::*;

fn member(id: Id) -> Member {
    Member { peer: Peer { id, addr: ([127, 0, 0, 1], 1).into(), run: 0 }, since: Time::ZERO }
}

#[test]
fn the_id_of_a_name_is_the_same_in_every_release() {
    assert_eq!(
        Id::of_name(b"\x07example\x03com\0").to_string(),
        "5c368960015cc4354377d9ba782cfaa3"
    );
}

#[test]
fn digits_and_prefixes_agree() {
    let id: Id = "0123456789abcdef0123456789abcdef".parse().unwrap();
    assert_eq!([0, 1, 31].map(|position| id.digit(position)), [0, 1, 15]);
    assert_eq!((id.shared_digits(id), id.shared_digits(id.with_digit(5, 0))), (32, 5));
    let cell = Prefix::of_cell(id, 2, 0xa).ids();
    assert_eq!((cell.start().0, cell.end().0), (0x01a << 116, (0x01b << 116) - 1));
    assert_eq!(Prefix::of(id, 0).ids(), Id(0)..=Id(u128::MAX));
    assert_eq!(Prefix::of(id, 200).ids(), id..=id);
}

#[test]
fn leaves_name_the_closest_nodes_for_every_id_that_they_cover() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    for others in 0..60 {
        let me = member(Id(rng.random()));
        let mut all: Vec<_> = (0..others).map(|_| member(Id(rng.random()))).collect();
        all.sort_by_key(|other| me.peer.id.clockwise_to(other.peer.id));
        let leaves = Leaves::new(me.peer, &all);
        assert_eq!(leaves.others().count(), others.min(2 * SIDE));
        all.push(me);
        for id in
            (0..50).map(|_| Id(rng.random())).chain([me.peer.id]).filter(|id| leaves.covers(*id))
        {
            all.sort_by_key(|other| id.closeness(other.peer.id));
            let expected: Vec<_> = all.iter().filter(|other| leaves.contains(other)).collect();
            assert_eq!(leaves.closest(id).collect::<Vec<_>>(), expected);
            assert_eq!(expected[0], &all[0]);
        }
    }
}

#[test]
fn the_density_of_leaves_estimates_the_size_of_the_ring() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(2);
    let mut estimate = || {
        let mut all: Vec<_> = (1..1_000).map(|_| member(Id(rng.random()))).collect();
        all.sort_by_key(|other| other.peer.id);
        Leaves::new(member(Id(0)).peer, &all).ring_size()
    };
    let mean = (0..200).map(|_| estimate()).sum::<f64>() / 200.0;
    assert!((950.0..1_050.0).contains(&mean), "{mean}");
}
