//! The handshake that begins a link. Each end sends a Hello that says who it is, and checks that
//! the other belongs to the same cluster and has business with this node.

use std::sync::Arc;

use assent_cluster::settings::role_name;
use assent_cluster::text::root_cause;
use assent_core::{Link, Name, Node, Peer, Stage, Templates};
use assent_proto::v1::envelope::Kind;
use assent_proto::v1::{self, Envelope, Hello, Mark};
use tonic::Streaming;

use crate::shared::{Framing, Shared};
use crate::witness_log::membership;

/// What this node has learnt from a peer's Hello.
pub(crate) struct Greeting {
    pub(crate) link: Link,
    /// Tells the peer's process from any other.
    pub(super) process: u64,
    pub(super) has_own_store: bool,
    /// How far the peer has known this node's log to be.
    pub(super) our_log: Option<Mark>,
    /// What a service must run to join the peer, if it can be joined.
    pub(super) templates: Option<Arc<Templates>>,
    /// How to pack messages so that the peer can read them.
    pub(super) framing: Framing,
}

/// Returns the list of witnesses on which a released peer must agree. It is empty for a participant
/// that is not a witness, because such a node takes no part in deciding.
fn own_membership(shared: &Shared) -> String {
    let decides = shared.me.role.is_tm() || shared.me.has_log;
    if decides { membership(&shared.config.charter(|_| None)) } else { String::new() }
}

/// Builds this node's Hello to the named peer, and returns it with what it says of this node.
pub(crate) fn hello(shared: &Shared, to: Name) -> (Kind, Link) {
    let own = *shared.own_link.borrow();
    let hello = Hello {
        cluster: shared.cluster.name().to_owned(),
        name: own.peer.name.to_string(),
        role: v1::Role::from(own.role).into(),
        incarnation: own.peer.incarnation,
        store: own.store,
        birth: own.birth,
        membership: own_membership(shared),
        reads_batches: true,
        reads_repeats: true,
        charters: true,
        log: own.log,
        process: shared.me.process,
        has_own_store: shared.me.has_own_store,
        your_log: shared.marks.of(to),
        templates: shared.config.templates.as_deref().cloned().map(Into::into),
    };
    (Kind::Hello(hello), own)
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
            link: check(shared, &hello, proven).await?,
            process: if hello.charters { hello.process } else { hello.incarnation.into() },
            has_own_store: hello.has_own_store,
            our_log: hello.your_log,
            templates: hello.templates.map(|templates| Arc::new(templates.into())),
            framing: match (hello.reads_batches, hello.reads_repeats) {
                (false, _) => Framing::Single,
                (true, false) => Framing::Batches,
                (true, true) => Framing::Repeats,
            },
        }),
        Ok(Ok(_)) => Err("the stream did not begin with a Hello".into()),
        Ok(Err(status)) => Err(root_cause(&status)),
        Err(_) => Err("no Hello arrived within `timeouts.connect`".into()),
    }
}

async fn check(shared: &Shared, hello: &Hello, proven: Option<Name>) -> Result<Link, String> {
    let settings = shared.cluster.settings();
    let me = shared.me.name;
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
    let released = !hello.charters;
    // A released log's birth is all that tells it from another, and stays its identity after an upgrade.
    let log = if released { hello.birth } else { hello.log };
    let peer = Peer { name, incarnation: hello.incarnation };
    let link = Link { peer, role, store: hello.store, log, birth: hello.birth, released };
    let look =
        move |node: &Node| (node.knows_as_witness(name, role), node.cutover().map(|c| c.stage));
    let (chartered, stage) = shared.inspect(look).await.ok_or(format!("{me} has stopped"))?;
    // A listed TM must be a TM, and a listed participant a participant. A TM that the cluster file does
    // not list must be in a charter, and so have earlier transactions to finish.
    let allowed = match settings.node(name) {
        Some(listed) => listed.role.is_tm() == role.is_tm(),
        None if role.is_tm() => chartered,
        None => !shared.config.has_log(name),
    };
    if name == me || !allowed {
        let role = role_name(role);
        return Err(format!(
            "the cluster file of {me} has no other {role} called {name}: \
             restart {me} on a file that lists it"
        ));
    }
    if !role.is_tm() && !shared.me.role.is_tm() && !shared.config.has_log(name) && !chartered {
        return Err(format!("{me} is a participant, and {name} should connect to the TMs"));
    }
    if released && role.is_tm() && stage > Some(Stage::Open) {
        return Err(format!("{name} does not know charters, which this cluster uses: upgrade it"));
    }
    // Under the released rule a node takes an id's witnesses from its own file. With another list it could
    // count a majority that does not overlap with ours, and so decide one transaction both ways. An upgraded
    // participant leaves this check to the TMs, because it may have yet to hear that the cutover is done.
    let must_agree = released || (shared.me.role.is_tm() && stage == Some(Stage::Open));
    let ours = own_membership(shared);
    let decides = link.decides() || shared.config.has_log(name);
    if must_agree && decides && !ours.is_empty() && hello.membership != ours {
        let theirs: String = hello.membership.chars().take(1024).collect();
        return Err(format!(
            "{name} has the witnesses ({theirs}), but {me} has ({ours}): \
             give both the same cluster file until every node with an address is upgraded"
        ));
    }
    Ok(link)
}
