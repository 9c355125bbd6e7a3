//! AdGuard Home's `AdGuardHome.yaml`, of any schema version.

mod clients;
mod document;
mod filtering;
mod settings;

use std::path::Path;

use self::document::Document;
use super::draft::{Draft, Imported};
use crate::util::error::Result;

pub fn import_adguard(path: &Path) -> Result<Imported> {
    let (mut document, mut draft) = (Document::read(path)?, Draft::default());
    settings::read(&mut document, &mut draft);
    filtering::read(&mut document, &mut draft);
    settings::leave_others(document, &mut draft);
    Ok(draft.finish("adguard"))
}
