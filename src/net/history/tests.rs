use std::fs;
use std::net::IpAddr;
use std::path::PathBuf;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use super::block::BlockBuilder;
use super::recorder::{ClockCheck, Writer};
use super::span::DAY;
use super::*;
use crate::core::policy::{Block, Cause};
use crate::dns::{Ede, Query, Rcode, Reply, Transport, Type, testing};
use crate::net::clock;
use crate::net::server::{Line, Origin, ServerSettings};
use crate::util::mac::Mac;
use crate::util::time::Time;

/// Noon on 2 January 2027.
const START: u64 = 1_798_891_200;
const WEEK: Retention = Retention { age: Duration::from_secs(7 * DAY), bytes: 64 << 20 };
const PHONE: Client =
    Client(IpAddr::V4(std::net::Ipv4Addr::new(10, 0, 0, 7)), Some(Mac([2, 0, 0, 0, 0, 7])));
const TV: Client = Client(IpAddr::V6(std::net::Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, 8)), None);

/// A node's history, with a clock that the test sets.
struct Rig {
    dir: TempDir,
    history: History,
}

impl Rig {
    fn new(retention: Option<Retention>) -> Self {
        Self::in_dir(TempDir::new().unwrap(), retention, START)
    }

    fn in_dir(dir: TempDir, retention: Option<Retention>, seconds: u64) -> Self {
        let settings = ServerSettings {
            recent: RecentQueries::new(MIN_RECENT, 0),
            ..ServerSettings::for_test()
        };
        let (shared, ..) = Shared::new(settings, Default::default(), "n", 1);
        let history = History::new(
            dir.path(),
            shared,
            RingClock(clock::now(), seconds * 1_000_000),
            retention,
        );
        Self { dir, history }
    }

    fn restarted(self, retention: Option<Retention>) -> Self {
        self.save();
        let seconds = self.now();
        Self::in_dir(self.dir, retention, seconds)
    }

    fn now(&self) -> u64 {
        self.history.clock().unix_seconds()
    }

    fn set_clock(&self, seconds: u64) {
        drop(self.history.caught_up());
        self.history.note(RingClock(clock::now(), seconds * 1_000_000), None);
    }

    /// A name that starts with `ad` is blocked, and any other gets an address.
    fn ask(&self, Client(client, hardware): Client, name: &str) {
        let (message, mut out) =
            (testing::query(name, Type::A, None).to_vec().unwrap(), Vec::new());
        let (query, transport, is_ad) =
            (Query::read(&message).unwrap(), Transport::Datagram, name.starts_with("ad"));
        Reply::to(&query, transport, &mut out)
            .fresh(&testing::answer(&testing::key(name, Type::A), 1), 60);
        let (origin, rcode) = (if is_ad { Origin::Blocked } else { Origin::Cache }, Rcode::NOERROR);
        let block = is_ad.then_some(Block { cause: Cause::BuiltIn("a test"), alias: None });
        let (clock, ede, took) =
            (self.history.clock(), is_ad.then_some(Ede::BLOCKED), Duration::from_micros(1_500));
        let line =
            Line { client, hardware, transport, origin, rcode, ede, asked: clock.0, took, block };
        self.history.recent().unwrap().push(&out, line);
        let lists = is_ad.then(|| ("ads".to_owned(), 1)).into_iter().collect();
        let outcomes = [u64::from(!is_ad), 0, 0, u64::from(is_ad), 0, 0, 0];
        self.history.note(clock, Some(Totals { outcomes, lists }));
    }

    fn writer(&self) -> Writer<'_> {
        let mut writer = Writer::new(&self.history);
        writer.clock.trusted.1 = self.now();
        writer
    }

    fn try_to_save(&self) -> Result<(), String> {
        let mut writer = self.writer();
        writer.save_queries(true).and(writer.save_counts())
    }

    fn save(&self) {
        self.try_to_save().unwrap();
    }

    /// The names that match, the earliest first, read in pages of `page` rows.
    fn search(&self, filter: &Filter, page: usize) -> Vec<Row> {
        let (mut rows, mut before) = (Vec::new(), None);
        loop {
            let (end, mut last) = (rows.len() + page, None);
            let take = |place, row| {
                rows.push(row);
                last = (rows.len() == end).then_some(place);
                if last.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            };
            let (resume, _) = self.history.search(filter, before, take).unwrap();
            before = last.or(resume.map(|it| it.before));
            if before.is_none() {
                return rows.into_iter().rev().collect();
            }
        }
    }

    fn names(&self) -> Vec<String> {
        self.search(&Filter::default(), usize::MAX / 2)
            .into_iter()
            .filter_map(|it| it.name)
            .collect()
    }

    fn total(&self, span: Span) -> u64 {
        let counted = self.history.count(span, self.now(), None);
        assert_eq!(counted.fault, None);
        counted.steps.values().flatten().sum()
    }

    fn path(&self, file: &str) -> PathBuf {
        self.dir.path().join(file)
    }

    fn is_on_disk(&self, text: &str) -> bool {
        let mut files =
            fs::read_dir(self.dir.path()).unwrap().map(|it| fs::read(it.unwrap().path()).unwrap());
        files.any(|bytes| bytes.windows(text.len()).any(|it| it == text.as_bytes()))
    }
}

const SPANS: [Span; 5] = [Span::Hour, Span::Day, Span::Week, Span::Month, Span::Year];

#[test]
fn each_query_is_counted_once_in_every_span_that_reaches_it_and_across_restarts() {
    let mut rig = Rig::new(None);
    for ago in [400 * DAY, 200 * DAY, 20 * DAY, 3 * DAY, 7_200, 600, 0] {
        rig.set_clock(START - ago);
        rig.ask(PHONE, "ad.example");
        rig = rig.restarted(None);
        rig.ask(TV, "www.example");
    }
    for _ in 0..2 {
        assert_eq!(SPANS.map(|span| rig.total(span)), [4, 6, 8, 10, 12]);
        assert_eq!(rig.history.count(Span::Month, START, None).totals.lists["ads"], 5);
        rig = rig.restarted(None);
    }
    let rows = rig
        .history
        .counts
        .lock()
        .with(|it| it.query_row("SELECT count(*) FROM totals", [], |row| row.get(0)));
    assert_eq!(rows, Ok(2 + 3 + 6));
    assert!(!rig.path("clients.sqlite").exists() && !rig.path("queries.sqlite").exists());
}

#[test]
fn counts_by_name_go_with_the_queries_and_those_by_client_stay() {
    let mut rig = Rig::new(Some(WEEK));
    ["ad.example", "old.example", "old.example"].iter().for_each(|name| rig.ask(PHONE, name));
    rig = rig.restarted(Some(WEEK));
    let counted = rig.history.count(Span::Day, START, None);
    assert_eq!((counted.names.asked["old.example."], counted.names.blocked["ad.example."]), (2, 1));
    assert_eq!(counted.names.last[&PHONE].1, "old.example.");
    assert!(rig.is_on_disk("old.example"));

    rig.set_clock(START + 8 * DAY);
    assert_eq!(rig.names(), [""; 0]);
    rig.ask(TV, "new.example");
    rig = rig.restarted(Some(WEEK));
    assert!(!rig.is_on_disk("old.example"));
    let counted = rig.history.count(Span::Month, rig.now(), None);
    assert_eq!(Vec::from_iter(counted.names.asked.keys()), ["new.example."]);
    assert_eq!(
        [PHONE, TV].map(|it| (counted.clients.0[&it].queries(), counted.clients.0[&it].blocked())),
        [(3, 1), (1, 0)]
    );
    let only = ClientFilter { hardware: Vec::from_iter(PHONE.1), ..ClientFilter::default() };
    assert_eq!(
        rig.history
            .count(Span::Month, rig.now(), Some(&only))
            .steps
            .values()
            .flatten()
            .sum::<u64>(),
        3
    );
}

#[test]
fn a_search_in_pages_finds_what_a_plain_filter_would() {
    for seed in 0..6 {
        let rng = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
        let (mut rig, mut asked) = (Rig::new(Some(WEEK)), Vec::new());
        let names = [
            "a.example.",
            "x.a.example.",
            "xa.example.",
            "x\\.a.example.",
            "ad.a.example.",
            "ad.test.",
            ".",
        ];
        for _ in 0..400 {
            // The clock may go back too.
            rig.set_clock(START + rng.random_range(0..100));
            asked.push((
                rig.now(),
                [PHONE, TV][rng.random_range(0..2)],
                names[rng.random_range(0..names.len())],
            ));
            asked.last().into_iter().for_each(|(_, client, name)| rig.ask(*client, name));
            match rng.random_range(0..100) {
                0 => rig = rig.restarted(Some(WEEK)),
                1..4 => rig.save(),
                4..6 => rig.history.caught_up().close_block(),
                _ => {}
            }
        }
        for _ in 0..30 {
            let [by_suffix, by_text, by_client, blocked, by_time] =
                [0; 5].map(|_| rng.random_bool(0.4));
            let filter = Filter {
                suffix: by_suffix.then(|| b"\x01a\x07example\0".into()),
                search: by_text.then(|| "x".into()),
                client: ClientFilter {
                    clients: Vec::from_iter(by_client.then_some((TV.0, 64))),
                    hardware: Vec::new(),
                },
                blocked,
                since: by_time.then_some((START + 30) * 1_000_000),
                until: by_time.then_some((START + 40) * 1_000_000),
                ..Filter::default()
            };
            let is_wanted = |(time, client, name): &&(u64, Client, &str)| {
                (!by_suffix || [names[0], names[1], names[4]].contains(name))
                    && (!by_text || name.contains('x'))
                    && (!by_client || *client == TV)
                    && (!blocked || name.starts_with("ad"))
                    && (!by_time || (START + 30..=START + 40).contains(time))
            };
            let found = rig.search(&filter, rng.random_range(1..60));
            let found = found
                .iter()
                .map(|it| (it.unix_micros / 1_000_000, it.client, it.name.as_deref().unwrap()));
            assert_eq!(
                Vec::from_iter(found),
                Vec::from_iter(asked.iter().filter(is_wanted).copied()),
                "{filter:?}"
            );
        }
    }
}

#[test]
fn the_earliest_queries_make_room_and_the_file_follows_a_lower_limit() {
    let retention = |bytes| Some(Retention { bytes, ..WEEK });
    let mut rig = Rig::new(retention(512 << 10));
    let size = |rig: &Rig| fs::metadata(rig.path("queries.sqlite")).unwrap().len();
    let name = |number| format!("{number}.{}.example.", "x".repeat(40));
    for number in 0..16_000 {
        rig.ask(TV, &name(number));
        if number % 500 == 499 {
            rig.save();
            assert!(size(&rig) <= 512 << 10);
        }
    }
    for (limit, at_least) in [(512 << 10, 4_000), (128 << 10, 300)] {
        rig = rig.restarted(retention(limit));
        rig.save();
        let names = rig.names();
        assert!(
            size(&rig) <= limit && names.len() > at_least,
            "{} bytes, {} names",
            size(&rig),
            names.len()
        );
        assert_eq!(names, Vec::from_iter((16_000 - names.len()..16_000).map(name)));
    }
}

#[test]
fn the_earliest_hours_go_when_the_counts_pass_their_limit() {
    let rig = Rig::new(Some(WEEK));
    for hour in 0..48 {
        rig.set_clock(START + hour * 3_600);
        (0..100).for_each(|it| rig.ask(Client([10, hour as u8, it, it].into(), None), "a.example"));
    }
    rig.save();
    let limit = rig.history.clients.lock().with(|it| database::used(it)).unwrap() * 3 / 4;
    rig.history.clients.lock().with(|it| series::fit(it, &["clients", "names"], limit)).unwrap();
    assert!(rig.history.clients.lock().size() <= limit);
    let has_hour = |hour: u8| {
        let clients = rig.history.count(Span::Week, rig.now(), None).clients.0;
        clients.keys().any(|it| matches!(it.0, IpAddr::V4(ip) if ip.octets()[1] == hour))
    };
    assert_eq!([0, 47].map(has_hour), [false, true]);
}

#[test]
fn turning_history_off_deletes_it_but_starting_without_it_does_not() {
    let rig = Rig::new(Some(WEEK));
    rig.ask(PHONE, "private.example");
    let rig = rig.restarted(None).restarted(Some(WEEK));
    assert_eq!(rig.names(), ["private.example."]);
    let mut writer = rig.writer();
    rig.history.inbox.lock().retention = None;
    writer.save_queries(true).unwrap();
    assert!(!rig.path("clients.sqlite").exists() && !rig.is_on_disk("private"));
    assert_eq!(rig.total(Span::Week), 1);
}

#[test]
fn what_a_disk_refuses_is_shown_meanwhile_and_saved_later() {
    let rig = Rig::new(Some(WEEK));
    let files = ["counts.sqlite", "clients.sqlite", "queries.sqlite"].map(|it| rig.path(it));
    files.iter().for_each(|path| fs::create_dir(path).unwrap());
    for minute in 0..3 {
        rig.set_clock(START + minute * 4_000);
        rig.ask(PHONE, "a.example");
        assert!(rig.try_to_save().is_err());
    }
    let counted = rig.history.count(Span::Day, rig.now(), None);
    assert!(counted.fault.is_some() && counted.totals.outcomes[0] == 3);
    let mut shown = 0;
    let searched = rig.history.search(&Filter::default(), None, |_, _| {
        shown += 1;
        ControlFlow::Continue(())
    });
    assert!(searched.is_err() && shown == 3);
    files.iter().for_each(|path| fs::remove_dir(path).unwrap());
    let rig = rig.restarted(Some(WEEK));
    assert_eq!((rig.total(Span::Day), rig.total(Span::Hour), rig.names().len()), (3, 1, 3));
    assert_eq!(rig.history.count(Span::Day, rig.now(), None).clients.0[&PHONE].queries(), 3);
}

#[test]
fn a_damaged_file_is_set_aside_and_one_of_a_later_release_is_left_alone() {
    let rig = Rig::new(Some(WEEK));
    fs::write(rig.path("queries.sqlite"), [7; 9_000]).unwrap();
    rusqlite::Connection::open(rig.path("counts.sqlite"))
        .unwrap()
        .pragma_update(None, "user_version", 2)
        .unwrap();
    let later = fs::read(rig.path("counts.sqlite")).unwrap();
    rig.ask(PHONE, "a.example");
    assert!(rig.try_to_save().is_err());
    assert!(rig.try_to_save().unwrap_err().contains("later release"));
    assert_eq!(fs::read(rig.path("counts.sqlite")).unwrap(), later);
    assert!(rig.is_on_disk("a.example") && rig.path("queries.damaged").exists());
}

#[test]
fn no_bytes_make_the_search_of_a_block_panic() {
    let (rig, mut builder) = (Rig::new(Some(WEEK)), BlockBuilder::default());
    ["a.example", "ad.example", "b.example"].iter().for_each(|name| rig.ask(PHONE, name));
    rig.search(&Filter::default(), 9).into_iter().for_each(|row| builder.push(row));
    let (body, filter, rng) = (
        builder.block().unwrap().body,
        Filter::default(),
        &mut Xoshiro256PlusPlus::seed_from_u64(1),
    );
    let mut search = |_| {
        let mut body = body.clone();
        for _ in 0..rng.random_range(1..4) {
            let place = rng.random_range(0..body.len());
            body[place] = rng.random();
        }
        body.truncate(body.len() - 4);
        body.extend(block::checksum(&body));
        block::search(&body, (&filter, &filter.names()), 9, &mut |_, _| ControlFlow::Continue(()))
            .is_some()
    };
    assert!((100..4_900).contains(&(0..5_000).filter(|it| search(*it)).count()));
}

#[test]
fn damage_within_a_block_is_reported_and_the_other_blocks_are_searched() {
    let rig = Rig::new(Some(WEEK));
    for name in ["first.example", "second.example"] {
        rig.ask(PHONE, name);
        rig.save();
    }
    let mut bytes = fs::read(rig.path("queries.sqlite")).unwrap();
    let place = bytes.windows(6).position(|it| it == b"second").unwrap();
    bytes[place] = b'x';
    let rig = rig.restarted(Some(WEEK));
    fs::write(rig.path("queries.sqlite"), bytes).unwrap();
    let mut names = Vec::new();
    let result = rig.history.search(&Filter::default(), None, |_, row| {
        names.extend(row.name);
        ControlFlow::Continue(())
    });
    assert!(result.unwrap_err().contains("damaged") && names == ["first.example."], "{names:?}");
}

#[test]
fn restarts_under_a_wrong_clock_do_not_make_it_trusted() {
    let mut rig = Rig::new(Some(WEEK));
    rig.ask(PHONE, "kept.example");
    rig.save();
    for _ in 0..2 {
        rig = Rig::in_dir(rig.dir, Some(WEEK), START + 400 * DAY);
        rig.ask(PHONE, "late.example");
        let mut writer = Writer::new(&rig.history);
        writer.save_queries(true).and(writer.save_counts()).unwrap();
        assert_eq!(Writer::new(&rig.history).clock.trusted.1, START);
    }
    assert_eq!(Rig::in_dir(rig.dir, Some(WEEK), START).names()[0], "kept.example.");
}

#[test]
fn a_clock_that_jumps_ahead_expires_nothing_for_an_hour() {
    let at = |minutes: u64| Time::ZERO + Duration::from_secs(60 * minutes);
    let mut check = ClockCheck { trusted: (at(0), START), jumped: None };
    let far = START + 400 * DAY;
    let readings = [
        (1, START + 3_600),
        (2, far),
        (30, START),
        (31, far),
        (90, far),
        (91, far),
        (92, far + 60),
    ];
    assert_eq!(
        readings.map(|(minute, time)| check.trusts(at(minute), time)),
        [true, false, true, false, false, true, true]
    );
}

#[test]
fn the_files_of_the_first_version_are_read() {
    let dir = TempDir::new().unwrap();
    for file in ["counts", "clients", "queries"] {
        let pinned = format!("{}/tests/pinned/history-1/{file}.sqlite", env!("CARGO_MANIFEST_DIR"));
        fs::copy(pinned, dir.path().join(format!("{file}.sqlite"))).unwrap();
    }
    let (pinned, fresh) = (Rig::in_dir(dir, Some(WEEK), START), Rig::new(Some(WEEK)));
    [(PHONE, "ad.example"), (TV, "www.example")]
        .into_iter()
        .for_each(|(client, name)| fresh.ask(client, name));
    let rows = pinned.search(&Filter::default(), 9);
    assert_eq!(rows, fresh.search(&Filter::default(), 9));
    assert_eq!(
        (&*rows[1].details.answer[0], rows[0].details.grounds.rule.as_deref()),
        ("192.0.2.1", Some("a test"))
    );
    for Counted { totals, clients, names, .. } in
        SPANS.map(|span| pinned.history.count(span, START, None))
    {
        assert_eq!((totals.outcomes, totals.lists["ads"]), ([1, 0, 0, 1, 0, 0, 0], 1));
        assert_eq!((clients.0[&PHONE].blocked(), clients.0[&TV].last), (1, START * 1_000_000));
        assert_eq!((names.asked["www.example."], &*names.last[&PHONE].1), (1, "ad.example."));
    }
}
