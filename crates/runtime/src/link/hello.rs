//! The handshake that begins a link. Each end sends a Hello that says who it is, and checks that
//! the other belongs to the same cluster and agrees on its witnesses.

use assent_cluster::settings::role_name;
use assent_cluster::text::root_cause;
use assent_core::{Link, Name, Peer};
use assent_proto::v1::envelope::Kind;
use assent_proto::v1::{self, Envelope, Hello};
use tonic::Streaming;

use crate::shared::{Framing, Shared};
use crate::storage::membership;

/// What this node has learnt from a peer's Hello.
pub(crate) struct Greeting {
    pub(super) link: Link,
    /// How to pack messages so that the peer can read them.
    pub(super) framing: Framing,
}

/// Returns the list of witnesses on which this node must agree with its peers. It is empty for a
/// participant that is not a witness, because such a node takes no part in deciding.
fn own_membership(shared: &Shared) -> String {
    let decides = shared.me.role.is_tm() || shared.me.birth.is_some();
    if decides { membership(&shared.config) } else { String::new() }
}

/// Builds this node's Hello.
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

/// Reads and checks the peer's Hello. `proven` is the name in the peer's credential, if the peer
/// dialled this node and was authenticated.
pub(crate) async fn read_hello(
    shared: &Shared,
    input: &mut Streaming<Envelope>,
    proven: Option<Name>,
) -> Result<Greeting, String> {
    match tokio::time::timeout(shared.config.timeouts.connect, input.message()).await {
        Ok(Ok(Some(Envelope { kind: Some(Kind::Hello(hello)) }))) => Ok(Greeting {
            link: check(shared, &hello, proven)?,
            framing: if hello.reads_batches { Framing::Batches } else { Framing::Single },
        }),
        Ok(Ok(_)) => Err("the stream did not begin with a Hello".into()),
        Ok(Err(status)) => Err(root_cause(&status)),
        Err(_) => Err("no Hello arrived within `timeouts.connect`".into()),
    }
}

fn check(shared: &Shared, hello: &Hello, proven: Option<Name>) -> Result<Link, String> {
    let settings = shared.cluster.settings();
    let me = shared.me.peer.name;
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
    // A listed node must have its listed role. Only a participant that is not a witness may be
    // missing from the cluster file.
    let listed = settings.node(name).map(|node| node.role);
    if name == me || listed.map_or(role.is_tm() || shared.config.has_log(name), |l| l != role) {
        let role = role_name(role);
        return Err(format!(
            "the cluster file of {me} has no other {role} called {name}: \
             give both the same cluster file"
        ));
    }
    if !role.is_tm() && !shared.me.role.is_tm() && !shared.config.has_log(name) {
        return Err(format!("{me} is a participant, and {name} should connect to the TMs"));
    }
    // Nodes with different lists of witnesses could count majorities that do not overlap, and so
    // decide one transaction both ways.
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
