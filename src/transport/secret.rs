//! The ring's secret.

use std::fmt;
use std::path::Path;

use ring::hkdf;

use crate::config::read_text;
use crate::error::{Error, Result};

const MAX_FILE: u64 = 64 << 10;

#[derive(Clone, PartialEq, Eq)]
pub struct Secret([u8; 32]);

impl Secret {
    pub fn generate() -> Self {
        Self(rand::random())
    }

    /// A line of 64 hex digits. Blank lines and `#` comments are passed over.
    pub fn read(path: &Path) -> Result<Self> {
        let advice = "make a secret with `beehive keygen`";
        let text = read_text(path, MAX_FILE)?;
        let lines = (1..)
            .zip(text.lines())
            .map(|(number, line)| (number, line.split('#').next().unwrap_or("").trim()));
        let mut lines = lines.filter(|(_, line)| !line.is_empty());
        let (number, line) =
            lines.next().ok_or_else(|| Error::content(path, format!("it is empty; {advice}")))?;
        // The line may be most of a secret, so the message does not quote it.
        let secret = hex::FromHex::from_hex(line)
            .map_err(|_| Error::line(path, number, format!("expected 64 hex digits; {advice}")))?;
        match lines.next() {
            Some((number, _)) => {
                Err(Error::line(path, number, "expected one secret, and found more"))
            }
            None => Ok(Self(secret)),
        }
    }

    pub fn to_hex(&self) -> String {
        hex::encode(self.0)
    }

    /// A key for one `purpose`, which tells nothing about the secret or about any other.
    pub fn derive(&self, purpose: &str) -> [u8; 32] {
        let mut derived = [0; 32];
        let key = hkdf::Salt::new(hkdf::HKDF_SHA256, b"beehive ring").extract(&self.0);
        (key.expand(&[purpose.as_bytes()], hkdf::HKDF_SHA256)
            .and_then(|bytes| bytes.fill(&mut derived)))
        .expect("the key is as long as a SHA-256 digest");
        derived
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}
