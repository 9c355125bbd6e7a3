//! Hardware addresses.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// `None` unless the bytes can be the address of one machine.
    pub fn of_device(bytes: &[u8]) -> Option<Self> {
        let bytes = <[u8; 6]>::try_from(bytes).ok()?;
        (bytes != [0; 6] && bytes[0] & 1 == 0).then_some(Self(bytes))
    }
}

impl FromStr for Mac {
    type Err = ();

    /// Takes the forms of Unix, with or without leading zeros, and those of Windows and Cisco. It allocates nothing.
    fn from_str(text: &str) -> Result<Self, ()> {
        let form = [(':', 6, 1..=2), ('-', 6, 2..=2), ('.', 3, 4..=4), (':', 1, 12..=12)];
        let (separator, count, digits) = form
            .into_iter()
            .find(|(separator, count, _)| text.split(*separator).count() == *count)
            .ok_or(())?;
        let number = text.split(separator).try_fold(0u64, |number, part| {
            let is_valid =
                digits.contains(&part.len()) && part.bytes().all(|it| it.is_ascii_hexdigit());
            let part = u64::from_str_radix(part, 16).ok().filter(|_| is_valid)?;
            Some(number << (48 / count) | part)
        });
        let [_, _, bytes @ ..] = number.ok_or(())?.to_be_bytes();
        Ok(Self(bytes))
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, g] = self.0;
        write!(f, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{g:02x}")
    }
}

#[test]
fn every_usual_form_is_read_and_nothing_else() {
    for text in [
        "02:0A:bc:00:00:ff",
        "2:a:bc:0:0:ff",
        "02-0A-BC-00-00-FF",
        "020a.bc00.00ff",
        "020abc0000ff",
    ] {
        assert_eq!(text.parse::<Mac>().unwrap().to_string(), "02:0a:bc:00:00:ff", "{text}");
    }
    for text in [
        "",
        "02:0a:bc:00:00",
        "02:0a:bc:00:00:fg",
        "02:0a:bc:00::ff",
        "a-b-c-d-e-f",
        "+2:0a:bc:00:00:ff",
        "face.b00c.com",
    ] {
        assert!(text.parse::<Mac>().is_err(), "{text}");
    }
}
