//! A request's body: read within bounds, and unpacked.

use std::io::Read;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::{HeaderMap, StatusCode, header};
use http_body_util::BodyExt;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::Refusal;

/// Packed or not.
const MOST_BYTES: usize = 16 << 20;
const MOST_TIME: Duration = Duration::from_secs(30);
const DRAINING_TIME: Duration = Duration::from_secs(1);
/// 8 MiB, as RFC 9659 has it for HTTP.
const MOST_ZSTD_WINDOW_LOG: u32 = 23;

fn too_large() -> Refusal {
    Refusal::too_large("a request may have 16 MiB, packed or not; send fewer events at once")
}

/// A body, and the room that it takes.
pub(crate) struct Held<'a> {
    pub bytes: Vec<u8>,
    pub room: Option<SemaphorePermit<'a>>,
}

/// Reads a body. It takes room only as bytes come, so that a slow sender holds little.
pub(crate) async fn read<'a>(body: &mut Body, room: &'a Semaphore) -> Result<Held<'a>, Refusal> {
    if body.size_hint().lower() > MOST_BYTES as u64 {
        return Err(too_large());
    }
    let mut held = Held { bytes: Vec::new(), room: None };
    let reading = async {
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|_| Refusal::invalid("the body broke off"))?;
            let Some(data) = frame.data_ref() else { continue };
            if held.bytes.len() + data.len() > MOST_BYTES {
                return Err(too_large());
            }
            let more = room.try_acquire_many(data.len() as u32);
            let more = more.map_err(|_| Refusal::busy("too many large requests are being read"))?;
            match &mut held.room {
                Some(taken) => taken.merge(more),
                none => *none = Some(more),
            }
            held.bytes.extend_from_slice(data);
        }
        Ok(())
    };
    let slow = |_| {
        Refusal::new(StatusCode::REQUEST_TIMEOUT, "slow", "a body must arrive within 30 seconds")
    };
    tokio::time::timeout(MOST_TIME, reading).await.map_err(slow)?.map(|()| held)
}

/// Reads on for a moment, as most clients see no answer while they are still writing.
pub(crate) async fn drain(body: &mut Body, headers: &HeaderMap) {
    if !headers.contains_key(header::EXPECT) {
        let draining = async { while let Some(Ok(_)) = body.frame().await {} };
        let _ = tokio::time::timeout(DRAINING_TIME, draining).await;
    }
}

/// Unpacks gzip or zstd, whether or not a header names it.
pub(crate) fn unpack(bytes: Vec<u8>, headers: &HeaderMap) -> Result<Vec<u8>, Refusal> {
    let unsupported =
        |detail| Refusal::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "unsupported", detail);
    let damaged = |_| Refusal::invalid("the body cannot be unpacked: it is cut off or damaged");
    let unpacking: Box<dyn Read> = match bytes[..] {
        [0x1F, 0x8B, ..] => Box::new(flate2::read::MultiGzDecoder::new(&bytes[..])),
        [0x28, 0xB5, 0x2F, 0xFD, ..] => {
            let mut decoder = zstd::Decoder::with_buffer(&bytes[..]).map_err(damaged)?;
            decoder.window_log_max(MOST_ZSTD_WINDOW_LOG).map_err(damaged)?;
            Box::new(decoder)
        }
        _ if headers.get(header::CONTENT_ENCODING).is_some_and(|it| it != "identity") => {
            return Err(unsupported(
                "the body is neither gzip nor zstd; send one of those, or no Content-Encoding",
            ));
        }
        _ => return Ok(bytes),
    };
    let mut plain = Vec::new();
    unpacking.take(MOST_BYTES as u64 + 1).read_to_end(&mut plain).map_err(damaged)?;
    if plain.len() > MOST_BYTES { Err(too_large()) } else { Ok(plain) }
}
