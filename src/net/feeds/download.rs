//! Downloads one list over HTTP/1.1, within fixed limits.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use hyper::body::Incoming;
use hyper::{Response, StatusCode, header};
use percent_encoding::percent_decode_str;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;
use url::{Host, Url};

use super::body::{Body, read_body};
use super::proxy::Proxy;
use crate::core::policy::{DownloadFault, Freshness};
use crate::dns::{Name, Record, Type};
use crate::net::http_client::{ALPN, Connections, Link};
use crate::net::server::{Shared, Stages};
use crate::net::tls::Authorities;
use crate::net::upstream::Upstreams;

const TOTAL_TIME: Duration = Duration::from_secs(240);
/// The longest that the server may send nothing.
pub(super) const SILENCE: Duration = Duration::from_secs(20);
const CONNECT_TIME: Duration = Duration::from_secs(4);
const MAX_ADDRESSES: usize = 6;
const MAX_REDIRECTS: usize = 5;

/// It finds servers through the node's own records and its upstreams.
pub struct Downloader {
    pub shared: Arc<Shared>,
    pub upstreams: Arc<Upstreams>,
}

impl Downloader {
    /// Returns `None` if the list has not changed since the download that gave `freshness`.
    pub async fn download(
        &self,
        first: &Url,
        freshness: &Freshness,
    ) -> Result<Option<Body>, DownloadFault> {
        let follow = async {
            let mut connections = Connections::new();
            let mut url = first.clone();
            for _ in 0..=MAX_REDIRECTS {
                // Credentials hold for their origin, and must reach no other (RFC 9110 §11.5).
                let inherited = || credentials(first).filter(|_| first.origin() == url.origin());
                let headers = [
                    (header::ACCEPT_ENCODING, Some("gzip".into())),
                    (header::AUTHORIZATION, credentials(&url).or_else(inherited)),
                    (header::IF_NONE_MATCH, freshness.etag.clone()),
                    (header::IF_MODIFIED_SINCE, freshness.last_modified.clone()),
                ];
                let response = self.get(&url, &headers, &mut connections).await?;
                match response.status() {
                    StatusCode::OK => return Ok(Some(read_body(response).await?)),
                    StatusCode::NOT_MODIFIED if *freshness != Freshness::default() => {
                        return Ok(None);
                    }
                    status if status.is_redirection() => url = redirect(&url, &response)?,
                    status => {
                        let cause = format!("the server answered {status}");
                        return Err(DownloadFault { cause, retry_after: retry_after(&response) });
                    }
                }
            }
            Err(format!("it redirects more than {MAX_REDIRECTS} times").into())
        };
        let too_long = |_| format!("it took longer than {} s", TOTAL_TIME.as_secs());
        timeout(TOTAL_TIME, follow).await.map_err(too_long)?
    }

    /// Makes one request, through a proxy if there is one. A header without a value is left out.
    async fn get(
        &self,
        url: &Url,
        headers: &[(header::HeaderName, Option<String>)],
        connections: &mut Connections,
    ) -> Result<Response<Incoming>, String> {
        let given = headers.iter().filter_map(|(name, it)| Some((name.clone(), it.as_deref()?)));
        let mut headers = Vec::from_iter(given);
        let proxy = Proxy::for_url(url)?;
        let at_proxy = |cause: String| match &proxy {
            Some(proxy) => format!("at the proxy {}: {cause}", proxy.url.authority()),
            None => cause,
        };
        let next = proxy.as_ref().map_or(url, |proxy| &proxy.url);
        let stream = self.connect(next).await.map_err(at_proxy)?;
        let ask = async {
            let mut link = secure(Link::direct(stream), next).await.map_err(at_proxy)?;
            if let Some(Proxy { authorization, .. }) = &proxy {
                let pass = authorization.as_deref().map(|it| (header::PROXY_AUTHORIZATION, it));
                link = if url.scheme() == "https" {
                    let tunnel = link.tunnel(url, pass.as_slice(), connections).await;
                    secure(tunnel.map_err(at_proxy)?, url).await?
                } else {
                    headers.extend(pass);
                    link.via_proxy()
                };
            }
            link.get(url, &headers, connections).await
        };
        timeout(SILENCE, ask).await.map_err(|_| silent())?
    }

    async fn connect(&self, url: &Url) -> Result<TcpStream, String> {
        let port = url.port_or_known_default().unwrap_or_default();
        let mut addresses: Vec<IpAddr> = match url.host() {
            Some(Host::Ipv4(ip)) => vec![ip.into()],
            Some(Host::Ipv6(ip)) => vec![ip.into()],
            Some(Host::Domain(host)) => {
                let name = host.parse().map_err(|_| format!("{host} is not a name"))?;
                self.addresses(&name).await
            }
            None => Vec::new(),
        };
        let host = url.host_str().unwrap_or_default();
        // The machine may know the name from its own hosts file, or from a container's network.
        if addresses.is_empty()
            && let Ok(Ok(found)) = timeout(CONNECT_TIME, lookup_host((host, port))).await
        {
            addresses.extend(found.map(|addr| addr.ip()).filter(|ip| !ip.is_unspecified()));
        }
        // Both families get a turn, since either may have no route.
        let (v4, v6): (Vec<_>, Vec<_>) = addresses.into_iter().partition(IpAddr::is_ipv4);
        let mut fault = None;
        for ip in [v4, v6].into_iter().flat_map(|all| all.into_iter().take(MAX_ADDRESSES / 2)) {
            let addr = SocketAddr::new(ip, port);
            let cause = match timeout(CONNECT_TIME, TcpStream::connect(addr)).await {
                Ok(Ok(stream)) => return Ok(stream),
                Ok(Err(cause)) => cause.to_string(),
                Err(_) => "no answer".into(),
            };
            fault.get_or_insert(format!("cannot connect to {addr}: {cause}"));
        }
        Err(fault.unwrap_or_else(|| format!("cannot find an address for {host}")))
    }

    /// Resolves a name as for a client, except that nothing is blocked. So a list can be downloaded
    /// whatever the machine's resolver is, and even if a list has its own host in it.
    async fn addresses(&self, name: &Name) -> Vec<IpAddr> {
        let look_up = async |rtype| {
            let mut name = name.clone();
            // An own alias may lead to a local or a public name.
            for _ in 0..2 {
                let settings = self.shared.settings.load();
                match Stages::new(&self.shared.catalog.read(), &settings).own_records(&name, rtype)
                {
                    Some((_, Some(target))) => name = target,
                    Some((records, None)) => return records,
                    None => break,
                }
            }
            self.upstreams.records(&name, rtype).await
        };
        let (v4, v6) = tokio::join!(look_up(Type::A), look_up(Type::AAAA));
        v4.iter().chain(&v6).filter_map(Record::address).collect()
    }
}

pub(super) fn silent() -> String {
    format!("the server sent nothing for {} s", SILENCE.as_secs())
}

async fn secure(link: Link, url: &Url) -> Result<Link, String> {
    let tls = match url.scheme() {
        "https" => Some(Authorities::of_system().await.client(ALPN)),
        _ => None,
    };
    link.secure(url, tls).await
}

fn credentials(url: &Url) -> Option<String> {
    let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    let pair = Vec::from_iter(percent_decode_str(&pair));
    (pair != b":").then(|| format!("Basic {}", data_encoding::BASE64.encode(&pair)))
}

pub(super) fn header_text(response: &Response<Incoming>, name: header::HeaderName) -> Option<&str> {
    response.headers().get(name)?.to_str().ok()
}

/// It is a number of seconds, or a date by the server's own clock (RFC 9110 §10.2.3).
fn retry_after(response: &Response<Incoming>) -> Option<Duration> {
    let date = |name| httpdate::parse_http_date(header_text(response, name)?).ok();
    Some(match header_text(response, header::RETRY_AFTER)?.trim().parse() {
        Ok(seconds) => Duration::from_secs(seconds),
        Err(_) => {
            let now = date(header::DATE).unwrap_or_else(SystemTime::now);
            date(header::RETRY_AFTER)?.duration_since(now).ok()?
        }
    })
}

fn redirect(from: &Url, response: &Response<Incoming>) -> Result<Url, String> {
    let to = header_text(response, header::LOCATION).and_then(|to| from.join(to).ok());
    match to {
        Some(to) if to.scheme() == "https" || to.scheme() == from.scheme() => Ok(to),
        Some(to) => Err(format!("it redirects from {} to {}", from.scheme(), to.scheme())),
        None => Err(format!("the server answered {}, with no place to go", response.status())),
    }
}
