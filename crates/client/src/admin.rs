//! Calls that inspect or control one node. They are internal to Assent's own programs.

use assent_cluster::dial::{Caller, Channel, Failure, connect_at};
use assent_cluster::settings::NodeSettings;
use assent_proto::HEALTH_HEADER;
use assent_proto::v1::admin_client::AdminClient;
use assent_proto::v1::{self, list_response};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::{Cluster, Name, TxId};

type Result<T> = std::result::Result<T, Failure>;
type Answer<T> = std::result::Result<tonic::Response<T>, tonic::Status>;

/// A node to call. The cluster file need not list it.
pub trait Callee {
    /// The node's name, which its certificate must have.
    fn name(&self) -> Name;
    /// Where the node listens, if it has an address.
    fn address(&self) -> Option<&str>;
}

impl Callee for NodeSettings {
    fn name(&self) -> Name {
        self.name
    }

    fn address(&self) -> Option<&str> {
        self.address.as_deref()
    }
}

impl<T: Callee> Callee for &T {
    fn name(&self) -> Name {
        T::name(self)
    }

    fn address(&self) -> Option<&str> {
        T::address(self)
    }
}

/// Connects to `node` and makes a call, both within `timeouts.connect`.
async fn call_as<T, F: Future<Output = Answer<T>>>(
    caller: Caller,
    cluster: &Cluster,
    node: &impl Callee,
    call: impl FnOnce(Channel) -> F,
) -> Result<T> {
    let address = node.address();
    let address = address.ok_or(Failure::transient("it has no `address` in the cluster file"))?;
    let channel = connect_at(cluster, node.name(), address, caller);
    let answer = async { Ok(call(channel.await?).await?.into_inner()) };
    let answer = tokio::time::timeout(cluster.settings().timeouts.connect, answer).await;
    answer.unwrap_or_else(|_| Err(Failure::transient("no answer")))
}

/// Calls the Admin service of `node` with the client's credential.
async fn call<T, F: Future<Output = Answer<T>>>(
    cluster: &Cluster,
    node: &impl Callee,
    call: impl FnOnce(AdminClient<Channel>) -> F,
) -> Result<T> {
    call_as(Caller::Client, cluster, node, |channel| call(AdminClient::new(channel))).await
}

/// Asks `node` to describe itself. Fails if a different node answers at its address.
pub async fn describe(cluster: &Cluster, node: &impl Callee) -> Result<v1::Description> {
    let ask = v1::DescribeRequest {};
    let description = call(cluster, node, |mut to| async move { to.describe(ask).await }).await?;
    match description.name == node.name().as_str() {
        true => Ok(description),
        false => Err(Failure::transient(format!("its address belongs to {:?}", description.name))),
    }
}

/// Asks the gRPC health service of `node`. Returns `None` if it is serving, and otherwise words that complete
/// "the node is ...".
pub async fn why_not_serving(cluster: &Cluster, node: &impl Callee) -> Result<Option<String>> {
    let check = |to| async {
        let answer = HealthClient::new(to).check(HealthCheckRequest::default()).await?;
        let why = answer.metadata().get(HEALTH_HEADER).and_then(|why| why.to_str().ok());
        let why = why.unwrap_or("starting or stopping").to_owned();
        Ok(answer.map(|answer| (answer.status() != ServingStatus::Serving).then_some(why)))
    };
    call_as(Caller::Anonymous, cluster, node, check).await
}

/// Lists the transactions that are not settled on `node`.
pub async fn list(
    cluster: &Cluster,
    node: &impl Callee,
) -> Result<Vec<list_response::Transaction>> {
    let mut all: Vec<list_response::Transaction> = Vec::new();
    // A busy node always has newer transactions, so an empty page may never come. Stop at a page
    // that is shorter than an earlier one, or at the most entries that the node's tables can hold.
    let mut longest = 1;
    while all.len() < 3 * cluster.settings().limits.unsettled {
        let ask = v1::ListRequest { after: all.last().map(|l| l.id.clone()).unwrap_or_default() };
        let page = call(cluster, node, |mut to| async move { to.list(ask).await }).await?;
        let length = page.transactions.len();
        all.extend(page.transactions);
        if length < longest {
            break;
        }
        longest = length;
    }
    Ok(all)
}

/// Lists the recent transactions that the console of the TM `node` has.
pub async fn recent(
    cluster: &Cluster,
    node: &impl Callee,
    ask: v1::RecentRequest,
) -> Result<v1::RecentResponse> {
    call(cluster, node, |mut to| async move { to.recent(ask).await }).await
}

/// Asks `node` what it knows about one transaction.
pub async fn look_up(cluster: &Cluster, node: &impl Callee, id: TxId) -> Result<v1::Sighting> {
    let ask = v1::LookUpRequest { id: id.to_string() };
    call(cluster, node, |mut to| async move { to.look_up(ask).await }).await
}

/// Asks the TM `node` to stop listing a damaged transaction. Returns what that TM knows of it.
pub async fn clear(cluster: &Cluster, node: &impl Callee, id: TxId) -> Result<v1::Verdict> {
    let ask = v1::ClearRequest { id: id.to_string() };
    call(cluster, node, |mut to| async move { to.clear(ask).await }).await
}

/// What [`drain`] asks a node to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Drain {
    /// Refuse new work.
    Start,
    /// Accept new work again.
    Cancel,
}

/// Asks `node` to start or stop draining.
pub async fn drain(cluster: &Cluster, node: &impl Callee, action: Drain) -> Result<()> {
    let ask = v1::DrainRequest { cancel: action == Drain::Cancel };
    call(cluster, node, |mut to| async move { to.drain(ask).await }).await.map(drop)
}

/// Asks `node` to record and apply an outcome that an operator has chosen.
pub async fn resolve(cluster: &Cluster, node: &impl Callee, ask: v1::ResolveRequest) -> Result<()> {
    call(cluster, node, |mut to| async move { to.resolve(ask).await }).await.map(drop)
}
