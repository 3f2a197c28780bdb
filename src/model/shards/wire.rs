//! Passes and summaries as bytes, and the rows that are at the other end.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, Result};
use crate::rows::{Bottleneck, Pass, Rows, Summary};

/// Every message begins with it.
const VERSION: &str = env!("CARGO_PKG_VERSION");

pub(super) fn encode(message: &impl Serialize) -> Result<Vec<u8>> {
    postcard::to_allocvec(&(VERSION, message)).map_err(|error| Error::Shards(error.to_string()))
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let damaged = |error: postcard::Error| Error::Shards(format!("a message is damaged ({error})"));
    let (version, message) = postcard::take_from_bytes::<&str>(bytes).map_err(damaged)?;
    if version != VERSION {
        return Err(Error::Shards(format!("this is splitfit {VERSION}, but a message is from {version}")));
    }
    postcard::from_bytes(message).map_err(damaged)
}

/// Joins the answers that some shards have given to one question. They can be joined in any order and grouping.
pub fn merge(answers: &[impl AsRef<[u8]>]) -> Result<Vec<u8>> {
    let (first, others) = answers.split_first().ok_or(Error::Empty("there are no shards"))?;
    let mut summary: Summary = decode(first.as_ref())?;
    for answer in others {
        summary = summary.join(decode(answer.as_ref())?)?;
    }
    encode(&summary)
}

/// Puts a question to every shard, and returns their answers merged.
type Ask<'s> = dyn FnMut(&[u8]) -> Result<Vec<u8>> + 's;

/// All the shards, as one set of rows. Each pass is a round trip.
pub(in crate::model) struct RemoteRows<'s>(Box<Ask<'s>>);

impl<'s> RemoteRows<'s> {
    pub fn new(ask: impl FnMut(&[u8]) -> Result<Vec<u8>> + 's) -> Self {
        RemoteRows(Box::new(ask))
    }
}

impl Rows for RemoteRows<'_> {
    fn place(&self) -> &'static str {
        "the shards"
    }

    fn bottleneck(&self) -> Bottleneck {
        Bottleneck::Passes
    }

    async fn pass(&mut self, pass: &Pass) -> Result<Summary> {
        let question = encode(pass)?;
        let answer = self.0(&question)?;
        let mut summary: Summary = decode(&answer)?;
        summary.work.round_trips = 1;
        summary.work.bytes_asked = question.len() as u64;
        summary.work.bytes_answered = answer.len() as u64;
        Ok(summary)
    }
}
