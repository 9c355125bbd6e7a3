//! Messages on a stream: a four-byte length, then postcard. The first is the sender's greeting.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt};

/// Several times the largest message that a node sends.
const MAX_FRAME: usize = 1 << 20;

/// Appends the message that `encode` writes to `out`, and returns the number of bytes that took.
pub(super) fn write(
    out: &mut Vec<u8>,
    encode: impl FnOnce(&mut Vec<u8>) -> postcard::Result<()>,
) -> usize {
    let start = out.len();
    out.extend([0; 4]);
    match encode(out).map(|()| out.len() - start - 4) {
        Ok(len @ ..=MAX_FRAME) => {
            out[start..start + 4].copy_from_slice(&(len as u32).to_be_bytes())
        }
        _ => out.truncate(start),
    }
    out.len() - start
}

/// Reads the next frame into `frame`.
pub(super) async fn read(
    stream: &mut (impl AsyncRead + Unpin),
    frame: &mut Vec<u8>,
) -> io::Result<()> {
    let len = stream.read_u32().await? as usize;
    if len > MAX_FRAME {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "a peer's message is too long"));
    }
    frame.resize(len, 0);
    stream.read_exact(frame).await.map(drop)
}
