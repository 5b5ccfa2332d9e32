//! The duties of a resource, each with the steps that show whether it is kept.

use assent_core::Protocol::{ThreePhase, TwoPhase};

use super::Subject;
use super::bench::{Bench, Prepared, Step};
use crate::{BranchId, Ending, Found, Resource, Vote};

macro_rules! checks {
    ($($check:ident, $steps:ident: $duty:literal;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(super) enum Check { $($check,)* }

        pub(super) const ALL: &[Check] = &[$(Check::$check,)*];

        impl Check {
            pub(super) fn duty(self) -> &'static str {
                match self { $(Check::$check => $duty,)* }
            }

            pub(super) async fn run(self, bench: &mut Bench<'_, impl Subject>) -> Step {
                match self { $(Check::$check => Box::pin($steps(bench)).await,)* }
            }
        }
    };
}

checks! {
    Identity, identity: "`store_id` is the same after a restart.";
    Commit, commit: "A commit makes the branch's writes visible and durable, and ends the branch.";
    Isolation, isolation: "No other branch sees a write before its commit.";
    Dropping, dropping: "Dropping a branch's work rolls it back and frees its locks.";
    Abort, abort: "An abort rolls a prepared branch back and frees its locks, and may be repeated.";
    Recovery, recovery: "A prepared branch survives a restart, is listed, and can end either way.";
    Locks, locks: "A prepared branch keeps its locks, and a wait for them ends by the deadline.";
    Repeat, repeat: "A repeated commit succeeds and changes nothing, after a restart too.";
    Evidence, evidence: "A resource never reports an ending that did not happen.";
    Forget, forget: "`forget` drops a commit's evidence, and nothing else.";
    Siblings, siblings: "The branches of one transaction are separate.";
    ReadOnly, read_only: "A branch that votes `ReadOnly` leaves nothing behind.";
    Scope, scope: "`recover` lists only this participant's branches.";
}

fn ensure(holds: bool, otherwise: impl Into<String>) -> Step {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}

async fn identity(bench: &mut Bench<'_, impl Subject>) -> Step {
    let before = bench.resource().store_id();
    bench.reopen().await?;
    let after = bench.resource().store_id();
    ensure(before == after, format!("it was {before} and then {after}"))
}

async fn commit(bench: &mut Bench<'_, impl Subject>) -> Step {
    let branch = bench.prepare("a", "one").await?;
    bench.commit(&branch).await?;
    bench.expect("a", Some("one"), "after the commit").await?;
    // Nothing else is prepared before this, since its sync could cover for the commit's.
    bench.reopen().await?;
    bench.expect("a", Some("one"), "after a restart").await?;
    bench.expect_over(branch.id, "a", "after a restart").await?;
    let branch = bench.prepare("b", "two").await?;
    bench.commit(&branch).await?;
    bench.expect_over(branch.id, "b", "after the commit").await
}

async fn isolation(bench: &mut Bench<'_, impl Subject>) -> Step {
    let work = bench.write(bench.new_id(TwoPhase), "a", "one").await?;
    ensure(bench.peek("a").await?.is_none(), "a write was read before `prepare`")?;
    drop(work);
    bench.prepare("b", "two").await?;
    ensure(bench.peek("b").await?.is_none(), "a prepared write was read")?;
    bench.reopen().await?;
    ensure(bench.peek("b").await?.is_none(), "a prepared write was read after a restart")
}

async fn dropping(bench: &mut Bench<'_, impl Subject>) -> Step {
    let id = bench.new_id(TwoPhase);
    drop(bench.write(id, "a", "one").await?);
    bench.expect("a", None, "after the drop").await?;
    bench.expect_over(id, "a", "after the drop").await
}

async fn abort(bench: &mut Bench<'_, impl Subject>) -> Step {
    bench.commit(&bench.prepare("a", "one").await?).await?;
    let Prepared { id, .. } = bench.prepare("a", "two").await?;
    let ending = bench.abort(id).await?;
    ensure(ending == Ending::Done, format!("`abort` returned {ending:?} and not Done"))?;
    bench.expect("a", Some("one"), "after the abort").await?;
    bench.expect_over(id, "a", "after the abort").await?;
    for (id, what) in [(id, "an aborted"), (bench.new_id(TwoPhase), "an unknown")] {
        let ending = bench.abort(id).await?;
        let fine = matches!(ending, Ending::Done | Ending::Gone);
        ensure(fine, format!("`abort` of {what} branch returned {ending:?} and not Gone"))?;
    }
    Ok(())
}

async fn recovery(bench: &mut Bench<'_, impl Subject>) -> Step {
    let voted = bench.prepare("a", "one").await?;
    let found = bench.prepare_as(bench.new_id(ThreePhase), "b", "two").await?.id;
    let aborted = bench.prepare("c", "three").await?.id;
    let mut receipt = Vec::new();
    for (restarts, when) in ["at once", "after a drop", "after `close`"].into_iter().enumerate() {
        if restarts == 2 {
            bench.close().await?;
        }
        if restarts > 0 {
            bench.reopen().await?;
        }
        for id in [voted.id, aborted, found] {
            let missing = || format!("`recover` did not list a prepared branch {when}");
            receipt = bench.listed(id).await?.ok_or_else(missing)?;
        }
    }
    // The outcome holds the vote's receipt or, after a takeover, the one that `recover` gave.
    bench.commit(&voted).await?;
    bench.commit(&Prepared { id: found, receipt }).await?;
    bench.abort(aborted).await?;
    bench.expect("a", Some("one"), "after a recovered branch's commit").await?;
    bench.expect("b", Some("two"), "after a commit with the receipt from `recover`").await?;
    bench.expect("c", None, "after a recovered branch's abort").await?;
    bench.expect_over(aborted, "c", "after a recovered branch's abort").await
}

async fn locks(bench: &mut Bench<'_, impl Subject>) -> Step {
    bench.commit(&bench.prepare("a", "one").await?).await?;
    bench.prepare("a", "two").await?;
    let rival = "a second branch wrote the same key and voted yes";
    ensure(!bench.rival_prepares("a").await?, rival)?;
    bench.reopen().await?;
    ensure(!bench.rival_prepares("a").await?, format!("after a restart, {rival}"))
}

async fn repeat(bench: &mut Bench<'_, impl Subject>) -> Step {
    let first = bench.prepare("a", "one").await?;
    bench.commit(&first).await?;
    bench.commit(&bench.prepare("a", "two").await?).await?;
    bench.commit(&first).await.map_err(|error| format!("the second time, {error}"))?;
    bench.reopen().await?;
    bench.commit(&first).await.map_err(|error| format!("after a restart, {error}"))?;
    bench.expect("a", Some("two"), "after an older commit was repeated").await
}

async fn evidence(bench: &mut Bench<'_, impl Subject>) -> Step {
    let lost = bench.prepare("a", "one").await?;
    bench.abort(lost.id).await?;
    // An error is safe: the transaction stays listed with it.
    if let Ok(ending) = bench.try_commit(&lost).await {
        let found = format!("`commit` of a rolled-back branch returned {ending:?} and not Damaged");
        ensure(matches!(ending, Ending::Damaged(_)), found)?;
    }
    let listed = bench.recover().await?.contains(&Found::Committed(lost.id));
    ensure(!listed, "`recover` listed a rolled-back branch as committed")?;

    let kept = bench.prepare("b", "two").await?;
    bench.commit(&kept).await?;
    let ending = bench.call("abort", bench.resource().abort(kept.id)).await;
    ensure(ending != Ok(Ending::Done), "`abort` of a committed branch returned Done")?;
    bench.expect("b", Some("two"), "after an abort of a committed branch").await
}

async fn forget(bench: &mut Bench<'_, impl Subject>) -> Step {
    let older = bench.prepare("a", "one").await?;
    let settled = bench.prepare("b", "two").await?;
    bench.commit(&settled).await?;
    bench.forget(settled.id).await?;
    bench.forget(settled.id).await?;
    let listed = bench.recover().await?.contains(&Found::Committed(settled.id));
    ensure(!listed, "`recover` still listed the commit")?;
    // A Finish can arrive after the transaction is settled.
    let late = bench.eventually(async || bench.try_commit(&settled).await).await?;
    let found = format!("a late `commit` of a forgotten branch returned {late:?} and not Gone");
    ensure(!matches!(late, Ending::Damaged(_)), found)?;
    bench.expect("b", Some("two"), "after `forget`").await?;
    bench.commit(&older).await.map_err(|error| format!("for an older branch, {error}"))?;
    bench.expect("a", Some("one"), "after an older branch's commit").await
}

async fn siblings(bench: &mut Bench<'_, impl Subject>) -> Step {
    let id = bench.new_id(TwoPhase);
    let first = bench.prepare_as(id, "a", "one").await?;
    let second = bench.prepare_as(BranchId::new(id.tx, 63), "b", "two").await?;
    bench.commit(&first).await?;
    ensure(bench.listed(second.id).await?.is_some(), "one branch's commit ended the other")?;
    bench.commit(&second).await?;
    bench.expect("a", Some("one"), "after both commits").await?;
    bench.expect("b", Some("two"), "after both commits").await
}

async fn read_only(bench: &mut Bench<'_, impl Subject>) -> Step {
    bench.commit(&bench.prepare("a", "one").await?).await?;
    let id = bench.new_id(TwoPhase);
    match bench.vote(bench.read(id, "a").await?.0).await? {
        Vote::ReadOnly => {}
        Vote::Yes(receipt) => bench.commit(&Prepared { id, receipt }).await?,
        Vote::No(error) => return Err(format!("a branch that only read voted no: {error}")),
    }
    bench.expect_over(id, "a", "after a branch that only read").await
}

async fn scope(bench: &mut Bench<'_, impl Subject>) -> Step {
    let prepared = bench.prepare("a", "one").await?;
    bench.commit(&bench.prepare("b", "two").await?).await?;
    // A resource may refuse to share its data with another participant.
    let Ok(other) = bench.open("other").await else { return Ok(()) };
    let found = bench.call("recover", other.recover()).await?;
    bench.call("close", other.close()).await?;
    ensure(found.is_empty(), format!("a participant with a new name listed {:?}", found.first()))?;
    let kept = bench.listed(prepared.id).await?.is_some();
    ensure(kept, "a prepared branch was gone after another participant had opened the resource")
}
