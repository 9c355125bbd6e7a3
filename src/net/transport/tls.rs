//! Mutual authentication from a shared secret.
//!
//! Every member derives the same Ed25519 key from the secret and presents the raw public key
//! (RFC 7250). It accepts only that key, or the key of a second configured secret. The handshake
//! proves that both sides hold the private key before either sends a message, and needs no
//! certificate and no correct clock.

use std::sync::Arc;
use std::time::Duration;

use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{Connection, ConnectionError, TransportConfig, VarInt};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::CertifiedKey;
use rustls::{
    AlertDescription, CertificateError, DigitallySignedStruct, DistinguishedName, Error,
    SignatureScheme,
};

use super::Secret;
use crate::net::tls::provider;

pub(super) const SERVER_NAME: &str = "beehive";
/// The versions of the peer protocol that this release speaks, the newest first.
const PROTOCOLS: [&[u8]; 1] = [b"beehive/1"];
/// What comes before the seed in the PKCS #8 form of an Ed25519 key (RFC 8410 §7).
const PKCS8_HEAD: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
/// Links to a node's contacts never reach this timeout, because of heartbeats. Unused links close.
const IDLE_TIMEOUT_MS: u32 = 30_000;
/// Sets the pace of retries until a round trip has been measured.
const INITIAL_RTT: Duration = Duration::from_millis(50);
const SEND_WINDOW: u64 = 2 << 20;
/// Two full streams leave room in the sender's window for the third, which carries the pings.
const STREAM_WINDOW: u32 = 768 << 10;

pub(super) struct Credentials {
    pub server: quinn::ServerConfig,
    pub client: quinn::ClientConfig,
    verifier: Arc<SameKey>,
}

impl Credentials {
    /// Whether the key that the peer presented is still one of the ring's.
    pub fn admit(&self, connection: &Connection) -> bool {
        let keys =
            connection.peer_identity().and_then(|keys| keys.downcast::<Vec<CertificateDer>>().ok());
        keys.is_some_and(|keys| keys.first().is_some_and(|key| self.verifier.check(key).is_ok()))
    }
}

pub(super) fn credentials(
    secrets: &[Secret],
) -> Result<Credentials, Box<dyn std::error::Error + Send + Sync>> {
    // P-384, which rustls would otherwise offer first, costs many times as much.
    let kx_groups = vec![rustls::crypto::ring::kx_group::X25519];
    let provider = Arc::new(CryptoProvider { kx_groups, ..CryptoProvider::clone(&provider()) });
    let mut identities = Vec::new();
    for secret in secrets {
        let private = PrivatePkcs8KeyDer::from([PKCS8_HEAD, &secret.derive("peer key")].concat());
        let key = provider.key_provider.load_private_key(private.into())?;
        let public = key.public_key().ok_or("the ring's key has no public half")?.to_vec();
        identities.push(CertifiedKey::new(vec![public.into()], key));
    }
    let verifier = Arc::new(SameKey {
        accepted: identities.iter().flat_map(|identity| identity.cert.clone()).collect(),
        algorithms: provider.signature_verification_algorithms,
    });
    let identity = Arc::new(identities.into_iter().next().ok_or("there is no secret")?);

    let mut server = rustls::ServerConfig::builder_with_provider(Arc::clone(&provider))
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_client_cert_verifier(verifier.clone())
        .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(Arc::clone(
            &identity,
        ))));
    server.alpn_protocols = PROTOCOLS.map(Vec::from).into();
    server.send_tls13_tickets = 0;
    let mut client = rustls::ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(verifier.clone())
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(identity)));
    client.alpn_protocols.clone_from(&server.alpn_protocols);
    client.resumption = Resumption::disabled();

    let mut transport = TransportConfig::default();
    transport
        .max_concurrent_uni_streams(3u8.into())
        .stream_receive_window(STREAM_WINDOW.into())
        .max_concurrent_bidi_streams(0u8.into())
        .datagram_receive_buffer_size(None)
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT_MS).into()))
        .initial_rtt(INITIAL_RTT)
        .send_window(SEND_WINDOW);
    let transport = Arc::new(transport);
    let mut server =
        quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(server)?));
    server
        .transport_config(Arc::clone(&transport))
        .max_incoming(1_024)
        .incoming_buffer_size_total(8 << 20);
    let mut client = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(client)?));
    client.transport_config(transport);
    Ok(Credentials { server, client, verifier })
}

/// If either side rejected the handshake, returns the reason in words for the operator.
pub(super) fn refusal(error: &ConnectionError) -> Option<&'static str> {
    let code = match error {
        ConnectionError::TransportError(ours) => ours.code,
        ConnectionError::ConnectionClosed(theirs) => theirs.error_code,
        _ => return None,
    };
    // QUIC carries a TLS alert as 0x100 plus its number (RFC 9001 §4.8).
    let alert = u8::try_from(u64::from(code).checked_sub(0x100)?).ok()?;
    Some(match AlertDescription::from(alert) {
        AlertDescription::AccessDenied => {
            "it has another secret; give every node the same --secret-file"
        }
        AlertDescription::NoApplicationProtocol => {
            "it speaks no version of the peer protocol that this node does"
        }
        _ => "its handshake is not that of a beehive node with this ring's secret",
    })
}

#[derive(Debug)]
struct SameKey {
    accepted: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl SameKey {
    fn check(&self, presented: &CertificateDer) -> Result<(), Error> {
        let wrong = Error::InvalidCertificate(CertificateError::ApplicationVerificationFailure);
        self.accepted.iter().any(|key| key[..] == presented[..]).then_some(()).ok_or(wrong)
    }
}

/// The methods that rustls asks of both verifiers alike.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let public = key[..].into();
            verify_tls13_signature_with_raw_key(message, &public, signature, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for SameKey {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(presented).map(|()| ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for SameKey {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        presented: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(presented).map(|()| ClientCertVerified::assertion())
    }

    signature_checks!();
}
