//! The bytes of requests and answers.
//!
//! A request is JSON, and may come with data. An answer is a `Result` as JSON, or a zero and data.

use std::io;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::request::Request;
use crate::error::{Error, Result};

/// A daemon answers requests of its own version and of every earlier one.
pub const VERSION: u32 = 1;
/// The most data that may come with a request.
pub const MAX_DATA_BYTES: usize = 8 << 20;
const MAX_REQUEST_BYTES: usize = 1024;
/// No JSON begins with this.
const RAW: u8 = 0;

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    version: u32,
    request: T,
}

impl Request {
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let bytes = serde_json::to_vec(&Envelope { version: VERSION, request: self });
        let fits = |bytes: &Vec<u8>| bytes.len() <= MAX_REQUEST_BYTES;
        let too_long = || Error::invalid("an argument is too long; shorten it");
        Some(bytes.map_err(io::Error::from)?).filter(fits).ok_or_else(too_long)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Request> {
        let envelope = serde_json::from_slice::<Envelope<Request>>(bytes).ok();
        let known = envelope.filter(|envelope| envelope.version <= VERSION);
        known.map(|envelope| envelope.request).ok_or_else(|| {
            Error::Refused("the daemon is older than this command; mount the volume again".into())
        })
    }
}

pub fn encode(answer: &impl Serialize) -> Result<Vec<u8>> {
    Ok(serde_json::to_vec(&Ok::<_, ()>(answer)).map_err(io::Error::from)?)
}

pub fn encode_raw(data: &[u8]) -> Result<Vec<u8>> {
    Ok([&[RAW], data].concat())
}

pub fn encode_failure(error: Error) -> Vec<u8> {
    serde_json::json!({ "Err": error.to_string() }).to_string().into()
}

pub fn decode<T: DeserializeOwned>(answer: &[u8]) -> Result<T> {
    let answer: Result<T, String> = serde_json::from_slice(answer).map_err(io::Error::from)?;
    answer.map_err(Error::Refused)
}

/// The data of an answer. One that only says that all is well has none.
pub fn decode_raw(mut answer: Vec<u8>) -> Result<Vec<u8>> {
    if answer.first() != Some(&RAW) {
        return decode(&answer).map(|()| Vec::new());
    }
    answer.remove(0);
    Ok(answer)
}
