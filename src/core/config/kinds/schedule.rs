//! The times of the week at which a rule or a list is in force.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const DAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
const EVERY_DAY: u8 = 0x7f;
const DAY: u16 = 24 * 60;
pub const MINUTES_A_WEEK: u16 = 7 * DAY;
const MAX_SPANS: usize = 28;

/// It goes by the clock on the wall, in the ring's time zone. Its text is always written in the same way.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Schedule(Vec<Span>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
struct Span {
    /// In minutes since midnight. If `to` is not later, it ends on the next day.
    from: u16,
    to: u16,
    /// A bit for each day on which it begins, with Monday's the lowest.
    days: u8,
}

fn parse_day(word: &str) -> Result<usize, String> {
    let is_meant = |day: &&str| word.len() >= 2 && day.starts_with(word);
    DAYS.iter().position(is_meant).ok_or_else(|| format!("`{word}` is not a day such as mon"))
}

fn parse_days(word: &str) -> Result<u8, String> {
    let (first, last) = match word {
        "daily" => (0, 6),
        "weekdays" => (0, 4),
        "weekend" | "weekends" => (5, 6),
        _ => {
            let (first, last) = word.split_once('-').unwrap_or((word, word));
            (parse_day(first)?, parse_day(last)?)
        }
    };
    Ok((0..=(last + 7 - first) % 7).fold(0, |days, step| days | 1 << ((first + step) % 7)))
}

fn parse_time(text: &str) -> Result<u16, String> {
    let read = || {
        let (hour, minute) = text.split_once(':').filter(|(_, minute)| minute.len() == 2)?;
        let (hour, minute) = (hour.parse::<u8>().ok()?, minute.parse::<u8>().ok()?);
        Some(u16::from(hour) * 60 + u16::from(minute)).filter(|time| minute < 60 && *time <= DAY)
    };
    read().ok_or_else(|| format!("`{text}` is not a time from 00:00 to 24:00"))
}

/// Days, times, or days and then times.
fn parse_part(text: &str) -> Result<Vec<Span>, String> {
    let (mut days, mut times) = (0, Vec::new());
    for word in text.split([' ', '\t', ',']).filter(|word| !word.is_empty()) {
        if word.starts_with(|c: char| c.is_ascii_digit()) {
            let (from, to) = word
                .split_once('-')
                .ok_or_else(|| format!("`{word}` needs an end, as in 21:00-07:00"))?;
            let (from, to) = (parse_time(from)?, parse_time(to)?);
            if from == DAY || from == to {
                return Err(format!(
                    "`{word}` has no length, or begins on the next day; a whole day needs no times"
                ));
            }
            times.push((from, if to == 0 { DAY } else { to }));
        } else if times.is_empty() {
            days |= parse_days(word)?;
        } else {
            return Err(format!("days come before their times; put a `;` before `{word}`"));
        }
    }
    times.extend((times.is_empty() && days != 0).then_some((0, DAY)));
    let days = if days == 0 { EVERY_DAY } else { days };
    Ok(times.into_iter().map(|(from, to)| Span { from, to, days }).collect())
}

impl FromStr for Schedule {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.to_lowercase().replace(['–', '—'], "-");
        let text = Vec::from_iter(text.split('-').map(str::trim)).join("-");
        let mut spans = Vec::<Span>::new();
        for span in text.split(';').map(parse_part).collect::<Result<Vec<_>, _>>()?.concat() {
            let is_full = spans.len() == MAX_SPANS;
            match spans.iter_mut().find(|it| (it.from, it.to) == (span.from, span.to)) {
                Some(same) => same.days |= span.days,
                None if is_full => return Err(format!("a schedule has at most {MAX_SPANS} spans")),
                None => spans.push(span),
            }
        }
        spans.sort();
        Some(Self(spans))
            .filter(|it| !it.0.is_empty())
            .ok_or("expected days and times, such as `sun-thu 21:00-07:00`".into())
    }
}

impl Schedule {
    /// In minutes since the start of Monday. A range may reach into the next week.
    fn ranges(&self) -> impl Iterator<Item = Range<u16>> {
        self.0.iter().flat_map(|&Span { from, to, days }| {
            let (from, to) = (from.min(DAY), to.min(DAY) + if to <= from { DAY } else { 0 });
            (0..7)
                .filter(move |day| days >> day & 1 == 1)
                .map(move |day| day * DAY + from..day * DAY + to)
        })
    }

    pub fn covers(&self, minute: u16) -> bool {
        self.ranges().any(|it| it.contains(&minute) || it.contains(&(minute + MINUTES_A_WEEK)))
    }

    /// The minutes of the week at which it may begin or end.
    pub fn edges(&self) -> impl Iterator<Item = u16> {
        self.ranges().flat_map(|it| [it.start, it.end]).map(|it| it % MINUTES_A_WEEK)
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let has = |day: usize| self.days >> (day % 7) & 1 == 1;
        let runs = (0..7).filter(|day| has(*day) && !has(day + 6)).map(|first| {
            match (first..first + 7).take_while(|day| has(*day)).last().unwrap_or(first) % 7 {
                last if last == first => DAYS[first][..3].to_owned(),
                last => format!("{:.3}-{:.3}", DAYS[first], DAYS[last]),
            }
        });
        let days =
            if self.days == EVERY_DAY { "daily".into() } else { Vec::from_iter(runs).join(",") };
        match (self.from, self.to) {
            (0, DAY) => f.write_str(&days),
            (from, to) => {
                write!(f, "{days} {:02}:{:02}-{:02}:{:02}", from / 60, from % 60, to / 60, to % 60)
            }
        }
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.0.iter().map(Span::to_string)).join("; "))
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn a_schedule_is_read_as_people_write_it_or_refused() {
        for (text, expected) in [
            ("Sun - Thursday 21:00 – 7:00", Ok("sun-thu 21:00-07:00")),
            ("22:00-00:00", Ok("daily 22:00-24:00")),
            ("weekends", Ok("sat-sun")),
            (
                "mon, wed-fri 13:00-15:00,08:00-12:00; tue 08:00-12:00;",
                Ok("mon-fri 08:00-12:00; mon,wed-fri 13:00-15:00"),
            ),
            ("", Err("expected days")),
            ("mon 9-17", Err("`9` is not a time")),
            ("mon 09:00", Err("needs an end")),
            ("mon 09:00-09:00", Err("no length")),
            ("mon 09:00-24:01", Err("not a time")),
            ("s 09:00-10:00", Err("not a day")),
            ("mon 09:00-10:00, tue 10:00-11:00", Err("put a `;`")),
        ] {
            match (text.parse::<Schedule>(), expected) {
                (Ok(read), Ok(expected)) => assert_eq!(read.to_string(), expected),
                (Err(cause), Err(expected)) => assert!(cause.contains(expected), "{text}: {cause}"),
                (read, _) => panic!("{text}: {read:?}"),
            }
        }
    }

    #[test]
    fn the_days_are_those_on_which_it_begins() {
        let schedule: Schedule = "sun,thu 21:00-07:00".parse().unwrap();
        let hours = (0..7 * 24).filter(|hour| schedule.covers(hour * 60 + 59));
        assert!(hours.eq((0..7).chain(3 * 24 + 21..4 * 24 + 7).chain(6 * 24 + 21..7 * 24)));
    }

    #[test]
    fn whatever_is_read_is_written_so_that_it_is_read_alike() {
        let words = [
            "mon",
            "fri",
            "sun",
            "-",
            ",",
            ";",
            " ",
            " ",
            "é",
            "08:30-",
            "24:00",
            "00:00",
            "21:00-07:00",
            "255:00",
        ];
        let (mut rng, mut read) = (Xoshiro256PlusPlus::seed_from_u64(1), 0);
        for _ in 0..20_000 {
            let text = String::from_iter(
                (0..rng.random_range(1..7)).map(|_| *words.choose(&mut rng).unwrap()),
            );
            if let Ok(schedule) = text.parse::<Schedule>() {
                assert_eq!(schedule.to_string().parse(), Ok(schedule), "{text}");
                read += 1;
            }
        }
        assert!(read > 500);
    }
}
