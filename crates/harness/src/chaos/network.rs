//! Simulates network faults, with one TCP proxy on loopback for each pair of caller and callee.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::Cut;

/// The name of the load's clients, as an end of the network.
pub const CLIENTS: &str = "clients";

/// The most connections that one proxy holds. During a silent cut, each attempt to connect adds
/// one.
const CONNECTIONS: usize = 64;

/// One direction between two ends: the sender's name, and then the receiver's.
type Way = (String, String);

#[derive(Default)]
struct State {
    /// Where each node really listens.
    addresses: BTreeMap<String, String>,
    /// Ways on which bytes wait.
    held: BTreeSet<Way>,
    /// Ways on which connections are closed.
    reset: BTreeSet<Way>,
    /// How often each way's connections were left half-open.
    abandoned: BTreeMap<Way, u64>,
    /// Ways on which bytes trickle.
    slow: BTreeMap<Way, Arc<Pace>>,
}

/// The speed of a slow way, which all its connections share.
struct Pace {
    bytes_a_second: u64,
    /// When the last piece that was let in will have crossed.
    free: Mutex<Instant>,
}

impl Pace {
    /// How long a piece takes to cross.
    const PIECE: Duration = Duration::from_millis(5);

    fn new(bytes_a_second: u64) -> Self {
        Self { bytes_a_second: bytes_a_second.max(1), free: Mutex::new(Instant::now()) }
    }

    /// Waits until the first piece of `bytes` bytes has crossed, and returns the piece's size.
    async fn cross(&self, bytes: usize) -> usize {
        let rate = self.bytes_a_second as f64;
        let piece = bytes.min(((rate * Self::PIECE.as_secs_f64()) as usize).max(1));
        let crossed = {
            let mut free = self.free.lock().unwrap_or_else(PoisonError::into_inner);
            // A sender that woke a little late catches up, or else timers would lower the rate.
            let now = Instant::now();
            let start = (*free).max(now.checked_sub(Self::PIECE).unwrap_or(now));
            *free = start + Duration::from_secs_f64(piece as f64 / rate);
            *free
        };
        tokio::time::sleep_until(crossed).await;
        piece
    }
}

/// The proxies. Dropping this closes them.
#[derive(Default)]
pub struct Network {
    state: watch::Sender<State>,
    ends: BTreeSet<String>,
    proxies: JoinSet<()>,
}

impl Network {
    /// Says where `node` listens, for all later connections.
    pub fn place(&self, node: &str, address: &str) {
        self.state.send_modify(|state| drop(state.addresses.insert(node.into(), address.into())));
    }

    /// Closes all later connections to `node`, until it is placed again.
    pub(crate) fn unplace(&self, node: &str) {
        self.state.send_modify(|state| drop(state.addresses.remove(node)));
    }

    /// Starts the proxy through which `from` calls `to`, and returns its address.
    pub async fn route(&mut self, from: &str, to: &str) -> Result<String> {
        self.route_up_to(CONNECTIONS, from, to).await
    }

    /// [`route`](Self::route), for a proxy that holds at most `limit` connections.
    pub(crate) async fn route_up_to(
        &mut self,
        limit: usize,
        from: &str,
        to: &str,
    ) -> Result<String> {
        let listener = TcpListener::bind("127.0.0.1:0").await.context("cannot start a proxy")?;
        let address = listener.local_addr()?.to_string();
        self.ends.extend([from.to_owned(), to.to_owned()]);
        self.proxies.spawn(serve(
            listener,
            limit,
            (from.into(), to.into()),
            self.state.subscribe(),
        ));
        Ok(address)
    }

    /// Cuts `side` off from all other ends.
    pub fn cut(&self, side: &[impl AsRef<str>], cut: Cut) {
        let side: Vec<&str> = side.iter().map(AsRef::as_ref).collect();
        let rest = self.ends.iter().map(String::as_str).filter(|end| !side.contains(end));
        self.cut_between(&side, &rest.collect::<Vec<_>>(), cut);
    }

    /// Cuts `side` off from `others` only.
    pub fn cut_between(&self, side: &[&str], others: &[&str], cut: Cut) {
        self.state.send_modify(|state| {
            for (one, other) in side.iter().flat_map(|a| others.iter().map(move |b| (*a, *b))) {
                let ways: [Way; 2] = [(one.into(), other.into()), (other.into(), one.into())];
                match cut {
                    Cut::Reset => state.reset.extend(ways),
                    Cut::Silent => state.held.extend(ways),
                    Cut::OneWay => state.held.extend(ways.into_iter().take(1)),
                    Cut::HalfOpen => {
                        ways.into_iter()
                            .for_each(|way| *state.abandoned.entry(way).or_default() += 1);
                    }
                }
            }
        });
    }

    /// Slows both directions of every way between `side` and the other ends. Each direction between
    /// two ends carries `bytes_a_second` (at least 1), in small pieces, for all its connections
    /// together.
    pub fn throttle(&self, side: &[impl AsRef<str>], bytes_a_second: u64) {
        let side: Vec<&str> = side.iter().map(AsRef::as_ref).collect();
        self.state.send_modify(|state| {
            for other in self.ends.iter().filter(|end| !side.contains(&end.as_str())) {
                for &one in &side {
                    for way in [(one.into(), other.clone()), (other.clone(), one.into())] {
                        state.slow.insert(way, Arc::new(Pace::new(bytes_a_second)));
                    }
                }
            }
        });
    }

    /// Ends every cut and every throttle. Half-open connections stay so.
    pub fn heal(&self) {
        self.state.send_modify(|state| {
            state.held.clear();
            state.reset.clear();
            state.slow.clear();
        });
    }
}

async fn serve(listener: TcpListener, limit: usize, way: Way, state: watch::Receiver<State>) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            accepted = listener.accept(), if connections.len() < limit => match accepted {
                Ok((caller, _)) => drop(connections.spawn(relay(caller, way.clone(), state.clone()))),
                // With no file descriptors left, `accept` fails at once, so pause rather than spin.
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            },
            Some(_) = connections.join_next() => {}
        }
    }
}

async fn until(state: &watch::Receiver<State>, condition: impl FnMut(&State) -> bool) {
    let _ = state.clone().wait_for(condition).await;
}

async fn relay(mut caller: TcpStream, way: Way, state: watch::Receiver<State>) -> io::Result<()> {
    until(&state, |state| !state.held.contains(&way)).await;
    let (address, born) = {
        let state = state.borrow();
        let address = state.addresses.get(&way.1).filter(|_| !state.reset.contains(&way));
        (address.cloned(), state.abandoned.get(&way).copied())
    };
    let Some(address) = address else { return Ok(()) };
    let mut callee = TcpStream::connect(address).await?;
    caller.set_nodelay(true)?;
    callee.set_nodelay(true)?;
    let ((mut from_caller, to_caller), (mut from_callee, to_callee)) =
        (caller.split(), callee.split());
    let back = (way.1.clone(), way.0.clone());
    let pumps = async {
        tokio::join!(
            pump(&mut from_caller, to_callee, &way, &state),
            pump(&mut from_callee, to_caller, &back, &state)
        )
    };
    tokio::select! {
        biased;
        () = until(&state, |state| state.reset.contains(&way)) => return Ok(()),
        () = until(&state, |state| state.abandoned.get(&way).copied() != born) => {}
        _ = pumps => return Ok(()),
    }
    // Each end has to find out for itself, so not even a close is passed on.
    let (mut one, mut other) = (tokio::io::sink(), tokio::io::sink());
    let _ = tokio::join!(
        tokio::io::copy(&mut from_caller, &mut one),
        tokio::io::copy(&mut from_callee, &mut other)
    );
    Ok(())
}

/// Passes on one direction's bytes, and then its end, whenever that way is open.
async fn pump(
    from: &mut ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    way: &Way,
    state: &watch::Receiver<State>,
) -> io::Result<()> {
    let mut buffer = vec![0; 16 << 10];
    loop {
        let read = from.read(&mut buffer).await.unwrap_or(0);
        let mut left = &buffer[..read];
        loop {
            until(state, |state| !state.held.contains(way)).await;
            if read == 0 {
                return to.shutdown().await;
            }
            let pace = state.borrow().slow.get(way).cloned();
            let piece = match pace {
                Some(pace) => pace.cross(left.len()).await,
                None => left.len(),
            };
            to.write_all(&left[..piece]).await?;
            left = &left[piece..];
            if left.is_empty() {
                break;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_throttle_slows_both_directions_until_healing() -> Result<()> {
        let server = TcpListener::bind("127.0.0.1:0").await?;
        let mut network = Network::default();
        network.place("b", &server.local_addr()?.to_string());
        let mut a = TcpStream::connect(network.route("a", "b").await?).await?;
        let (mut b, _) = server.accept().await?;
        let sent: Vec<u8> = (0..=255).cycle().take(10_000).collect();
        let send = async |from: &mut TcpStream, to: &mut TcpStream| {
            let (began, mut got) = (Instant::now(), vec![0; sent.len()]);
            let both = async { tokio::try_join!(from.write_all(&sent), to.read_exact(&mut got)) };
            tokio::time::timeout(Duration::from_secs(60), both).await??;
            assert_eq!(got, sent);
            anyhow::Ok(began.elapsed())
        };
        network.throttle(&["b"], 100_000);
        assert!(send(&mut a, &mut b).await? >= Duration::from_millis(90));
        assert!(send(&mut b, &mut a).await? >= Duration::from_millis(90));
        // At this speed the bytes would take hours.
        network.throttle(&["a"], 1);
        network.heal();
        send(&mut a, &mut b).await.map(drop)
    }
}
