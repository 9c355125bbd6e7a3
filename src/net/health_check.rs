//! Makes one check of a member of a pool, within fixed limits.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::{BodyExt, Limited};
use hyper::Response;
use hyper::body::Incoming;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, SignatureScheme};
use tokio::net::TcpStream;
use tokio::sync::{Mutex, Semaphore};
use tokio::time::{Instant, timeout_at};
use url::Url;

use crate::core::node::{MemberProbe, Probed};
use crate::core::pools::{Check, MAX_ALL_MEMBERS};
use crate::net::http_client::{ALPN, Connections, Link};
use crate::net::tls::{Authorities, provider};

/// Enough for a check and a measurement of every member at once.
const MAX_OPEN: usize = 2 * MAX_ALL_MEMBERS;
const MAX_BODY: usize = 16 << 10;
const LOAD_HEADER: &str = "x-load";
/// The system's authorities are read again after this long.
const AUTHORITIES_LIFE: Duration = Duration::from_secs(60);

pub struct Prober {
    open: Semaphore,
    authorities: Mutex<Option<(Instant, Authorities)>>,
}

impl Prober {
    pub fn new() -> Self {
        Self { open: Semaphore::new(MAX_OPEN), authorities: Mutex::default() }
    }

    pub async fn probe(&self, MemberProbe { to, check, timeout }: MemberProbe) -> Probed {
        let Ok(_place) = self.open.try_acquire() else { return Probed::NotMade };
        let late = || Probed::Down(format!("no answer in {:.1} s", timeout.as_secs_f64()));
        let began = Instant::now();
        let deadline = began + timeout;
        let stream = match timeout_at(deadline, TcpStream::connect(to)).await {
            Ok(Ok(stream)) => stream,
            Ok(Err(cause)) if is_own_fault(&cause, to) => return Probed::NotMade,
            Ok(Err(cause)) => return Probed::Down(cause.kind().to_string()),
            Err(_) => return late(),
        };
        let round_trip = began.elapsed();
        let Check::Http { url, verify } = check else {
            return Probed::Up { round_trip, load: None };
        };
        let Ok(url) = Url::parse(&url) else { return Probed::NotMade };
        let mut connections = Connections::new();
        let ask = async {
            let tls = if url.scheme() == "https" { Some(self.tls(verify).await) } else { None };
            let headers = [(hyper::header::ACCEPT_ENCODING, "identity")];
            Link::direct(stream)
                .secure(&url, tls)
                .await?
                .get(&url, &headers, &mut connections)
                .await
        };
        match timeout_at(deadline, ask).await {
            Ok(Ok(response)) if (200..400).contains(&response.status().as_u16()) => {
                let load = timeout_at(deadline, read_load(response)).await.ok().flatten();
                Probed::Up { round_trip, load: load.filter(|it| it.is_finite() && *it >= 0.0) }
            }
            Ok(Ok(response)) => Probed::Down(format!("it answered {}", response.status())),
            Ok(Err(fault)) => Probed::Down(fault),
            Err(_) => late(),
        }
    }

    async fn tls(&self, verify: bool) -> Arc<ClientConfig> {
        if !verify {
            let mut config = Arc::unwrap_or_clone(Authorities::default().client(ALPN));
            config.dangerous().set_certificate_verifier(Arc::new(AnyCertificate));
            return Arc::new(config);
        }
        let mut held = self.authorities.lock().await;
        let current = match held.take().filter(|(read, _)| read.elapsed() < AUTHORITIES_LIFE) {
            Some(current) => current,
            None => (Instant::now(), Authorities::of_system().await),
        };
        held.insert(current).1.client(ALPN)
    }
}

/// Whether this machine has run out of something, or has no address of the member's family.
fn is_own_fault(cause: &io::Error, to: SocketAddr) -> bool {
    use libc::{EADDRNOTAVAIL, EAFNOSUPPORT, EMFILE, ENETUNREACH, ENFILE, ENOBUFS, ENOMEM};
    match cause.raw_os_error() {
        Some(EMFILE | ENFILE | ENOBUFS | ENOMEM | EADDRNOTAVAIL | EAFNOSUPPORT) => true,
        // A partition gives this error too, and then it is a finding.
        Some(ENETUNREACH) if to.is_ipv6() => {
            std::fs::read_to_string("/proc/net/if_inet6").is_ok_and(|it| !has_routable_ipv6(&it))
        }
        _ => false,
    }
}

/// Linux lists each address on a line, whose fourth field is its scope.
fn has_routable_ipv6(addresses: &str) -> bool {
    addresses.lines().any(|line| line.split_whitespace().nth(3) == Some("00"))
}

/// The load is in a header, or else in the field `load` of a JSON body.
async fn read_load(response: Response<Incoming>) -> Option<f64> {
    if let Some(load) = response.headers().get(LOAD_HEADER) {
        return load.to_str().ok()?.trim().parse().ok();
    }
    let body = Limited::new(response.into_body(), MAX_BODY).collect().await.ok()?.to_bytes();
    serde_json::from_slice::<serde_json::Value>(&body).ok()?.get("load")?.as_f64()
}

/// For a check that is told not to verify. It sends nothing secret.
#[derive(Debug)]
struct AnyCertificate;

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        provider().signature_verification_algorithms.supported_schemes()
    }
}

#[test]
fn loopback_and_link_local_addresses_reach_no_member() {
    let local = "00000000000000000000000000000001 01 80 10 80       lo\n\
                 fe800000000000000000000000000001 02 40 20 80     eth0\n";
    assert!(!has_routable_ipv6(local));
    assert!(has_routable_ipv6(&format!("{local}fd{:030} 02 40 00 80     eth0\n", 1)));
}
