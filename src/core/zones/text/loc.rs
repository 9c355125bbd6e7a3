//! LOC records (RFC 1876).

use super::fields::Words;

/// Angles are stored as thousandths of an arc second, offset by this value.
const EQUATOR: i64 = 1 << 31;
const DEGREE: i64 = 3_600_000;
/// Altitudes are stored as centimetres above a base 100 km below sea level.
const SEA_LEVEL: i64 = 10_000_000;
/// The default size, horizontal precision and vertical precision, in centimetres.
const DEFAULTS: [i64; 3] = [100, 1_000_000, 1_000];

fn scaled(text: &str, scale: f64) -> Option<i64> {
    text.parse()
        .ok()
        .filter(|number: &f64| number.abs() < 1e9)
        .map(|number| (number * scale).round() as i64)
}

fn centimetres(text: &str) -> Option<i64> {
    scaled(text.trim_end_matches(['m', 'M']), 100.0)
}

/// Parses degrees, optional minutes and seconds, and then one of the compass letters in `sides`.
fn angle(words: &mut Words, sides: [&str; 2], most: i64) -> Result<u32, String> {
    let mut angle = 0;
    let mut units = [DEGREE, 60_000, 1_000].into_iter();
    loop {
        let word = words.next(&format!("{} or {}", sides[0], sides[1]))?;
        if let Some(side) = sides.iter().position(|side| side.eq_ignore_ascii_case(&word.as_str()))
        {
            let signed = if side == 0 { angle } else { -angle };
            return if angle <= most * DEGREE {
                Ok((EQUATOR + signed) as u32)
            } else {
                Err(format!("an angle is over {most} degrees"))
            };
        }
        let part = units
            .next()
            .and_then(|unit| scaled(&word.as_str(), unit as f64))
            .filter(|part| *part >= 0);
        angle += part.ok_or_else(|| {
            format!("{} is not part of an angle such as 52 22 23.0 {}", word.shown(), sides[0])
        })?;
    }
}

pub(super) fn parse(words: &mut Words, out: &mut Vec<u8>) -> Result<(), String> {
    let latitude = angle(words, ["N", "S"], 90)?;
    let longitude = angle(words, ["E", "W"], 180)?;
    let altitude = words.convert("an altitude in metres", |text| {
        u32::try_from(centimetres(text)? + SEA_LEVEL).ok()
    })?;
    out.push(0);
    for default in DEFAULTS {
        let size = |text: &str| centimetres(text).filter(|size| (0..=9_000_000_000).contains(size));
        let size = if words.rest.is_empty() {
            default
        } else {
            words.convert("a size in metres", size)?
        };
        let power = size.max(1).ilog10();
        out.push(((size / 10i64.pow(power)) << 4) as u8 | power as u8);
    }
    out.extend([latitude, longitude, altitude].map(u32::to_be_bytes).as_flattened());
    Ok(())
}

pub(super) fn format(data: [u8; 16]) -> Option<String> {
    let ([[0, sizes @ ..], latitude, longitude, altitude], _) = data.as_chunks::<4>() else {
        return None;
    };
    let angle = |bytes: &[u8; 4], sides: [char; 2]| {
        let signed = i64::from(u32::from_be_bytes(*bytes)) - EQUATOR;
        let angle = signed.abs();
        let side = sides[usize::from(signed < 0)];
        format!(
            "{} {} {:.3} {side}",
            angle / DEGREE,
            angle / 60_000 % 60,
            (angle % 60_000) as f64 / 1e3
        )
    };
    let metres = |centimetres: i64| format!("{:.2}m", centimetres as f64 / 100.0);
    let sizes =
        sizes.map(|size| metres(i64::from(size >> 4) * 10i64.pow((size & 0xf).into()))).join(" ");
    let altitude = metres(i64::from(u32::from_be_bytes(*altitude)) - SEA_LEVEL);
    Some(format!(
        "{} {} {altitude} {sizes}",
        angle(latitude, ['N', 'S']),
        angle(longitude, ['E', 'W'])
    ))
}
