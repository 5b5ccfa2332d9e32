//! The `Admin` gRPC service, with which operators inspect and control a node, and the `Reads`
//! service, with which clients read a participant's committed data.

use std::fmt::Display;
use std::str::FromStr;

use assent_cluster::security::Identity;
use assent_core::{
    Input, Lookup, Name, Node, Outcome, Protocol, Role, State, TxId, Unsettled, UnsettledState,
};
use assent_proto::v1::admin_server::Admin;
use assent_proto::v1::reads_server::Reads;
use assent_proto::v1::{self, description, list_response};
use tonic::{Request, Response, Status};

use super::Service;
use super::transactions::expect_verdict;
use crate::console::{Filter, Shelves, look_around};
use crate::health::Trouble;
use crate::resolutions::{self, Resolution};
use crate::shared::{Mail, Stage};
use crate::telemetry::Ages;
use crate::wall_clock;

type Answer<T> = Result<Response<T>, Status>;

/// How many transactions one page of a listing has at most.
const PAGE: usize = 1000;

/// The maximum length of the reason that an operator gives for a resolution.
const REASON_BYTES: usize = 1024;

fn parse<T: FromStr<Err: Display>>(text: &str) -> Result<T, Status> {
    text.parse().map_err(|error| Status::invalid_argument(format!("{error}")))
}

/// Parses a field that may be empty.
fn optional<T: FromStr<Err: Display>>(text: &str) -> Result<Option<T>, Status> {
    (!text.is_empty()).then(|| parse(text)).transpose()
}

/// Converts an unsettled transaction to a row of a listing.
fn row(item: Unsettled, ages: &Ages) -> list_response::Transaction {
    list_response::Transaction {
        id: item.id.to_string(),
        state: item.state.as_str().to_owned(),
        age_ms: ages.of(item.id).as_millis() as u64,
        awaiting: item.awaiting.iter().map(ToString::to_string).collect(),
        error: item.error.unwrap_or_default(),
    }
}

fn encode(lookup: Lookup, ages: &Ages) -> Response<v1::Sighting> {
    let outcome =
        |outcome: Option<Outcome>| outcome.map_or(v1::Fate::Unspecified, Into::into).into();
    Response::new(v1::Sighting {
        fate: outcome(lookup.outcome),
        unsettled: lookup.unsettled.map(|item| row(item, ages)),
        branch: lookup.branch.map_or("", UnsettledState::as_str).to_owned(),
        accepted: outcome(lookup.accepted),
        participants: lookup.participants.iter().map(ToString::to_string).collect(),
        decidable: lookup.decidable,
        vetoed: lookup.vetoed,
    })
}

fn listed((name, role, address): (Name, Role, String)) -> description::Listed {
    description::Listed { name: name.to_string(), role: v1::Role::from(role).into(), address }
}

impl Service {
    async fn description(&self) -> Answer<v1::Description> {
        let me = self.shared.me;
        let cluster = self.shared.cluster.name().to_owned();
        let ready = *self.shared.stage.borrow() == Stage::Ready;
        let in_etcd = self.shared.etcd.borrow().unsettled;
        // An etcd that cannot be read counts as one unsettled transaction, because it may hold
        // some. A count of zero would tell an operator that everything has settled.
        let in_etcd = in_etcd.unwrap_or(self.shared.lacks_etcd().into());
        let file = Some((&self.shared.config.charter(|_| None)).into());
        let nodes = self.shared.cluster.settings().nodes.iter();
        let nodes = nodes.map(|n| listed((n.name, n.role, n.address.clone().unwrap_or_default())));
        let nodes = nodes.collect();
        let config = self.shared.config.clone();
        let troubles =
            self.shared.health.all().into_iter().map(|(trouble, text)| description::Trouble {
                kind: trouble.label().into(),
                text: trouble.sentence(&text),
                grave: trouble.is_grave(),
            });
        let troubles = troubles.collect();
        let look = move |node: &Node| {
            let mut former = node.known_witnesses();
            former.retain(|(name, ..)| config.addresses.iter().all(|(other, _)| other != name));
            let tables = node.tables();
            // The first link is the node's link to itself.
            let peers = node.links().skip(1).map(|link| description::Peer {
                name: link.peer.name.to_string(),
                role: v1::Role::from(link.role).into(),
                released: link.released && link.decides(),
                has_no_log: !link.released && link.log.is_none(),
            });
            v1::Description {
                cluster,
                name: me.name.to_string(),
                role: v1::Role::from(me.role).into(),
                ready,
                peers: peers.collect(),
                unsettled: (tables.rounds + tables.witnessed + tables.branches + in_etcd) as u64,
                in_doubt: tables.in_doubt as u64,
                retained: tables.retained as u64,
                draining: node.is_draining(),
                quiet: node.is_quiet() && tables.open == 0,
                open: tables.open as u64,
                file,
                needs: node.needed_witnesses().iter().map(Into::into).collect(),
                upgrading: node
                    .cutover()
                    .is_some_and(|cutover| cutover.stage != assent_core::Stage::Done),
                awaited: node.awaited_by_cutover().iter().map(ToString::to_string).collect(),
                wall: wall_clock(),
                kept: tables.kept as u64,
                listed: nodes,
                former: former.into_iter().map(listed).collect(),
                chartered: node.is_chartered(),
                troubles,
            }
        };
        self.inspect(look).await.map(Response::new)
    }
}

/// Returns the caller's identity as text, for the log output and the record of resolutions.
fn caller<T>(request: &Request<T>) -> String {
    request.extensions().get::<Identity>().map_or("anonymous".into(), ToString::to_string)
}

#[tonic::async_trait]
impl Admin for Service {
    async fn describe(&self, _: Request<v1::DescribeRequest>) -> Answer<v1::Description> {
        self.description().await
    }

    async fn list(&self, request: Request<v1::ListRequest>) -> Answer<v1::ListResponse> {
        let after = optional(&request.get_ref().after)?;
        let page = self.inspect(move |node| node.unsettled(after, PAGE)).await?;
        let rows = page.into_iter().map(|item| row(item, &self.shared.metrics.ages));
        Ok(Response::new(v1::ListResponse { transactions: rows.collect() }))
    }

    async fn recent(&self, request: Request<v1::RecentRequest>) -> Answer<v1::RecentResponse> {
        let v1::RecentRequest { outcome, participant, limit } = request.into_inner();
        let filter = Filter { outcome: optional(&outcome)?, participant: optional(&participant)? };
        let limit = if limit == 0 { Shelves::LONGEST_LIST } else { limit as usize };
        look_around(&self.shared).await.ok_or_else(|| self.stopped())?;
        let stories = self.shared.console.recent(filter, limit);
        let stories = stories.iter().map(|story| story.encode()).collect();
        Ok(Response::new(v1::RecentResponse { stories }))
    }

    async fn clear(&self, request: Request<v1::ClearRequest>) -> Answer<v1::Verdict> {
        let id: TxId = parse(&request.get_ref().id)?;
        tracing::warn!(tx = %id, "{} clears the transaction's damage", caller(&request));
        expect_verdict(self.answer(assent_core::Request::Clear { id }).await?)
    }

    async fn look_up(&self, request: Request<v1::LookUpRequest>) -> Answer<v1::Sighting> {
        let id: TxId = parse(&request.get_ref().id)?;
        self.inspect(move |node| node.look_up(id))
            .await
            .map(|seen| encode(seen, &self.shared.metrics.ages))
    }

    async fn drain(&self, request: Request<v1::DrainRequest>) -> Answer<v1::Description> {
        let (input, verb) = match request.get_ref().cancel {
            true => (Input::Resume, "cancels the drain of"),
            false => (Input::Drain, "drains"),
        };
        tracing::info!("{} {verb} this node", caller(&request));
        self.post(Mail::Operator(input)).await?;
        self.description().await
    }

    /// Imposes an outcome. That bypasses the witnesses, so it is refused if this node knows of a
    /// different outcome, or if the witnesses can still decide.
    async fn resolve(&self, request: Request<v1::ResolveRequest>) -> Answer<v1::Sighting> {
        let by = caller(&request);
        let request = request.into_inner();
        let me = self.shared.me;
        let name = me.name;
        let id: TxId = parse(&request.id)?;
        let outcome = request.fate().known().filter(|outcome| *outcome != Outcome::Expired);
        let outcome = outcome.ok_or_else(|| {
            Status::invalid_argument("the outcome is missing or not allowed: give commit or abort")
        })?;
        if request.reason.trim().is_empty() || request.reason.len() > REASON_BYTES {
            let message = format!("give a reason of 1 to {REASON_BYTES} bytes");
            return Err(Status::invalid_argument(message));
        }
        // A full etcd is linked, but could not keep the resolution.
        if self.shared.health.has(Trouble::EtcdFull) && id.protocol() == Protocol::TwoPhase {
            let message = "etcd is out of space, and cannot keep a resolution: see `assent nodes`";
            return Err(Status::failed_precondition(message));
        }
        if self.shared.lacks_etcd() && id.protocol() == Protocol::TwoPhase {
            let fix = "bring it back or, if its data is lost, start an empty one";
            return Err(Status::failed_precondition(format!("etcd may hold the outcome: {fix}")));
        }
        let seen = self.inspect(move |node| node.look_up(id)).await?;
        if let Some(known) = seen.outcome.filter(|known| *known != outcome) {
            let known = State::from(known);
            return Err(Status::failed_precondition(format!(
                "{name} has seen it {known}, and a known outcome cannot be changed"
            )));
        } else if seen.decidable {
            let message = format!(
                "{name} is connected to enough witnesses to decide it: see `assent status`"
            );
            return Err(Status::failed_precondition(message));
        }
        let resolution = Resolution::new(id, outcome, by, request.reason);
        // Write the record first, so that no outcome is ever imposed without one. Only a node
        // with a log keeps the record in a file.
        let dir = me.has_log.then(|| self.shared.data_dir.clone());
        let recorded = tokio::task::spawn_blocking(move || resolutions::record(dir, &resolution));
        let recorded = recorded.await.map_err(|_| self.stopped())?;
        recorded.map_err(|error| Status::unavailable(error.0))?;
        self.shared.metrics.resolutions.inc();
        self.post(Mail::Operator(Input::Resolve { id, outcome })).await?;
        let (sender, synced) = tokio::sync::oneshot::channel();
        self.post(Mail::Sync(sender)).await?;
        let _ = synced.await;
        self.inspect(move |node| node.look_up(id))
            .await
            .map(|seen| encode(seen, &self.shared.metrics.ages))
    }
}

#[tonic::async_trait]
impl Reads for Service {
    async fn read(&self, request: Request<v1::Command>) -> Answer<v1::Output> {
        let me = self.shared.me.name;
        let reader = self.reader.as_ref().ok_or_else(|| {
            Status::invalid_argument(format!("{me} is a TM and holds no data: name a participant"))
        })?;
        Ok(Response::new(reader(request.into_inner().into()).await?.into()))
    }
}
