//! The handshake: who is at the other end, and whether it belongs to this cluster.

use assent_cluster::settings::role_name;
use assent_cluster::text::root_cause;
use assent_core::{Link, Name, Peer};
use assent_proto::v1::envelope::Kind;
use assent_proto::v1::{self, Envelope, Hello};
use tonic::Streaming;

use crate::shared::Shared;
use crate::storage::membership;

/// What a peer's Hello has said.
pub(crate) struct Greeting {
    pub(super) link: Link,
    pub(super) reads_batches: bool,
}

/// The membership that this node must share with its peers; empty if it need not know it.
fn own_membership(shared: &Shared) -> String {
    let decides = shared.me.role.is_tm() || shared.me.birth.is_some();
    if decides { membership(&shared.config) } else { String::new() }
}

pub(crate) fn hello(shared: &Shared) -> Kind {
    let Link { peer, role, store, birth } = shared.me;
    Kind::Hello(Hello {
        cluster: shared.cluster.name().to_owned(),
        name: peer.name.to_string(),
        role: v1::Role::from(role).into(),
        incarnation: peer.incarnation,
        store,
        birth,
        membership: own_membership(shared),
        reads_batches: true,
    })
}

/// Reads and checks the peer's first message. `proven` is the name in a caller's credential.
pub(crate) async fn read_hello(
    shared: &Shared,
    input: &mut Streaming<Envelope>,
    proven: Option<Name>,
) -> Result<Greeting, String> {
    match tokio::time::timeout(shared.config.timeouts.connect, input.message()).await {
        Ok(Ok(Some(Envelope { kind: Some(Kind::Hello(hello)) }))) => Ok(Greeting {
            link: check(shared, &hello, proven)?,
            reads_batches: hello.reads_batches,
        }),
        Ok(Ok(_)) => Err("the stream did not begin with a Hello".into()),
        Ok(Err(status)) => Err(root_cause(&status)),
        Err(_) => Err("no Hello came in time".into()),
    }
}

fn check(shared: &Shared, hello: &Hello, proven: Option<Name>) -> Result<Link, String> {
    let (settings, me) = (shared.cluster.settings(), shared.me.peer.name);
    let name = hello.name.parse::<Name>().map_err(|error| error.to_string())?;
    if let Some(proven) = proven.filter(|proven| *proven != name) {
        return Err(format!("the credential of {proven} cannot speak for {name}"));
    }
    let cluster = hello.cluster.parse::<Name>().map_err(|error| error.to_string())?;
    let role = hello.role().known().ok_or("the Hello has no role")?;
    if cluster != settings.name {
        let ours = settings.name;
        return Err(format!(
            "{name} is in cluster {cluster}, but {me} is in {ours}: check the address"
        ));
    }
    let listed = settings.node(name).map(|node| node.role);
    if name == me || listed.map_or(role.is_tm() || shared.config.has_log(name), |l| l != role) {
        let role = role_name(role);
        return Err(format!("the cluster file of {me} has no other {role} called {name}"));
    }
    if !role.is_tm() && !shared.me.role.is_tm() && !shared.config.has_log(name) {
        return Err(format!("{me} is a participant, and {name} should connect to the TMs"));
    }
    let ours = own_membership(shared);
    let decides = role.is_tm() || hello.birth.is_some() || shared.config.has_log(name);
    if decides && !ours.is_empty() && hello.membership != ours {
        let theirs: String = hello.membership.chars().take(1024).collect();
        return Err(format!(
            "{name} has the witnesses ({theirs}), but {me} has ({ours}): \
             give both the same cluster file"
        ));
    }
    let peer = Peer { name, incarnation: hello.incarnation };
    Ok(Link { peer, role, store: hello.store, birth: hello.birth })
}
