//! Reads committed data directly from a participant, outside any transaction.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use assent_cluster::dial::{Caller, Channel, Failure, connect};
use assent_cluster::settings::{NodeSettings, join};
use assent_proto::v1::reads_client::ReadsClient;
use assent_proto::{MAX_MESSAGE, v1};
use tokio::time::timeout;
use tonic::{Code, Status};

use crate::{Client, Error, Name, Output};

/// The cached connections to participants. Each one reconnects by itself.
#[derive(Default)]
pub(crate) struct Channels(Mutex<HashMap<Name, Channel>>);

impl Client {
    /// Returns the committed value of `key` in a participant's built-in store, or `None` if the key
    /// does not exist.
    ///
    /// If a prepared transaction writes the key, this waits for that transaction's outcome. It
    /// therefore never returns a value that a reported commit has replaced.
    ///
    /// # Errors
    ///
    /// Returns [`Error::Unavailable`] if the participant cannot be reached, or if the outcome does
    /// not arrive within `timeouts.read`. Returns [`Error::Invalid`] if the cluster file has no
    /// such participant with an `address`, and [`Error::Denied`] if the credential is refused.
    pub async fn get(
        &self,
        participant: &str,
        key: impl Into<Vec<u8>>,
    ) -> Result<Option<Vec<u8>>, Error> {
        let output = self.read(participant, "get", vec![key.into()]).await?;
        Ok(output.value().map(<[u8]>::to_vec))
    }

    /// Returns one page of the committed keys that start with `prefix` in a participant's built-in
    /// store, in key order and with their values.
    ///
    /// To get the next page, pass the last key as `after`. An empty page marks the end. The pages
    /// together are not a consistent snapshot. This waits and fails as [`get`](Self::get) does.
    pub async fn scan(
        &self,
        participant: &str,
        prefix: impl Into<Vec<u8>>,
        after: Option<&[u8]>,
    ) -> Result<Vec<(Vec<u8>, Vec<u8>)>, Error> {
        let args = [prefix.into()].into_iter().chain(after.map(<[u8]>::to_vec)).collect();
        let pair = |row: Vec<Option<Vec<u8>>>| match <[_; 2]>::try_from(row) {
            Ok([Some(key), Some(value)]) => Ok((key, value)),
            _ => Err(Error::Invalid(format!(
                "{participant} does not scan keys and values: `scan` needs the built-in store"
            ))),
        };
        self.read(participant, "scan", args).await?.rows.into_iter().map(pair).collect()
    }

    async fn read(
        &self,
        participant: &str,
        name: &str,
        args: Vec<Vec<u8>>,
    ) -> Result<Output, Error> {
        let node = self.participant(participant)?;
        let command = v1::Command { name: name.into(), args };
        let read = async {
            let channel = self.channel(node).await.map_err(|failure| match failure.denied {
                true => Status::unauthenticated(failure.reason),
                false => Status::unavailable(failure.reason),
            })?;
            ReadsClient::new(channel).max_decoding_message_size(MAX_MESSAGE).read(command).await
        };
        match timeout(self.timeouts().connect + self.timeouts().read, read).await {
            Ok(Ok(output)) => Ok(output.into_inner().into()),
            Ok(Err(status)) => {
                // Forget the connection, so that the next read picks up a renewed credential.
                self.0.channels.0.lock().unwrap_or_else(PoisonError::into_inner).remove(&node.name);
                let code = status.code();
                let Failure { reason, denied } = status.into();
                let message = format!("cannot read from {participant}: {reason}");
                Err(match code {
                    Code::InvalidArgument | Code::FailedPrecondition => Error::Invalid(message),
                    _ if denied => Error::Denied(message),
                    _ => Error::Unavailable(message),
                })
            }
            Err(_) => Err(Error::Unavailable(format!(
                "{participant} did not answer: check it with `assent nodes`"
            ))),
        }
    }

    fn participant(&self, name: &str) -> Result<&NodeSettings, Error> {
        let participants = || self.0.cluster.settings().participants();
        match participants().find(|node| node.name.as_str() == name) {
            Some(node) if node.address.is_some() => Ok(node),
            Some(_) => Err(Error::Invalid(format!(
                "{name} has no `address` to read from: give it one, or read in a transaction"
            ))),
            None => Err(Error::Invalid(format!(
                "there is no participant {name:?}; the cluster file has: {}",
                join(participants().map(|node| node.name))
            ))),
        }
    }

    async fn channel(&self, node: &NodeSettings) -> Result<Channel, Failure> {
        let channels = || self.0.channels.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(channel) = channels().get(&node.name).cloned() {
            return Ok(channel);
        }
        let channel = connect(&self.0.cluster, node, Caller::Client).await?;
        channels().insert(node.name, channel.clone());
        Ok(channel)
    }
}
