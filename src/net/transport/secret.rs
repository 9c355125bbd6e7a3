//! The ring's secret.

use std::fmt;
use std::path::Path;

use ring::hkdf;

use crate::net::text_file::read_text;
use crate::util::error::{Error, Result};

const MAX_FILE: u64 = 64 << 10;
const MAX_SECRETS: usize = 2;
const ADVICE: &str = "make a secret with `beehive keygen`";

#[derive(Clone, PartialEq, Eq)]
pub struct Secret([u8; 32]);

impl Secret {
    pub fn generate() -> Self {
        Self(rand::random())
    }

    /// Reads the secrets in a file. A node presents the first and accepts any of them, so that the
    /// secret can be rotated.
    pub fn read(path: &Path) -> Result<Vec<Self>> {
        match Self::parse(&read_text(path, MAX_FILE)?) {
            Ok(secrets) if secrets.is_empty() => {
                Err(Error::content(path, format!("it is empty; {ADVICE}")))
            }
            parsed => parsed.map_err(|(line, cause)| Error::line(path, line, cause)),
        }
    }

    /// Lines of 64 hex digits. Blank lines and `#` comments are passed over.
    pub fn parse(text: &str) -> Result<Vec<Self>, (usize, String)> {
        let lines = (1..).zip(text.lines().map(|line| line.split('#').next().unwrap_or("").trim()));
        let secret = |(index, (number, line))| match hex::FromHex::from_hex(line) {
            Ok(_) if index == MAX_SECRETS => {
                Err((number, format!("expected {MAX_SECRETS} secrets at most")))
            }
            Ok(bytes) => Ok(Self(bytes)),
            // The line may be most of a secret, so the message does not quote it.
            Err(_) => Err((number, format!("expected 64 hex digits; {ADVICE}"))),
        };
        lines.filter(|(_, line)| !line.is_empty()).enumerate().map(secret).collect()
    }

    pub fn to_hex(&self) -> String {
        hex::encode(self.0)
    }

    /// Derives a key for one `purpose`. It reveals nothing about the secret or the keys for other
    /// purposes.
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
