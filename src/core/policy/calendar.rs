//! What is in force at one moment, and for how long that stays so.

use std::ops::Range;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::core::config::{MINUTES_A_WEEK, Pause, Schedule};

/// A pause is ignored by a node whose clock says that it has yet to begin by more than this, in
/// microseconds. Otherwise a machine that boots at 1970 would take every old pause as current.
const PAUSE_SLACK: u64 = 60_000_000;
const MINUTE: u64 = 60_000_000;

/// The zones are built in, so that all nodes of a release agree on them.
pub fn parse_time_zone(name: &str) -> Result<TimeZone, String> {
    let zone = TimeZone::get(name.trim()).ok().filter(|zone| !zone.is_unknown());
    zone.ok_or_else(|| "expected a time zone such as Europe/Berlin or UTC".into())
}

/// What a node goes by before and after the ring's time zone.
#[derive(Clone, Default, PartialEq)]
pub struct TimeZones {
    pub own: Option<TimeZone>,
    pub of_machine: Option<TimeZone>,
}

pub(super) struct Calendar {
    now: u64,
    /// The minute of the week on the wall clock, and the time at which it began.
    minute: (u16, u64),
    /// The changes of the zone's offset before and after now.
    offset_holds: Range<u64>,
    /// The times between which no answer that has been given changes. `None` if none depends on the time.
    pub valid: Option<Range<u64>>,
}

impl Calendar {
    pub fn new(unix_micros: u64, zone: &TimeZone) -> Self {
        let at = |micros: u64| Timestamp::from_microsecond(micros.try_into().ok()?).ok();
        let instant = at(unix_micros).unwrap_or(Timestamp::MAX);
        let wall = zone.to_datetime(instant);
        let minute = (wall.weekday().to_monday_zero_offset() as u16 * 24 + wall.hour() as u16) * 60
            + wall.minute() as u16;
        let began =
            unix_micros.saturating_sub(wall.second() as u64 * 1_000_000 + unix_micros % 1_000_000);
        let micros = |it: Timestamp| u64::try_from(it.as_microsecond()).unwrap_or(0);
        // A change at this very moment counts as past.
        let before = at(unix_micros.saturating_add(1_000_000) / 1_000_000 * 1_000_000)
            .and_then(|it| zone.preceding(it).next());
        let offset_holds = before.map_or(0, |it| micros(it.timestamp()))
            ..zone.following(instant).next().map_or(u64::MAX, |it| micros(it.timestamp()));
        Self { now: unix_micros, minute: (minute, began), offset_holds, valid: None }
    }

    fn note_edge(&mut self, edge: u64) {
        let valid = self.valid.get_or_insert(0..u64::MAX);
        if edge <= self.now {
            valid.start = valid.start.max(edge);
        } else {
            valid.end = valid.end.min(edge);
        }
    }

    pub fn is_paused(&mut self, pause: &Pause) -> bool {
        let span = pause.from.saturating_sub(PAUSE_SLACK)..pause.until;
        [span.start, span.end].into_iter().for_each(|edge| self.note_edge(edge));
        span.contains(&self.now)
    }

    /// No schedule means always.
    pub fn is_during(&mut self, schedule: Option<&Schedule>) -> bool {
        let Some(schedule) = schedule else { return true };
        let (minute, began) = self.minute;
        for edge in schedule.edges() {
            let last = u64::from((minute + MINUTES_A_WEEK - edge) % MINUTES_A_WEEK);
            self.note_edge(began.saturating_sub(last * MINUTE));
            self.note_edge(began.saturating_add((u64::from(MINUTES_A_WEEK) - last) * MINUTE));
        }
        [self.offset_holds.start, self.offset_holds.end]
            .into_iter()
            .for_each(|edge| self.note_edge(edge));
        schedule.covers(minute)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The moments at which a node that compiles anew only when it must sees the schedule begin or end.
    fn changes(zone: &str, schedule: &str, from: &str, days: u64) -> String {
        let (zone, schedule) = (parse_time_zone(zone).unwrap(), schedule.parse().unwrap());
        let mut now = from.parse::<Timestamp>().unwrap().as_microsecond() as u64 + 1;
        let (end, mut seen, mut was) = (now + days * 1_440 * MINUTE, Vec::new(), false);
        while now < end {
            let mut calendar = Calendar::new(now, &zone);
            let is = calendar.is_during(Some(&schedule));
            let valid = calendar.valid.unwrap();
            assert!(valid.contains(&now));
            for other in [valid.start, valid.end - 1] {
                assert_eq!(Calendar::new(other, &zone).is_during(Some(&schedule)), is);
            }
            if std::mem::replace(&mut was, is) != is {
                let time = Timestamp::from_microsecond(now as i64).unwrap();
                seen.push(format!("{}{}", if is { '+' } else { '-' }, time.strftime("%a %H:%M")));
            }
            now = valid.end;
        }
        seen.join(" ")
    }

    #[test]
    fn a_schedule_follows_the_wall_clock_across_changes_of_daylight_saving() {
        for (zone, schedule, from, expected) in [
            (
                "America/New_York",
                "21:00-07:00",
                "2027-03-13T13:00Z",
                "+Sun 02:00 -Sun 11:00 +Mon 01:00 -Mon 11:00",
            ),
            ("america/new_york", "sat 21:00-07:00", "2027-11-06T13:00Z", "+Sun 01:00 -Sun 12:00"),
            // The hour from two does not exist on that day.
            ("Europe/Berlin", "sun 02:30-04:00", "2027-03-27T12:00Z", "+Sun 01:00 -Sun 02:00"),
            ("Europe/Berlin", "sun 02:00-03:00", "2027-10-30T12:00Z", "+Sun 00:00 -Sun 02:00"),
            ("Asia/Kathmandu", "sun 23:00-01:00", "2027-01-02T20:00Z", "+Sun 17:15 -Sun 19:15"),
            ("UTC", "sun", "2027-01-02T20:00Z", "+Sun 00:00 -Mon 00:00"),
        ] {
            assert_eq!(changes(zone, schedule, from, 2), expected, "{zone} {schedule}");
        }
        assert!(parse_time_zone("Berlin").is_err() && parse_time_zone("Etc/Unknown").is_err());
    }
}
