//! The steps of a call to the resource, each within its time limit.

use std::pin::pin;
use std::time::Duration;

use assent_core::{self as core, CauseKind, Command, Output};
use futures_util::future::{Either, select};
use tokio::task::unconstrained;
use tokio::time::{sleep, timeout_at};

use crate::{Error, NewBranch, Resource, Vote};

/// Runs `call` for at most `limit`. The outer error is fatal to the participant. The inner one is
/// an ordinary failure or a timeout.
pub(super) async fn with_time_limit<T>(
    limit: Duration,
    call: impl Future<Output = Result<T, Error>>,
) -> Result<Result<T, String>, Error> {
    // The timer is made only if the call has to wait, which most calls of the built-in store do not.
    let timer = unconstrained(async { sleep(limit).await });
    match select(pin!(call), pin!(timer)).await {
        Either::Left((Err(error), _)) if error.is_fatal() => Err(error),
        Either::Left((result, _)) => Ok(result.map_err(|error| error.to_string())),
        Either::Right(_) => Ok(Err(format!(
            "the resource did not answer within {limit:?}: check that it is up and not overloaded"
        ))),
    }
}

pub(super) fn no_vote(error: &Error) -> core::Vote {
    core::Vote::No(error.kind(), error.to_string())
}

/// Asks the resource to prepare a branch, and turns its answer into the core's vote. The yes of a resource
/// in memory has yet to be synced.
pub(super) async fn prepare<R: Resource>(
    resource: &R,
    limit: Duration,
    work: R::Work,
    outputs: Vec<Output>,
) -> Result<core::Vote, Error> {
    Ok(match with_time_limit(limit, resource.stage(work)).await? {
        Ok(Vote::Yes(receipt)) => core::Vote::Yes { receipt: Some(receipt), outputs },
        Ok(Vote::ReadOnly) => core::Vote::Yes { receipt: None, outputs },
        Ok(Vote::No(error)) => no_vote(&error),
        // The branch may be found prepared later, so a failure is not a no (rule P2 in
        // docs/protocol.md).
        Err(error) => core::Vote::Unsure(error),
    })
}

/// Begins a branch and runs a client's commands in it.
pub(super) async fn execute<R: Resource>(
    resource: &R,
    branch: NewBranch,
    commands: &[Command],
    output_bytes: usize,
) -> Result<(R::Work, Vec<Output>), Error> {
    let run = async {
        let mut work = resource.begin_for(&branch, commands).await?;
        let outputs = resource.execute(&mut work, commands).await?;
        Ok::<_, Error>((work, outputs))
    };
    let late = |_| Error::new(CauseKind::Timeout, "its work did not finish in time");
    let (work, outputs) = timeout_at(branch.deadline.into(), run).await.map_err(late)??;
    let values = outputs.iter().flat_map(|output| output.rows.iter().flatten());
    // Each value counts 16 bytes more than its length, so that nulls and empty values count too.
    let bytes: usize = values.map(|value| 16 + value.as_ref().map_or(0, Vec::len)).sum();
    if bytes > output_bytes {
        return Err(Error::invalid(format!(
            "its results are {bytes} bytes, over the limit of {output_bytes} (limits.work_bytes): \
             read less in one transaction"
        )));
    }
    Ok((work, outputs))
}
