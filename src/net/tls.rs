//! TLS configuration: the authorities for verifying upstreams, and the certificate shown to
//! clients.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Once};
use std::time::Duration;

use rustls::Error::InvalidCertificate;
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, RootCertStore, ServerConfig};
use tokio::task::spawn_blocking;
use tracing::warn;

use crate::net::text_file::TextFile;
use crate::util::error::{Error, Result};
use crate::util::text::{STRAY, mark_strays};
use crate::util::time::format_time;

const MAX_FILE: u64 = 4 << 20;
/// A certificate is reported when it has this many seconds left.
const RENEW_WITHIN: u64 = 14 * 86_400;

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but is small and links statically"
)]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// The authorities that an upstream's certificate has to come from.
#[derive(Clone, Debug)]
pub struct Authorities(Arc<RootCertStore>);

impl Default for Authorities {
    fn default() -> Self {
        Self(Arc::new(RootCertStore::empty()))
    }
}

impl PartialEq for Authorities {
    fn eq(&self, other: &Self) -> bool {
        self.0.roots == other.0.roots
    }
}

impl Authorities {
    /// Loads the authorities in `files`. With no files it uses the system's, and if the system has
    /// none, as in a bare container, Mozilla's.
    pub fn load(files: &[TextFile]) -> Result<Self> {
        let mut store = RootCertStore::empty();
        for file in files {
            for certificate in read_certificates(file)? {
                (store.add(certificate)).map_err(|cause| {
                    Error::content(&file.path, format!("it is no usable authority: {cause}"))
                })?;
            }
        }
        if store.is_empty() {
            let native = rustls_native_certs::load_native_certs();
            if let Some(cause) = native.errors.first().filter(|_| native.certs.is_empty()) {
                static WARN: Once = Once::new();
                WARN.call_once(|| warn!("{cause}; trusting the built-in authorities instead"));
            }
            store.add_parsable_certificates(native.certs);
        }
        if store.is_empty() {
            store.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
        }
        Ok(Self(Arc::new(store)))
    }

    /// Reads the system's authorities on a thread that may block.
    pub async fn of_system() -> Self {
        spawn_blocking(|| Self::load(&[]).ok()).await.ok().flatten().unwrap_or_default()
    }

    pub fn client(&self, protocols: &[&[u8]]) -> Arc<ClientConfig> {
        let mut config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("ring serves the default versions")
            .with_root_certificates(Arc::clone(&self.0))
            .with_no_client_auth();
        config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
        Arc::new(config)
    }
}

/// Puts two common certificate errors in plain words. One arises because `openssl req -x509` makes a
/// CA certificate by default, and rustls does not accept one as a server's certificate.
pub fn explain(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(InvalidCertificate(CertificateError::NotValidForNameContext { expected, .. })) => {
            let name = expected.to_str();
            io::Error::other(format!("invalid peer certificate: it is not valid for {name}"))
        }
        _ if error.to_string().contains("CaUsedAsEndEntity") => io::Error::other(
            "its certificate is an authority's; a server's needs basicConstraints=CA:FALSE",
        ),
        _ => error,
    }
}

/// This node's certificate, ready for each kind of listener.
#[derive(Clone, Debug)]
pub struct Identity {
    pub tls: Arc<ServerConfig>,
    pub https: Arc<ServerConfig>,
    pub admin: Arc<ServerConfig>,
    file: PathBuf,
    /// When it begins and ceases to be valid, in seconds since 1970.
    validity: [Option<u64>; 2],
}

impl Identity {
    pub fn load(chain_file: &Path, key_file: &Path) -> Result<Self> {
        let chain = read_certificates(&TextFile::at(chain_file.into()))?;
        let validity = [0, u64::MAX].map(|time| limit_passed_at(&chain[0], time));
        // Discard the parser's error message, because it may quote the key.
        let key =
            PrivateKeyDer::from_pem_slice(read_pem(&TextFile::at(key_file.into()))?.as_bytes())
                .map_err(|_| {
                    Error::content(
                        key_file,
                        "expected a private key in PEM form, without a passphrase",
                    )
                })?;
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .and_then(|config| config.with_no_client_auth().with_single_cert(chain, key))
            .map_err(|cause| {
                let cause = format!(
                    "it cannot be used with the first certificate in {}: {cause}",
                    chain_file.display()
                );
                Error::content(key_file, cause)
            })?;
        let speaking = |protocols: &[&str]| {
            let mut config = config.clone();
            config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().into()).collect();
            Arc::new(config)
        };
        let (tls, https) = (speaking(&["dot"]), speaking(&["h2", "http/1.1"]));
        Ok(Self { tls, https, admin: speaking(&["http/1.1"]), file: chain_file.into(), validity })
    }

    /// In seconds since 1970.
    pub fn expires(&self) -> Option<u64> {
        self.validity[1]
    }

    /// Why clients refuse the certificate, or soon will.
    pub fn trouble(&self, unix_seconds: u64) -> Option<String> {
        let (what, time) = match self.validity {
            [_, Some(end)] if end < unix_seconds => ("expired at", end),
            [Some(start), _] if start > unix_seconds => ("is not valid until", start),
            [_, Some(end)] if end - unix_seconds <= RENEW_WITHIN => ("expires at", end),
            _ => return None,
        };
        Some(format!("the certificate from {} {what} {}", self.file.display(), format_time(time)))
    }
}

/// The start or the end of a certificate's validity, whichever excludes `unix_seconds`. rustls tells
/// these only in its errors, and checks them before it looks for an authority.
fn limit_passed_at(certificate: &CertificateDer, unix_seconds: u64) -> Option<u64> {
    let parsed = ParsedCertificate::try_from(certificate).ok()?;
    let time = UnixTime::since_unix_epoch(Duration::from_secs(unix_seconds));
    let nobody = RootCertStore::empty();
    match verify_server_cert_signed_by_trust_anchor(&parsed, &nobody, &[], time, &[]).err()? {
        InvalidCertificate(
            CertificateError::ExpiredContext { not_after: limit, .. }
            | CertificateError::NotValidYetContext { not_before: limit, .. },
        ) => Some(limit.as_secs()),
        _ => None,
    }
}

/// Reads a PEM file and trims its lines, which may be indented if they were pasted from YAML.
fn read_pem(file: &TextFile) -> Result<String> {
    let text = mark_strays(file.read(MAX_FILE)?);
    if text.contains(STRAY) && !text.contains("-----BEGIN") {
        return Err(Error::content(
            &file.path,
            "expected PEM text; convert DER with `openssl x509 -inform der`",
        ));
    }
    Ok(text.lines().flat_map(|line| [line.trim(), "\n"]).collect())
}

fn read_certificates(file: &TextFile) -> Result<Vec<CertificateDer<'static>>> {
    let found =
        CertificateDer::pem_slice_iter(read_pem(file)?.as_bytes()).collect::<Result<Vec<_>, _>>();
    (found.ok().filter(|certificates| !certificates.is_empty()))
        .ok_or_else(|| Error::content(&file.path, "expected certificates in PEM form"))
}
