//! Downloads one list over HTTP/1.1, within fixed limits.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use hyper::{Response, StatusCode, header};
use percent_encoding::percent_decode_str;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;
use url::{Host, Url};

use super::Feeds;
use crate::http_client::{self, ALPN, Connections};
use crate::policy::{MAX_LIST_BYTES, Validator};
use crate::tls::Authorities;
use crate::upstream::Upstreams;
use crate::values::format_size;

const TOTAL_TIME: Duration = Duration::from_secs(240);
/// The longest that the server may send nothing.
const SILENCE: Duration = Duration::from_secs(20);
const CONNECT_TIME: Duration = Duration::from_secs(4);
const MAX_ADDRESSES: usize = 6;
const MAX_REDIRECTS: usize = 5;
const MAX_VALIDATOR: usize = 256;

pub(super) struct Body {
    pub bytes: Vec<u8>,
    pub validator: Validator,
    /// The server gave no length and the last line has no end, so the rest may have been lost.
    pub may_be_cut: bool,
}

impl Feeds {
    /// Returns `None` if the list has not changed since it had `validator`.
    pub(super) async fn download(
        &self,
        url: &Url,
        validator: &Validator,
        upstreams: &Arc<Upstreams>,
    ) -> Result<Option<Body>, String> {
        let follow = async {
            let mut connections = Connections::new();
            let mut url = url.clone();
            for _ in 0..=MAX_REDIRECTS {
                let stream = self.connect(&url, upstreams).await?;
                let asking = get(stream, &url, validator, &mut connections);
                let response = timeout(SILENCE, asking).await.map_err(|_| silent())??;
                match response.status() {
                    StatusCode::OK => return read_body(response).await.map(Some),
                    StatusCode::NOT_MODIFIED if *validator != Validator::default() => {
                        return Ok(None);
                    }
                    status if status.is_redirection() => url = redirect(&url, &response)?,
                    status => return Err(format!("the server answered {status}")),
                }
            }
            Err(format!("it redirects more than {MAX_REDIRECTS} times"))
        };
        let too_long = |_| format!("it took longer than {} s", TOTAL_TIME.as_secs());
        timeout(TOTAL_TIME, follow).await.map_err(too_long)?
    }

    async fn connect(&self, url: &Url, upstreams: &Arc<Upstreams>) -> Result<TcpStream, String> {
        let port = url.port_or_known_default().unwrap_or_default();
        let mut addresses: Vec<IpAddr> = match url.host() {
            Some(Host::Ipv4(ip)) => vec![ip.into()],
            Some(Host::Ipv6(ip)) => vec![ip.into()],
            Some(Host::Domain(host)) => {
                let name = host.parse().map_err(|_| format!("{host} is not a name"))?;
                self.addresses(&name, upstreams).await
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
}

fn silent() -> String {
    format!("the server sent nothing for {} s", SILENCE.as_secs())
}

async fn get(
    stream: TcpStream,
    url: &Url,
    validator: &Validator,
    connections: &mut Connections,
) -> Result<Response<Incoming>, String> {
    let tls = match url.scheme() {
        "https" => Some(Authorities::of_system().await.client(ALPN)),
        _ => None,
    };
    let credentials = (!url.username().is_empty()).then(|| {
        let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
        let pair = Vec::from_iter(percent_decode_str(&pair));
        format!("Basic {}", data_encoding::BASE64.encode(&pair))
    });
    let optional = [
        (header::AUTHORIZATION, &credentials),
        (header::IF_NONE_MATCH, &validator.etag),
        (header::IF_MODIFIED_SINCE, &validator.last_modified),
    ];
    let headers = optional.into_iter().filter_map(|(name, value)| Some((name, value.as_deref()?)));
    http_client::get(stream, url, tls, &Vec::from_iter(headers), connections).await
}

fn header_text(response: &Response<Incoming>, name: header::HeaderName) -> Option<&str> {
    response.headers().get(name)?.to_str().ok()
}

fn redirect(from: &Url, response: &Response<Incoming>) -> Result<Url, String> {
    let to = header_text(response, header::LOCATION).and_then(|to| from.join(to).ok());
    match to {
        Some(to) if to.scheme() == "https" || to.scheme() == from.scheme() => Ok(to),
        Some(to) => Err(format!("it redirects from {} to {}", from.scheme(), to.scheme())),
        None => Err(format!("the server answered {}, with no place to go", response.status())),
    }
}

async fn read_body(response: Response<Incoming>) -> Result<Body, String> {
    let kept = |name| {
        header_text(&response, name).filter(|text| text.len() <= MAX_VALIDATOR).map(String::from)
    };
    // A list can change again within the second in which it was fetched, and keep its date
    // (RFC 9110 §8.8.2.2).
    let last_modified =
        kept(header::LAST_MODIFIED).filter(|it| Some(it) != kept(header::DATE).as_ref());
    let validator = Validator { etag: kept(header::ETAG), last_modified, file: None };
    let is_chunked = response.headers().contains_key(header::TRANSFER_ENCODING);
    let mut body = response.into_body();
    let length = body.size_hint().exact();
    let too_large = || format!("it is larger than {}", format_size(MAX_LIST_BYTES as u64));
    if length.is_some_and(|length| length > MAX_LIST_BYTES as u64) {
        return Err(too_large());
    }
    let mut bytes = Vec::with_capacity(length.unwrap_or(0) as usize);
    while let Some(frame) = timeout(SILENCE, body.frame()).await.map_err(|_| silent())? {
        let frame = frame.map_err(|_| format!("it was cut short after {} bytes", bytes.len()))?;
        let data = frame.into_data().unwrap_or_default();
        if bytes.len() + data.len() > MAX_LIST_BYTES {
            return Err(too_large());
        }
        bytes.extend_from_slice(&data);
    }
    let may_be_cut = length.is_none() && !is_chunked && !bytes.ends_with(b"\n");
    Ok(Body { bytes, validator, may_be_cut })
}
