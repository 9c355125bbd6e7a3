//! Reading the body of a download, within the limit on a list's size.

use std::io::Read;

use flate2::read::MultiGzDecoder;
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use hyper::{Response, header};
use tokio::time::timeout;

use super::download::{SILENCE, header_text, silent};
use crate::core::policy::Freshness;
use crate::net::background;
use crate::net::memory::max_list_bytes;
use crate::util::values::format_size;

const MAX_HEADER_VALUE: usize = 256;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
/// A server may compress a file that is compressed already.
const MAX_GZIP_LAYERS: usize = 2;

pub struct Body {
    pub bytes: Vec<u8>,
    pub freshness: Freshness,
    /// The server gave no length and the last line has no end, so the rest may have been lost.
    pub may_be_cut: bool,
}

fn too_large() -> String {
    format!(
        "it is larger than {}, which is the most that this node can read",
        format_size(max_list_bytes() as u64)
    )
}

/// The content decides, because servers both leave out `Content-Encoding` and send it wrongly.
fn undo_gzip(mut bytes: Vec<u8>, limit: usize) -> Result<Vec<u8>, String> {
    for _ in 0..MAX_GZIP_LAYERS {
        if !bytes.starts_with(&GZIP_MAGIC) {
            break;
        }
        let mut plain = Vec::new();
        let read = MultiGzDecoder::new(&bytes[..]).take(limit as u64 + 1).read_to_end(&mut plain);
        if read.map_err(|cause| format!("its gzip is damaged or cut short: {cause}"))? > limit {
            return Err(too_large());
        }
        bytes = plain;
    }
    Ok(bytes)
}

pub(super) async fn read_body(response: Response<Incoming>) -> Result<Body, String> {
    let coding = header_text(&response, header::CONTENT_ENCODING).map(str::to_ascii_lowercase);
    if let Some(coding @ ("br" | "zstd" | "deflate" | "compress")) = coding.as_deref() {
        return Err(format!("it is compressed with {coding}, although only gzip was offered"));
    }
    let kept = |name| {
        header_text(&response, name).filter(|text| text.len() <= MAX_HEADER_VALUE).map(String::from)
    };
    // A list can change again within the second in which it was fetched, and keep its date
    // (RFC 9110 §8.8.2.2).
    let last_modified =
        kept(header::LAST_MODIFIED).filter(|it| Some(it) != kept(header::DATE).as_ref());
    let freshness = Freshness { etag: kept(header::ETAG), last_modified, file: None };
    let is_chunked = response.headers().contains_key(header::TRANSFER_ENCODING);
    let mut body = response.into_body();
    let length = body.size_hint().exact();
    if length.is_some_and(|length| length > max_list_bytes() as u64) {
        return Err(too_large());
    }
    let mut bytes = Vec::with_capacity(length.unwrap_or(0) as usize);
    while let Some(frame) = timeout(SILENCE, body.frame()).await.map_err(|_| silent())? {
        let frame = frame.map_err(|_| format!("it was cut short after {} bytes", bytes.len()))?;
        let data = frame.into_data().unwrap_or_default();
        if bytes.len() + data.len() > max_list_bytes() {
            return Err(too_large());
        }
        bytes.extend_from_slice(&data);
    }
    if bytes.starts_with(&GZIP_MAGIC) {
        let bytes = background::run(move || undo_gzip(bytes, max_list_bytes())).await?;
        return Ok(Body { bytes, freshness, may_be_cut: false });
    }
    let may_be_cut = length.is_none() && !is_chunked && !bytes.ends_with(b"\n");
    Ok(Body { bytes, freshness, may_be_cut })
}

#[test]
fn gzip_is_undone_twice_at_most_and_only_if_it_is_whole_and_within_the_limit() {
    let gzip = |bytes: &[u8]| {
        let mut packed = Vec::new();
        flate2::read::GzEncoder::new(bytes, Default::default()).read_to_end(&mut packed).unwrap();
        packed
    };
    let text = b"ads.example\n".repeat(100);
    let once = gzip(&text);
    assert_eq!(undo_gzip(gzip(&once), text.len()).unwrap(), text);
    assert_eq!(undo_gzip(gzip(&gzip(&once)), text.len()).unwrap(), once);
    assert!(undo_gzip(once.clone(), text.len() - 1).unwrap_err().contains("larger"));
    for len in GZIP_MAGIC.len()..once.len() {
        assert!(undo_gzip(once[..len].into(), text.len()).unwrap_err().contains("cut short"));
    }
}
