//! Trust anchors, and the suffixes that are exempt from validation.

use std::collections::BTreeMap;

use hickory_proto::dnssec::rdata::{DNSKEY, DS};
use hickory_proto::dnssec::{DigestType, PublicKey, TrustAnchors};
use hickory_proto::rr::RecordData;

use super::verify::{decode, to_hickory};
use crate::core::zones::text::parse_anchors;
use crate::dns::{Name, Record, special_zone};
use crate::net::text_file::TextFile;
use crate::util::error::{Error, Result};

const MAX_FILE: u64 = 1 << 20;
/// The DNSKEY flags Zone Key and Secure Entry Point.
const KEY_SIGNING: u16 = 257;

/// The DS records of each anchor, keyed by its name. A name with no records is exempt from
/// validation.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Anchors(BTreeMap<Name, Vec<DS>>);

impl Anchors {
    /// Loads the anchors in `files`, or the built-in root keys if no file is given.
    pub fn load(files: &[TextFile], exempt: &[Name]) -> Result<Self> {
        let mut anchors = Self(BTreeMap::from([(Name::root(), Vec::new())]));
        if files.is_empty() {
            let keys = TrustAnchors::default();
            let keys = (0..).map_while(|index| keys.get(index));
            for key in keys.map(|key| DNSKEY::with_flags(KEY_SIGNING, key.clone())) {
                anchors.add(Name::root(), digest(&Name::root(), &key));
            }
        }
        for file in files {
            (anchors.add_text(file.read(MAX_FILE)?))
                .map_err(|(line, cause)| Error::line(&file.path, line, cause))?;
        }
        anchors.0.extend(exempt.iter().map(|suffix| (suffix.clone(), Vec::new())));
        Ok(anchors)
    }

    pub fn add_text(&mut self, text: &[u8]) -> Result<(), (usize, String)> {
        let mut usable = false;
        for (line, record) in parse_anchors(text)? {
            let ds = to_ds(&record).map_err(|cause| (line, cause.into()))?;
            usable |= ds.is_some();
            self.add(record.name, ds);
        }
        usable.then_some(()).ok_or((1, "it has no DS or DNSKEY record that is in force".into()))
    }

    fn add(&mut self, name: Name, ds: Option<DS>) {
        let Some(ds) = ds else { return };
        let records = self.0.entry(name).or_default();
        records.push(ds);
        records.sort_by(|a, b| a.digest().cmp(b.digest()));
        records.dedup();
    }

    /// The root's anchors. There are none if the root is not validated.
    pub(super) fn root(&self) -> &[DS] {
        self.0.get(&Name::root()).map_or(&[], Vec::as_slice)
    }

    pub(super) fn with_root(&self, records: Vec<DS>) -> Self {
        let mut anchors = self.clone();
        anchors.0.insert(Name::root(), records);
        anchors
    }

    /// The nearest anchor at or above `name`, unless an exemption is nearer. Zones of special-use
    /// names, such as `home.arpa` and the private reverse zones, are exempt from anchors above
    /// them.
    pub(super) fn above(&self, name: &Name) -> Option<(&Name, &[DS])> {
        let (suffix, records) = name.lineage().find_map(|suffix| self.0.get_key_value(&suffix))?;
        let special =
            special_zone(name.wire()).is_some_and(|zone| zone.len() > suffix.wire().len());
        (!records.is_empty() && !special).then_some((suffix, records))
    }

    /// Whether `name` is validated from the root down.
    pub fn is_under_root(&self, name: &Name) -> bool {
        self.above(name).is_some_and(|(anchor, _)| *anchor == Name::root())
    }

    /// Exempts those of `suffixes` that have no anchor of their own.
    pub fn apart_from_root<'a>(mut self, suffixes: impl Iterator<Item = &'a Name>) -> Self {
        let exempt = Vec::from_iter(suffixes.filter(|suffix| self.is_under_root(suffix)));
        self.0.extend(exempt.into_iter().map(|suffix| (suffix.clone(), Vec::new())));
        self
    }

    /// Whether `name` either needs no validation or has an anchor that also covers `ancestor`.
    pub(super) fn agree(&self, ancestor: &Name, name: &Name) -> bool {
        self.above(name).is_none_or(|(anchor, _)| ancestor.is_within(anchor))
    }

    /// Returns bytes that identify the whole set of anchors and exemptions. All of them are
    /// included, because an alias from any name may lead under any of them.
    pub fn fingerprint(&self) -> Vec<u8> {
        let parts = self.0.iter().flat_map(|(suffix, records)| {
            [suffix.wire()].into_iter().chain(records.iter().map(DS::digest))
        });
        parts.flatten().copied().collect()
    }

    /// Each anchor with its key tags, and each exemption.
    pub fn describe(&self) -> Vec<String> {
        let describe = |(suffix, records): (&Name, &Vec<DS>)| {
            let tags: Vec<_> = records.iter().map(|ds| ds.key_tag().to_string()).collect();
            let terms = if tags.is_empty() {
                "not validated".into()
            } else {
                format!("keys {}", tags.join("+"))
            };
            format!("{suffix} {terms}")
        };
        self.0.iter().map(describe).collect()
    }
}

pub(super) fn is_supported(ds: &DS) -> bool {
    ds.algorithm().is_supported() && ds.digest_type().is_supported()
}

/// Converts an anchor to a DS record, so that its DNSKEY and DS forms compare equal. Returns `None`
/// for a revoked key.
fn to_ds(record: &Record) -> Result<Option<DS>, &'static str> {
    let data = decode(record).ok_or("the record is malformed")?;
    let ds = match (DS::try_borrow(&data), DNSKEY::try_borrow(&data)) {
        (_, Some(key)) if key.revoke() => return Ok(None),
        (_, Some(key)) if !key.zone_key() => {
            return Err("this key may not sign a zone; its flags should be 257");
        }
        (_, Some(key)) => digest(&record.name, key),
        (ds, None) => ds.cloned(),
    };
    ds.filter(is_supported).map(Some).ok_or("its algorithm or digest type is not supported")
}

pub(super) fn digest(name: &Name, key: &DNSKEY) -> Option<DS> {
    let digest = key.to_digest(&to_hickory(name), DigestType::SHA256).ok()?;
    let tag = key.calculate_key_tag().ok()?;
    let algorithm = key.public_key().algorithm();
    Some(DS::new(tag, algorithm, DigestType::SHA256, digest.as_ref().into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Anchors, (usize, String)> {
        let mut anchors = Anchors::default();
        anchors.add_text(text.as_bytes()).map(|()| anchors)
    }

    #[test]
    fn the_built_in_keys_are_those_that_iana_publishes() {
        let published = ". IN DS 20326 8 2 E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D\n\
            ; comment\n\t86400 ds 38696 8 2 (683D2D0ACB8C9B712A1948B27F741219\n298D0A450D612C483AF444A4C0FB2B16)";
        assert_eq!(Anchors::load(&[], &[]).unwrap(), read(published).unwrap());
    }

    #[test]
    fn a_file_that_would_leave_names_unprotected_is_refused() {
        for (text, line, cause) in [
            ("; nothing", 1, "no DS or DNSKEY"),
            (". DNSKEY 385 3 15 AAAA", 1, "in force"),
            ("\n. DS 1 8 2 E06D", 2, "has 32 bytes"),
            (". DS 1 8 9 E06D", 1, "not supported"),
            ("trust-anchors {\n. initial-ds 1 8 2 \"E0\";\n};", 1, "as in a zone file"),
        ] {
            let fault = read(text).unwrap_err();
            assert!(fault.0 == line && fault.1.contains(cause), "{fault:?}");
        }
    }
}
