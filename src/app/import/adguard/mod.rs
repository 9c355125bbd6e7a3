//! AdGuard Home's `AdGuardHome.yaml`, of any schema version.

mod clients;
mod document;
mod filtering;
mod services;
mod settings;

use std::path::Path;

use self::document::Document;
use super::draft::{Draft, Imported};
use crate::util::error::Result;

/// `services` is the catalogue of the services that it can block.
pub fn import_adguard(path: &Path, services: Option<&Path>) -> Result<Imported> {
    let (mut document, mut draft) = (Document::read(path)?, Draft::default());
    let catalogue = services.map(services::Catalogue::read).transpose()?;
    settings::read(&mut document, &mut draft);
    filtering::read(&mut document, catalogue.as_ref(), &mut draft);
    settings::leave_others(document, &mut draft);
    Ok(draft.finish("adguard"))
}
