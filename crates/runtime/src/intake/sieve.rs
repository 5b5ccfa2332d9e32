//! The body of a gRPC stream, with a limit on each message.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};

use http_body::{Body, Frame};
use prost::bytes::{Buf, Bytes};
use tokio::sync::OwnedSemaphorePermit;
use tonic::Status;

use super::stand_in::{HEAD, Unread, stand_in};
use super::{Intake, Limit, OVER_BUDGET, SMALL};

/// A gRPC message begins with a byte of flags and its length in four bytes.
const PREFIX: usize = 5;

/// The size of the message at the start of `bytes` with its prefix, if the prefix is whole.
fn size_of_first(bytes: &[u8]) -> Option<usize> {
    let length = u32::from_be_bytes(bytes.get(1..PREFIX)?.try_into().ok()?);
    Some(PREFIX.saturating_add(length as usize))
}

/// Passes on only whole messages that are within the limit. One that is not is never held in memory.
pub(crate) struct Sieve {
    body: tonic::body::Body,
    intake: Arc<Intake>,
    /// What has arrived, and has not been looked at.
    unread: Bytes,
    /// The start of a message that did not arrive in one piece, and what it has taken from the budget.
    partial: Vec<u8>,
    charge: Option<OwnedSemaphorePermit>,
    /// How many bytes of a refused message have yet to be thrown away.
    to_skip: usize,
}

impl Sieve {
    pub(crate) fn wrap(body: tonic::body::Body, intake: Arc<Intake>) -> tonic::body::Body {
        let (unread, partial) = Default::default();
        tonic::body::Body::new(Sieve { body, intake, unread, partial, charge: None, to_skip: 0 })
    }

    /// Returns the next messages to pass on, or `None` once all that has arrived is used up.
    fn next(&mut self) -> Result<Option<Bytes>, Status> {
        let skipped = self.to_skip.min(self.unread.len());
        self.to_skip -= skipped;
        self.unread.advance(skipped);
        let limit = self.intake.limit();
        // Nearly all messages are small and arrive whole, and those are passed on without a copy.
        let mut whole = 0;
        while self.partial.is_empty()
            && let Some(size) = size_of_first(&self.unread[whole..])
            && size <= SMALL.min(self.unread.len() - whole)
        {
            whole += size;
        }
        if whole > 0 {
            return Ok(Some(self.unread.split_to(whole)));
        }
        self.collect(PREFIX);
        let Some(size) = size_of_first(&self.partial) else { return Ok(None) };
        let head = size.min(PREFIX + HEAD);
        self.collect(head);
        if self.partial.len() < head {
            return Ok(None);
        } else if size - PREFIX > limit.bytes {
            return self.replace(Unread::TooLarge, limit, size).map(Some);
        } else if size > SMALL && !self.pay_for((size - self.partial.len()).min(self.unread.len()))
        {
            return self.replace(Unread::OverBudget, limit, size).map(Some);
        }
        self.collect(size);
        if self.partial.len() < size {
            return Ok(None);
        } else if limit.has_too_many_items(&self.partial[PREFIX..]) {
            return self.replace(Unread::TooLarge, limit, size).map(Some);
        }
        self.charge = None;
        Ok(Some(std::mem::take(&mut self.partial).into()))
    }

    /// Moves what has arrived to `partial`, until that has `wanted` bytes.
    fn collect(&mut self, wanted: usize) {
        let count = wanted.saturating_sub(self.partial.len()).min(self.unread.len());
        self.partial.extend_from_slice(&self.unread.split_to(count));
    }

    /// Takes `bytes` more from the budget, and returns whether it had them.
    fn pay_for(&mut self, bytes: usize) -> bool {
        match (self.intake.budget.take(bytes), &mut self.charge) {
            (None, _) => return false,
            (Some(more), Some(charge)) => charge.merge(more),
            (first, None) => self.charge = first,
        }
        true
    }

    /// Gives up the present message, which has `size` bytes. Returns what to pass on in its place, or the error
    /// that ends the call.
    fn replace(&mut self, why: Unread, limit: Limit, size: usize) -> Result<Bytes, Status> {
        let head = std::mem::take(&mut self.partial);
        self.charge = None;
        self.to_skip = size - head.len();
        let message = stand_in(why, limit.message, &head[PREFIX..], size - PREFIX).ok_or_else(
            || match why {
                Unread::TooLarge => Status::invalid_argument(limit.refusal()),
                Unread::OverBudget => Status::resource_exhausted(OVER_BUDGET),
            },
        )?;
        Ok([&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat().into())
    }
}

impl Body for Sieve {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        loop {
            if let Some(messages) = self.next()? {
                return Poll::Ready(Some(Ok(Frame::data(messages))));
            }
            match ready!(Pin::new(&mut self.body).poll_frame(cx)?).map(Frame::into_data) {
                Some(Ok(bytes)) => self.unread = bytes,
                Some(Err(trailers)) => return Poll::Ready(Some(Ok(trailers))),
                None if self.partial.is_empty() => return Poll::Ready(None),
                None => {
                    self.partial.clear();
                    return Poll::Ready(Some(Err(Status::internal(
                        "the stream ended within a message",
                    ))));
                }
            }
            self.intake.arrivals.fetch_add(1, Ordering::Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use assent_cluster::settings::Limits;
    use assent_proto::v1::{self, request};
    use prost::Message;

    use super::*;
    use crate::intake::{Budget, unread};

    fn commit(token: u64, args: Vec<Vec<u8>>) -> Vec<u8> {
        let command = Some(v1::Command { name: "put".into(), args });
        let work = vec![v1::Work { participant: "a".into(), command }];
        let commit = v1::CommitRequest { id: format!("id{token}"), work, ..Default::default() };
        let message =
            v1::Request { token, kind: Some(request::Kind::Commit(commit)), can_wait: false }
                .encode_to_vec();
        [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat()
    }

    /// Sends `stream` through a Session's sieve in pieces of `step` bytes, and lists the Commits that come out.
    fn sift(stream: &[u8], step: usize) -> Result<Vec<(u64, Option<String>)>, Status> {
        let limits = Limits { work_bytes: 10_000, ..Limits::default() };
        let budget = Budget::new(&limits);
        let all = budget.0.available_permits();
        let intake =
            Intake::new(Limit::of_call("/assent.v1.Transactions/Session", &limits), budget.clone());
        let (body, nothing, partial) = Default::default();
        let mut sieve = Sieve { body, intake, unread: nothing, partial, charge: None, to_skip: 0 };
        let mut passed = Vec::new();
        for piece in stream.chunks(step) {
            sieve.unread = Bytes::copy_from_slice(piece);
            while let Some(messages) = sieve.next()? {
                passed.extend(messages);
            }
            assert!(sieve.unread.is_empty() && sieve.partial.len() <= 10_000 + SMALL + PREFIX);
        }
        assert_eq!(budget.0.available_permits(), all);
        let (mut rest, mut found) = (&passed[..], Vec::new());
        while let Some(size) = size_of_first(rest) {
            let v1::Request { token, kind, .. } = Message::decode(&rest[PREFIX..size]).unwrap();
            let Some(request::Kind::Commit(commit)) = kind else { panic!("{kind:?}") };
            found.push((token, unread(&commit).map(|(_, id)| id.to_owned())));
            rest = &rest[size..];
        }
        Ok(found)
    }

    #[test]
    fn only_what_is_too_large_is_replaced_however_the_stream_is_cut() {
        let stream = [
            commit(1, vec![]),
            commit(2, vec![vec![7; 50_000]]),
            commit(3, vec![vec![7; 9_900]]),
            commit(4, vec![vec![]; 3_000]),
            commit(0, vec![vec![7; 20_000]]),
            commit(6, vec![vec![]; 600]),
        ];
        let refused = |token: u64| (token, Some(format!("id{token}")));
        for step in [1, 2, 5, 7, 300, 4096, 16_384, usize::MAX] {
            let found = sift(&stream.concat(), step).unwrap();
            assert_eq!(
                found,
                [(1, None), refused(2), (3, None), refused(4), refused(0), (6, None)]
            );
        }
    }

    #[test]
    fn a_token_that_follows_too_much_work_ends_the_session_with_the_reason() {
        let mut message = [commit(0, vec![vec![7; 50_000]]), vec![8, 9]].concat();
        message[4] += 2;
        let status = sift(&message, 1000).unwrap_err();
        assert!(
            status.code() == tonic::Code::InvalidArgument
                && status.message().contains("work_bytes")
        );
    }
}
