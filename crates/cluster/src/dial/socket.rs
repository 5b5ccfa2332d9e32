//! The socket under a connection to a node. It fails once the node is silent, or has lost its rights.
//!
//! HTTP/2's own keep-alive would take a slow link for a dead one, because its ping waits behind whatever was
//! sent before it. Here any byte that arrives shows that the node is alive.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::watch;
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at};

use crate::security::{Keyring, Presented};
use crate::settings::Timeouts;

/// After how many heartbeats with nothing from the node a connection pings it.
pub(super) const PING_BEATS: u32 = 2;

/// A byte stream, with or without TLS.
pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

pub(super) struct Socket {
    stream: Box<dyn Stream>,
    /// Silence is counted in heartbeats, and missed ones are not made up. If this process is paused, it
    /// therefore does not blame the node afterwards.
    beats: Interval,
    silent_beats: u32,
    /// Whether the last write had to wait.
    is_blocked: bool,
    suspect: std::time::Duration,
    /// The node's certificate, and what this process trusts now.
    node: Option<(Presented, watch::Receiver<Keyring>)>,
}

impl Socket {
    pub(super) fn new(
        stream: Box<dyn Stream>,
        timeouts: &Timeouts,
        node: Option<(Presented, watch::Receiver<Keyring>)>,
    ) -> Socket {
        let mut beats = interval_at(Instant::now() + timeouts.heartbeat, timeouts.heartbeat);
        beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Socket {
            stream,
            beats,
            silent_beats: 0,
            is_blocked: false,
            suspect: timeouts.suspect,
            node,
        }
    }

    /// Counts the heartbeats that have passed while a read or a write waits.
    fn wait<T>(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<T>> {
        while self.beats.poll_tick(cx).is_ready() {
            self.on_beat()?;
        }
        Poll::Pending
    }

    /// HTTP/2 stops reading while it cannot write, so a write that waits must notice silence too. One that goes on
    /// after a wait shows that the other end is taking bytes.
    fn watch_write<T>(
        &mut self,
        written: Poll<io::Result<T>>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<T>> {
        let was_blocked = std::mem::replace(&mut self.is_blocked, written.is_pending());
        if written.is_pending() {
            return self.wait(cx);
        } else if was_blocked {
            self.silent_beats = 0;
        }
        written
    }

    fn on_beat(&mut self) -> io::Result<()> {
        self.silent_beats += 1;
        if self.beats.period() * self.silent_beats.saturating_sub(PING_BEATS) > self.suspect {
            return Err(io::Error::other(format!("silent for {:?}", self.suspect)));
        }
        let Some((certificate, keyring)) = &mut self.node else { return Ok(()) };
        certificate.check(&keyring.borrow().authority).map_err(io::Error::other)
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.stream).poll_read(cx, buffer);
        if read.is_ready() {
            self.silent_beats = 0;
            return read;
        }
        self.wait(cx)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.watch_write(written, cx)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        self.watch_write(written, cx)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        // A flush that has nothing to do shows nothing about the other end.
        match Pin::new(&mut self.stream).poll_flush(cx) {
            Poll::Pending => self.watch_write(Poll::Pending, cx),
            flushed => flushed,
        }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn silence_ends_a_read_and_also_a_write_that_nobody_takes() {
        let heartbeat = Duration::from_millis(1);
        let timeouts = Timeouts { heartbeat, suspect: 5 * heartbeat, ..Timeouts::default() };
        for writes in [false, true] {
            let (near, _far) = tokio::io::duplex(16);
            let mut socket = Socket::new(Box::new(near), &timeouts, None);
            let ended = if writes {
                socket.write_all(&[0; 64]).await
            } else {
                socket.read_u8().await.map(drop)
            };
            assert_eq!(ended.unwrap_err().to_string(), "silent for 5ms");
        }
    }
}
