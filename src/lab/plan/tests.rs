use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::{RngExt, SeedableRng};

use super::topology::KINDS;
use super::*;
use crate::util::error::Result;

/// Every choice of `count` sites that `problem` allows.
fn choices(problem: &Problem, count: usize) -> Vec<Vec<usize>> {
    let picks = (0u32..1 << problem.free.len())
        .filter(|bits| bits.count_ones() as usize + problem.fixed.len() == count);
    let sites = |bits: u32| {
        problem
            .free
            .iter()
            .enumerate()
            .filter(move |(at, _)| bits >> at & 1 == 1)
            .map(|(_, site)| *site)
    };
    picks.map(|bits| problem.fixed.iter().copied().chain(sites(bits)).collect()).collect()
}

/// Round trips that follow no geometry, which is where the bound is weakest.
fn arbitrary(sites: usize, rng: &mut Rng) -> Distances {
    let mut distances = Distances::unknown(sites);
    (0..sites).for_each(|a| (0..a).for_each(|b| distances.set(a, b, rng.random_range(1.0..100.0))));
    distances
}

#[test]
fn the_plan_is_within_2_percent_of_the_optimum_and_the_bound_within_5_below_it() {
    let mut rng = Rng::seed_from_u64(1);
    for case in 0..400 {
        let sites = rng.random_range(6..=15);
        let skew = rng.random_range(0..4);
        let distances = KINDS.get(case % 4).map_or(arbitrary as _, |kind| kind.1)(sites, &mut rng);
        let demand: Vec<_> = (0..sites)
            .map(|site| if site == 3 { 0.0 } else { rng.random::<f64>().powi(skew) })
            .collect();
        let mut problem = Problem::new(&distances, &demand);
        let count = rng.random_range(1..=5);
        if case % 3 == 0 {
            problem.fixed = vec![0];
            problem.free = (2..sites).collect();
        }
        let allowed = choices(&problem, count);
        let optimum = problem.cost(&problem.cheapest(allowed.iter().cloned()));
        for method in Method::ALL {
            let nodes = method.place(&problem, count).unwrap();
            assert!(allowed.contains(&nodes), "case {case}: {method:?} chose {nodes:?}");
            let bound = lower_bound(&problem, &nodes);
            assert!(bound <= optimum + 1e-9, "case {case}: {bound} > {optimum}");
            if method == Method::Swap {
                assert!(
                    problem.cost(&nodes) <= optimum * 1.02 && bound >= optimum * 0.95,
                    "case {case}: {bound}, {optimum}"
                );
            }
        }
    }
}

#[test]
fn the_tree_method_is_optimal_when_queries_flow_toward_the_root() {
    let mut rng = Rng::seed_from_u64(2);
    for _ in 0..100 {
        let distances = KINDS[0].1(10, &mut rng);
        let demand = Vec::from_iter((0..10).map(|_| rng.random()));
        let problem = Problem {
            fixed: vec![0],
            free: (1..10).collect(),
            ..Problem::new(&distances, &demand)
        };
        let on_way = |site, node| {
            distances.between(site, node) + distances.between(node, 0)
                < distances.between(site, 0) + 1e-3
        };
        let first = |nodes: &[usize], site| {
            nodes
                .iter()
                .filter(|node| on_way(site, **node))
                .map(|node| distances.from(site)[*node])
                .fold(f32::MAX, f32::min)
        };
        let cost = |nodes: &Vec<usize>| problem.weigh((0..10).map(|site| first(nodes, site)));
        let optimum = choices(&problem, 4).iter().map(cost).fold(f64::MAX, f64::min);
        assert!((cost(&Method::Tree.place(&problem, 4).unwrap()) - optimum).abs() < 1e-4);
    }
}

const LATENCY: &str = "from,to,rtt_ms\nBern,Zürich,2.5\nZürich,Wien,10\nWien,Oslo,30\n";
const DEMAND: &str = "site,queries\nBern,1500\nZürich,400\nOslo,100\n";

fn read(latency: impl AsRef<[u8]>, demand: impl AsRef<[u8]>) -> Result<Sites> {
    read_with(latency, demand, None)
}

fn read_with(
    latency: impl AsRef<[u8]>,
    demand: impl AsRef<[u8]>,
    mark: Option<DecimalMark>,
) -> Result<Sites> {
    let dir = tempfile::tempdir().unwrap();
    let paths = ["l.csv", "d.csv"].map(|name| dir.path().join(name));
    std::fs::write(&paths[0], latency).and(std::fs::write(&paths[1], demand)).unwrap();
    Sites::read(&paths[0], &paths[1], mark)
}

#[test]
fn every_way_of_saving_gives_the_same_sites() {
    let utf16 = |text: &str| {
        "\u{feff}"
            .encode_utf16()
            .chain(text.replace(',', "\t").encode_utf16())
            .flat_map(u16::to_le_bytes)
            .collect()
    };
    let ansi = |text: &str| encoding_rs::WINDOWS_1252.encode(text).0.into_owned();
    let files: [(Vec<u8>, Vec<u8>); 15] = [
        (LATENCY.into(), DEMAND.into()),
        ("from;to;rtt\nBern;Zürich;2,500\nZürich;Wien;10,000\nWien;Oslo;30,000".into(), DEMAND.replace('ü', "u\u{308}").into()),
        (",Bern,Zürich,Wien,Oslo,Mean\nBern,0,2.5,,,1\nZürich,0,0,10,,1\nWien,,0,0,30,1\nOslo,,,0,0,1".into(), format!("{DEMAND}Wien,-\nTotal,2000").into()),
        (LATENCY.replace("from,to,rtt_ms", "From site,To site,RTT in ms").into(), DEMAND.replace("queries", "Queries per day").into()),
        (utf16(LATENCY), utf16(DEMAND)),
        (ansi(LATENCY), DEMAND.replace("1500", "\"1,500.0\"").into()),
        (
            "sep=;\r\nPings, May;;\r\n;;\r\nRTT (ms);To;From\r\n2;Zürich;Bern\r\n3,0;BERN;zürich\r\n\r\n10 ms; Wien ;Zürich\r\n30;Oslo;Wien\r\nn/a;Oslo;Bern".into(),
            "\u{feff}Note;Site;Queries\nx;OSLO;100\n;bern;1\u{a0}500\n;ZÜRICH;4e2\n".into(),
        ),
        ("ms,Bern,Zürich,Wien,Oslo\nBern,0,2.5,,\nZürich,2.5,0,10\nWien,,,-,30\nOslo".into(), DEMAND.into()),
        ("Land,Site,Bern,Zürich,Wien,Oslo\nCH,Bern,0,2.5\nCH,Zürich,,0,10\nAT,Wien,,,0,30\nNO,Oslo".into(), DEMAND.into()),
        ("Oslo,Wien,Site,Zürich,Bern\n,,Bern,2.5,0\n,10,Zürich\n30,0,Wien\n0,,Oslo".into(), DEMAND.into()),
        ("Matrix\n||Oslo|Wien|Zürich|Bern\n|Bern|||2,5\n|Wien|30||10\n|Oslo\n|Zürich".into(), format!("{DEMAND}site,queries\n# end").into()),
        (format!("{LATENCY}#Bern,Oslo,1\n# of May 3, 2024").into(), format!("{DEMAND}# Wien,500\n#Wien,5\nTotal:,2000").into()),
        ("Site,Bern,Zürich,Wien,Oslo\nBern,X,2.5\nZürich,2.5,--,10\nWien,--,10,\\,30\nOslo,,,30,self".into(), DEMAND.into()),
        (format!("From May,To June,RTT in ms\n{LATENCY}").into(), format!("Site overview,Demand 2024\n\nSaved,2024-05-01\n{DEMAND}").into()),
        ("from,to,rtt_min_ms,rtt_avg_ms\nBern,Zürich,1,2.5\nZürich,Wien,1,10\nWien,Oslo,1,30".into(), DEMAND.into()),
    ];
    for (latency, demand) in files {
        let sites = read(&latency, demand).unwrap();
        assert_eq!(
            sites.names,
            ["Bern", "Oslo", "Wien", "Zürich"],
            "{}",
            String::from_utf8_lossy(&latency)
        );
        assert_eq!(
            (sites.distances.from(0), &sites.demand[..]),
            (&[0.0, 42.5, 12.5, 2.5][..], &[1_500.0, 100.0, 0.0, 400.0][..])
        );
    }
}

#[test]
fn what_cannot_be_read_for_certain_is_named_with_its_line() {
    let more = |rows: &str| format!("{LATENCY}{rows}");
    for (latency, demand, message) in [
        (more("\n\nBern,Oslo,12,5"), DEMAND, "l.csv:7: it has more cells"),
        (more("Bern,Oslo,\"12,5\""), DEMAND, "l.csv:5: `12,5` has another decimal mark"),
        (more("Bern,Oslo,-1"), DEMAND, "l.csv:5: `-1` is not a number"),
        (more("Bern,Oslo,NaN"), DEMAND, "l.csv:5: `NaN` is not a number"),
        (more("Bern,,1"), DEMAND, "l.csv:5: the name of a site is missing"),
        (more("Lima,Quito,20"), DEMAND, "Lima, Quito cannot be reached from Bern"),
        (LATENCY.replace("rtt_ms", "rtt_s"), DEMAND, "l.csv:1: found no header"),
        (String::new(), DEMAND, "l.csv:1: found no header"),
        (LATENCY.into(), "site;queries\nOslo;7\nBern;1.500", "d.csv:3: `1.500` may be 1.5 or 1500"),
        (
            LATENCY.into(),
            "site,queries\nBerne,1",
            "d.csv:2: there is no site `Berne` (did you mean `Bern`?)",
        ),
        (
            LATENCY.into(),
            "site,queries,note\nBern,1,\"new\nOslo,2\n",
            "d.csv:2: a quote is not closed",
        ),
        (LATENCY.into(), "site,queries\nBern,1\n#REF!,4000", "d.csv:3: there is no site `#REF!`"),
        ("A,B\nA,0,1\nB,1,0".into(), DEMAND, "l.csv:1: the header needs a cell"),
        ("A,B,C\nA,0,1\nB,1,0,2\nC,,2,0".into(), DEMAND, "l.csv:1: the header needs a cell"),
        (LATENCY.into(), "site,queries\nLima,1\nBern,1\nRiga,2\nGent,3", "nor can Riga, Gent"),
        (LATENCY.into(), "site,queries\nBern,1\nSITE,QUERIES\nOslo,1", "d.csv:3: `QUERIES`"),
        (LATENCY.into(), "site,queries\nBern,0", "no site has any queries"),
    ] {
        let found = read(latency, demand).err().unwrap().to_string();
        assert!(found.contains(message), "{found}");
    }
}

#[test]
fn a_reading_that_may_not_be_meant_gets_a_warning() {
    for (demand, warning) in [
        ("site,queries\nBern,12.500", "d.csv:2: took the point for a decimal mark"),
        ("site,queries,note\nOslo,7\nBern,12,500", "d.csv:3: read 12"),
        ("site,queries 2023,queries 2024\nBern,1,2", "d.csv:1: used the column `queries 2023`"),
        ("site,queries\nBern,1\n#Oslo,2", "d.csv:3: rows that start with `#`"),
        (DEMAND, "does not list Wien"),
    ] {
        let warnings = read(LATENCY, demand).unwrap().warnings;
        assert!(warnings[0].contains(warning), "{warnings:?}");
    }
    for (row, warning) in [
        ("Oslo,Bern,0", "l.csv:5: 0 ms puts Oslo and Bern in the same place"),
        ("Oslo,Wien,300", "l.csv:5: Oslo to Wien is 300 ms here and 30.0 above"),
        ("Oslo,Wien,0\nOslo,Oslo,0\nWien,Oslo,45\n# a note", "does not list Wien"),
    ] {
        let warnings = read(format!("{LATENCY}{row}"), DEMAND).unwrap().warnings;
        assert!(warnings[0].contains(warning), "{warnings:?}");
    }
    assert_eq!(["Gießen", "İstanbul"].map(site_key), ["GIESSEN", "istanbul"].map(site_key));
}

#[test]
fn a_name_may_start_like_a_comment() {
    let demand = "site,queries\n#1 Hall,1\n#ops,2\nA,4";
    for latency in [
        "from,to,rtt_ms\n#1 Hall,A,1\nA,#ops,2\n#ops,A,2",
        ",#1 Hall,#ops,A\n#1 Hall,0,,1\n#ops,,0,2\nA",
    ] {
        let sites = read(latency, demand).unwrap();
        assert_eq!(sites.distances.from(0), [0.0, 3.0, 1.0]);
        assert_eq!((sites.demand, sites.warnings), (vec![1.0, 2.0, 4.0], vec![]));
    }
}

#[test]
fn a_decimal_mark_that_is_given_beats_a_guess() {
    for (mark, ms) in [(None, 1.25), (Some(DecimalMark::Comma), 1_250.0)] {
        let sites = read_with("from;to;rtt_ms\nA;B;1.250", "site;queries\nA;1", mark).unwrap();
        assert_eq!(sites.distances.between(0, 1), ms);
    }
}

#[test]
fn a_plan_has_its_figures_and_says_what_its_constraints_cost() {
    let sites = read(LATENCY, DEMAND).unwrap();
    let excluded = ["bern".into()];
    let request = Request {
        nodes: 2,
        fixed: &[],
        excluded: &excluded,
        method: Method::Swap,
        compare: false,
        target_hops: 0.2,
        objects: 900,
        alpha: 0.9,
    };
    let plan = plan(&sites, &request).unwrap();
    assert_eq!(
        (&plan.sites[..], &plan.nodes[1].serves[..]),
        (&["Oslo", "Zürich"][..], &["Bern", "Zürich"][..])
    );
    assert_eq!(
        (plan.mean_latency_ms, plan.p95_latency_ms, plan.copies.per_node),
        (1.875, 2.5, 900.0)
    );
    assert_eq!(
        (plan.moves[0].would_move_if_free, plan.moves[0].to, plan.mean_ms_after_moves),
        ("Zürich", "Bern", Some(0.5))
    );
    let failure = plan.worst_failure.unwrap();
    assert_eq!((failure.site, failure.mean_ms), ("Zürich", 39.875));
    assert_eq!(Vec::from_iter(plan.curve.iter().map(|point| point.mean_ms)), [3.875, 1.875, 1.875]);
}

#[test]
fn copies_are_predicted_by_the_solver() {
    // Three nodes in five hold each object anyway, so the target applies to the other 0.4 of lookups.
    let goal = crate::core::node::Settings { target_hops: 0.08, ..Default::default() }.goal();
    let everywhere = 0.277_305;
    assert!(
        (goal.copies_per_node(5, 1e4, 0.9) - 1e4 * (everywhere + 0.6 * (1.0 - everywhere))).abs()
            < 1.0
    );
}
