//! Looking at single nodes. Internal to Assent's own programs.

use assent_cluster::dial::{connect, request};
use assent_cluster::settings::NodeSettings;
use assent_cluster::text::root_cause;
use assent_proto::v1::admin_client::AdminClient;
use assent_proto::v1::{self, list_response};
use tonic::transport::Channel;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::{Cluster, TxId};

/// Connects to `node` and makes a call, both within `timeouts.connect`.
async fn call<T, F>(
    cluster: &Cluster,
    node: &NodeSettings,
    call: impl FnOnce(Channel) -> F,
) -> Result<T, String>
where
    F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
{
    let answer = async {
        let channel = connect(cluster, node).await?;
        call(channel).await.map(tonic::Response::into_inner).map_err(|status| root_cause(&status))
    };
    let answer = tokio::time::timeout(cluster.settings().timeouts.connect, answer).await;
    answer.unwrap_or_else(|_| Err("no answer".into()))
}

/// What `node` says of itself.
pub async fn describe(cluster: &Cluster, node: &NodeSettings) -> Result<v1::Description, String> {
    let ask = request(cluster, v1::DescribeRequest {});
    let description =
        call(cluster, node, |to| async { AdminClient::new(to).describe(ask).await }).await?;
    match description.name == node.name.as_str() {
        true => Ok(description),
        false => Err(format!("its address belongs to {:?}", description.name)),
    }
}

/// Whether the gRPC health service of `node` says that it is serving.
pub async fn is_serving(cluster: &Cluster, node: &NodeSettings) -> Result<bool, String> {
    let ask = request(cluster, HealthCheckRequest::default());
    let answer = call(cluster, node, |to| async { HealthClient::new(to).check(ask).await }).await?;
    Ok(answer.status() == ServingStatus::Serving)
}

/// The transactions that `node` is not done with.
pub async fn list(
    cluster: &Cluster,
    node: &NodeSettings,
) -> Result<Vec<list_response::Transaction>, String> {
    let mut all: Vec<list_response::Transaction> = Vec::new();
    // A busy node always has newer ones, so this stops at a short page, or at the tables' bound.
    let mut longest = 1;
    while all.len() < 3 * cluster.settings().limits.unsettled {
        let after = all.last().map(|last| last.id.clone()).unwrap_or_default();
        let ask = request(cluster, v1::ListRequest { after });
        let page = call(cluster, node, |to| async { AdminClient::new(to).list(ask).await }).await?;
        let length = page.transactions.len();
        all.extend(page.transactions);
        if length < longest {
            break;
        }
        longest = length;
    }
    Ok(all)
}

/// Has the TM `node` clear a damaged transaction.
pub async fn clear(cluster: &Cluster, node: &NodeSettings, id: TxId) -> Result<(), String> {
    let ask = request(cluster, v1::ClearRequest { id: id.to_string() });
    let clear = |channel| async move { AdminClient::new(channel).clear(ask).await };
    call(cluster, node, clear).await.map(drop)
}
