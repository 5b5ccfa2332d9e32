//! Runs scripts. `command.rs` lists the commands.

mod command;
mod expect;
mod join;
mod setup;
mod show;
mod steps;

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;

use assent_core::{
    BranchId, Call, Effect, Input, Name, Outcome, Protocol, Record, Reply, Request, Stamp, Tables,
    TxId,
};

use self::command::{Command, Filter};
use self::show::{Names, is_about_charters};
use crate::{Cluster, Envelope, Layout, Log, Note, work};

type Checked<T = ()> = Result<T, Box<dyn Error>>;

/// The state of one script.
#[derive(Default)]
pub struct Script {
    cluster: Cluster,
    names: Names,
    protocol: Protocol,
    /// What the last `cluster` said.
    layout: Layout,
    files: BTreeMap<String, Layout>,
    saved: BTreeMap<String, Log>,
    /// Whether the script has asked for `charters`.
    charters: bool,
    holds: Vec<Filter>,
    /// The parts of hosts that are stalled or `failing`.
    faults: BTreeSet<(usize, String)>,
    /// Every message so far, for `repeat`.
    sent: Vec<Envelope>,
    /// The calls that each host's last crash cut off, for `land`.
    cut_off: BTreeMap<usize, Vec<Call>>,
    /// The transaction that each request is about. A request's token is its place here.
    requests: Vec<String>,
    /// The TM and the work of each `tx` whose Begin has yet to be answered.
    unsent: BTreeMap<String, (String, Vec<String>)>,
    heard: BTreeMap<String, &'static str>,
    enlisted: BTreeMap<(usize, TxId), BranchId>,
    /// The participant that each Join names, by its token.
    joining: BTreeMap<u64, Name>,
    /// The number of the last branch that a service was given, by participant and transaction.
    joined: BTreeMap<(Name, String), u32>,
    /// The lines of the present block.
    trace: Vec<String>,
}

impl Script {
    /// Runs one block of commands, and returns its trace.
    ///
    /// # Panics
    /// If an expectation or a safety check fails.
    pub fn play(&mut self, commands: &str) -> Vec<String> {
        let lines: Vec<&str> = commands.lines().map(str::trim).collect();
        if let Err(error) = goldenscript::generate(self, &(lines.join("\n") + "\n---\n")) {
            panic!("{error}\n{commands}");
        }
        self.trace.clone()
    }

    fn host(&self, name: &str) -> Checked<usize> {
        Ok(self.names.hosts.iter().position(|host| host == name).ok_or("no such host")?)
    }

    fn hosts(&self, names: &[String]) -> Checked<Vec<usize>> {
        names.iter().map(|name| self.host(name)).collect()
    }

    fn tx(&self, name: &str) -> Checked<TxId> {
        Ok(self.names.txs.iter().rfind(|(tx, _)| tx == name).ok_or("it has not begun")?.1)
    }

    fn ask(&mut self, tm: &str, tx: &str, request: Request) -> Checked {
        let token = self.requests.len() as u64;
        self.requests.push(tx.into());
        self.heard.insert(tx.into(), "nothing");
        self.cluster.step(self.host(tm)?, Input::Request { token, request });
        self.observe()
    }

    fn begin(&mut self, tm: &str, tx: &str, timeout: Option<humantime::Duration>) -> Checked {
        let (protocol, timeout) = (self.protocol, timeout.map(Into::into));
        self.ask(tm, tx, Request::Begin { protocol, timeout, participants: Vec::new() })
    }

    fn commit(&mut self, tm: &str, tx: &str, items: &[String]) -> Checked {
        let parse = |item: &String| {
            let (name, what) = item.split_once('/').unwrap_or((item, "write"));
            Ok(work(name.parse()?, what))
        };
        let work = items.iter().map(parse).collect::<Checked<_>>()?;
        self.ask(tm, tx, Request::Commit { id: self.tx(tx)?, work, timeout: None })
    }

    /// Traces what the last step did, and fails if it was unsafe.
    fn observe(&mut self) -> Checked {
        self.spread_charters()?;
        let mut begun = Vec::new();
        for (at, note) in std::mem::take(&mut self.cluster.notes) {
            match &note {
                Note::Sent(envelope) => self.sent.push(envelope.clone()),
                Note::Did(Effect::Enlisted { result: Ok((branch, _)), .. }) => {
                    self.enlisted.insert((at, branch.tx), *branch);
                }
                Note::Did(Effect::Reply { token, reply }) => {
                    let tx = self.requests[*token as usize].clone();
                    let word = match reply {
                        Reply::Begun(id) => {
                            self.names.txs.push((tx.clone(), *id));
                            begun.extend(self.unsent.remove_entry(&tx));
                            "begun"
                        }
                        Reply::Joined(branch) => {
                            let key = (self.joining[token], tx.clone());
                            self.joined.insert(key, branch.before[0].parse()?);
                            "joined"
                        }
                        Reply::Status(status) => status.state.as_str(),
                        Reply::Refused(_) => "refused",
                    };
                    self.heard.insert(tx, word);
                }
                Note::Did(Effect::Append { record: Record::Aged, .. }) => {
                    self.trace.extend(self.names.new_floors(at, &self.cluster.hosts[at]));
                }
                _ => {}
            }
            if self.charters || !is_about_charters(&note) {
                self.trace.extend(self.names.note(at, &note));
            }
        }
        if let Some(violation) = self.cluster.oracle.violation() {
            return Err(violation.into());
        }
        begun.iter().try_for_each(|(tx, (tm, work))| self.commit(tm, tx, work))
    }

    fn execute(&mut self, command: &Command) -> Checked {
        match command {
            Command::Cluster {
                nodes,
                plain,
                joinable,
                absent,
                released,
                fresh,
                inquiries,
                unsettled,
                tls,
                protocol,
            } => {
                let mut layout = Layout {
                    nodes: nodes.clone(),
                    plain: plain.0.clone(),
                    joinable: joinable.0.clone(),
                    absent: absent.0.clone(),
                    released: released.0.clone(),
                    fresh: *fresh,
                    tls: *tls,
                    ..Layout::default()
                };
                layout.limits.inquiries = inquiries.unwrap_or(layout.limits.inquiries);
                layout.limits.unsettled = unsettled.unwrap_or(layout.limits.unsettled);
                self.start_cluster(layout, *protocol);
            }
            Command::Charters => self.charters = true,
            Command::File(name, nodes, plain) => {
                let (nodes, plain) = (nodes.clone(), plain.0.clone());
                self.files.insert(name.clone(), Layout { nodes, plain, ..self.layout.clone() });
            }
            Command::Join(name, file) => self.join(*name, file)?,
            Command::Replica(name, of) => {
                let original = self.cluster.hosts[self.host(of)?].clone();
                let at = self.cluster.add((*original.config).clone(), original.now);
                self.names.hosts.push(name.clone());
                self.cluster.start(at);
            }

            Command::Begin(tm, tx, timeout) => self.begin(tm, tx, *timeout)?,
            Command::Commit(tm, tx, work) => self.commit(tm, tx, work)?,
            Command::Tx(tm, tx, work) => {
                self.unsent.insert(tx.clone(), (tm.clone(), work.clone()));
                self.begin(tm, tx, None)?;
            }
            Command::Abort(tm, tx) => self.ask(tm, tx, Request::abort(self.tx(tx)?))?,
            Command::Clear(tm, tx) => self.ask(tm, tx, Request::Clear { id: self.tx(tx)? })?,
            Command::Status(tm, tx, wait) => {
                let wait = wait.map(Into::into).unwrap_or_default();
                self.ask(tm, tx, Request::Status { id: self.tx(tx)?, wait })?;
            }
            Command::Drain(host) => self.cluster.step(self.host(host)?, Input::Drain),
            Command::Resolve(host, tx, outcome) => {
                let outcome = match outcome.as_str() {
                    "commit" => Outcome::Commit,
                    "abort" => Outcome::Abort,
                    _ => return Err("resolve it as commit or abort".into()),
                };
                self.cluster.step(self.host(host)?, Input::Resolve { id: self.tx(tx)?, outcome });
            }
            Command::Forge(tx, like, later) => {
                let like = self.tx(like)?;
                let time = like.stamp().time + later.as_micros() as u64;
                let id = TxId::new(Stamp { time, ..like.stamp() }, like.protocol());
                self.names.txs.push((tx.clone(), id));
            }
            Command::Enlist(host, tx) => {
                let input = Input::Enlist { token: self.sent.len() as u64, id: self.tx(tx)? };
                self.cluster.step(self.host(host)?, input);
            }
            Command::Leave(host, tx, failure) => {
                let at = self.host(host)?;
                let branch = *self.enlisted.get(&(at, self.tx(tx)?)).ok_or("it has no branch")?;
                let failure = failure.clone().map(|why| (assent_core::CauseKind::Rejected, why));
                self.cluster.step(at, Input::Release { branch, failure });
            }
            Command::Branch(tm, tx, participant, key) => self.branch(tm, tx, *participant, key)?,
            Command::Prepare(host, tx, unfit) => self.prepare(host, tx, *unfit)?,
            Command::Deny(host, tx) => self.deny(host, tx)?,

            Command::Deliver(words, route) => {
                for envelope in self.take(&Filter::new(words, route))? {
                    self.cluster.deliver(envelope);
                    self.observe()?;
                }
            }
            Command::Drop(words, route) => drop(self.take(&Filter::new(words, route))?),
            Command::Hold(words, route) => self.holds.push(Filter::new(words, route)),
            Command::Release(words, route) => {
                let (filter, all) = (Filter::new(words, route), words.len() + route.len() == 0);
                let released = self.holds.extract_if(.., |hold| all || *hold == filter);
                released.last().ok_or("there is no such hold")?;
            }
            Command::Repeat(words, route) => {
                let filter = Filter::new(words, route);
                let last =
                    self.sent.iter().rfind(|sent| filter.matches(&self.names.envelope(sent)));
                self.cluster.deliver(last.ok_or("no such message was sent")?.clone());
            }
            Command::Cut(host, others) => self.separate(&[self.host(host)?], &self.hosts(others)?),
            Command::Partition(side) => {
                let side = self.hosts(side)?;
                let rest = (0..self.names.hosts.len()).filter(|at| !side.contains(at));
                self.separate(&side, &rest.collect::<Vec<_>>());
            }
            Command::Heal => self.cluster.heal(),

            Command::Sync(host) => self.cluster.sync(self.host(host)?),
            Command::Answer(host) => self.answer(self.host(host)?),
            Command::Stall(host, part) if ["log", "store", "process"].contains(&part.as_str()) => {
                self.faults.insert((self.host(host)?, part.clone()));
            }
            Command::Stall(..) => return Err("stall the log, the store or the process".into()),
            Command::Fail(host) => drop(self.faults.insert((self.host(host)?, "failing".into()))),
            Command::Mend(host) => {
                let at = self.host(host)?;
                self.faults.retain(|(host, _)| *host != at);
            }
            Command::Rollback(host, tx) => {
                let (at, id) = (self.host(host)?, self.tx(tx)?);
                self.cluster.store(at).roll_back(id);
            }
            Command::Compact(host) => {
                let at = self.host(host)?;
                self.cluster.sync(at);
                self.cluster.host(at).compact();
            }
            Command::Save(host, name) => {
                self.saved.insert(name.clone(), self.cluster.hosts[self.host(host)?].log().clone());
            }

            Command::Crash(hosts, point) => self.crash(hosts, point.as_deref())?,
            Command::Restart { hosts, lose, log, noticed, file, upgrade } => {
                for at in self.hosts(hosts)? {
                    self.refit(at, lose.as_deref(), log.as_deref(), file.as_deref())?;
                    self.cluster.host(at).released &= !upgrade;
                    self.restart(at, *noticed);
                }
            }
            Command::Land(host) => {
                let at = self.host(host)?;
                for call in self.cut_off.remove(&at).ok_or("it has not crashed")? {
                    let answer = self.cluster.call_store(at, &call);
                    self.cluster.notes.push((at, Note::Called(call, answer)));
                }
            }
            Command::Skew(host, by, back) => {
                let micros = by.as_micros() as i64;
                self.cluster.host(self.host(host)?).step_clock(if *back {
                    -micros
                } else {
                    micros
                });
            }

            Command::Run => self.run_all()?,
            Command::Tick(host, time) => self.cluster.time_out(self.host(host)?, **time),
            Command::Wait(time) => self.wait(**time)?,

            Command::Expect(tx, states) => self.expect(tx, states)?,
            Command::Listed(host, states) => self.listed(host, states)?,
            Command::Explains(host, tx, text) => self.explains(host, tx, text)?,
            Command::Awaits(host, tx, awaited) => self.awaits(host, tx, awaited)?,
            Command::Kept(counts) => self.each(counts, |node| node.tables().kept.to_string())?,
            Command::Stage(stages) => self.each(stages, |node| {
                node.cutover().map_or("none".into(), |cutover| show::word(&cutover.stage))
            })?,
            Command::Saw(text, times) => self.saw(text, *times)?,
            Command::Settled => {
                self.tables(|all| Tables { retained: 0, kept: 0, other: 0, ..all })?
            }
            Command::Empty => self.tables(|all| all)?,
        }
        self.observe()
    }
}

impl goldenscript::Runner for Script {
    type Command = Command;

    fn start_block(&mut self, _: &goldenscript::Block) -> Checked<String> {
        self.trace.clear();
        Ok(String::new())
    }

    fn run(&mut self, command: &Command, _: &goldenscript::Context) -> Checked<String> {
        let start = self.trace.len();
        if let Err(error) = self.execute(command) {
            let recent = &self.trace[self.trace.len().saturating_sub(60)..];
            eprintln!("{}", recent.join("\n"));
            return Err(error);
        }
        Ok(self.trace[start..].join("\n"))
    }
}
