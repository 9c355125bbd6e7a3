//! The tagged encoding, for whatever a later release may add fields to.
//!
//! It is CBOR, with a struct as a map from its fields' names. A reader skips the fields that it does
//! not know. A new field needs `#[serde(default)]`, since what was written before lacks it. No field
//! or variant may be renamed.

use serde::{Deserialize, Serialize};

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    minicbor_serde::to_vec(value).expect("writing to memory does not fail")
}

pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Option<T> {
    take(bytes).map(|(value, _)| value)
}

/// The value at the start of `bytes`, and what follows it.
pub fn take<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Option<(T, &'a [u8])> {
    let mut reader = minicbor_serde::Deserializer::new(bytes);
    let value = T::deserialize(&mut reader).ok()?;
    Some((value, bytes.get(reader.decoder().position()..)?))
}

/// The struct `new`, with the fields added that only `old` has. Those are from a later release.
pub fn keep_unknown(new: &[u8], old: &[u8]) -> Vec<u8> {
    let merge = || {
        let mut all = fields(new)?;
        let known = Vec::from_iter(all.iter().map(|(name, _)| *name));
        all.extend(fields(old)?.into_iter().filter(|(name, _)| !known.contains(name)));
        let mut writer = minicbor_serde::Serializer::new(Vec::new());
        writer.encoder_mut().map(all.len() as u64).ok()?;
        let mut bytes = writer.into_encoder().into_writer();
        all.iter().for_each(|(_, field)| bytes.extend_from_slice(field));
        Some(bytes)
    };
    merge().unwrap_or_else(|| new.into())
}

/// Each field's name, and its bytes from that name to the end of its value.
fn fields(bytes: &[u8]) -> Option<Vec<(&str, &[u8])>> {
    let mut reader = minicbor_serde::Deserializer::new(bytes).into_decoder();
    let count = reader.map().ok()??;
    let field = |_| {
        let start = reader.position();
        let name = reader.str().ok()?;
        reader.skip().ok()?;
        Some((name, bytes.get(start..reader.position())?))
    };
    (0..count).map(field).collect()
}

/// For `#[serde(with)]`: bytes as one string, and not as a list of numbers.
pub mod bytes {
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(bytes: &[u8], to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(bytes)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Box<[u8]>, D::Error> {
        <&[u8]>::deserialize(from).map(Box::from)
    }
}

/// For `#[serde(with)]`: a tagged value within a message that is encoded by position.
pub mod nested {
    use serde::de::{DeserializeOwned, Error};
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(value: &impl Serialize, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(&super::encode(value))
    }

    pub fn deserialize<'de, T, D>(from: D) -> Result<T, D::Error>
    where
        T: DeserializeOwned,
        D: Deserializer<'de>,
    {
        super::decode(<&[u8]>::deserialize(from)?).ok_or_else(|| Error::custom("malformed value"))
    }
}
