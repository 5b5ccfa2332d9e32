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
        Socket { stream, beats, silent_beats: 0, suspect: timeouts.suspect, node }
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
        while self.beats.poll_tick(cx).is_ready() {
            self.on_beat()?;
        }
        Poll::Pending
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
