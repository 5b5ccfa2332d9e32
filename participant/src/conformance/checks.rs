//! The checks. Each states one duty of a resource, and has a function that tests it.

use assent_core::Protocol::{ThreePhase, TwoPhase};

use super::Subject;
use super::fixture::{Fixture, Prepared, Step};
use crate::{BranchId, Ending, Found, Resource, Vote};

/// Defines `Check` and `ALL` from lines of the form `Variant, function: "duty";`.
macro_rules! checks {
    ($($check:ident, $steps:ident: $duty:literal;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(super) enum Check { $($check,)* }

        pub(super) const ALL: &[Check] = &[$(Check::$check,)*];

        impl Check {
            pub(super) fn duty(self) -> &'static str {
                match self { $(Check::$check => $duty,)* }
            }

            pub(super) async fn run(self, fixture: &mut Fixture<'_, impl Subject>) -> Step {
                match self { $(Check::$check => Box::pin($steps(fixture)).await,)* }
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

async fn identity(fixture: &mut Fixture<'_, impl Subject>) -> Step {
    let before = fixture.resource().store_id();
    fixture.reopen().await?;
    let after = fixture.resource().store_id();
    ensure(before == after, format!("it was {before} and then {after}"))
}

async fn commit(fixture: &mut Fixture<'_, impl Subject>) -> Step {
    let branch = fixture.prepare("a", "one").await?;
    fixture.commit(&branch).await?;
    fixture.expect("a", Some("one"), "after the commit").await?;
    // No other branch is prepared before the restart, because its sync could hide a commit that was
    // not made durable.
    fixture.reopen().await?;
    fixture.expect("a", Some("one"), "after a restart").await?;
    fixture.expect_over(branch.id, "a", "after a restart").await?;
    let branch = fixture.prepare("b", "two").await?;
    fixture.commit(&branch).await?;
    fixture.expect_over(branch.id, "b", "after the commit").await
}

async fn isolation(fixture: &mut Fixture<'_, impl Subject>) -> Step {
    let work = fixture.write(fixture.new_id(TwoPhase), "a", "one").await?;
    ensure(fixture.peek("a").await?.is_none(), "a write was read before `prepare`")?;
    drop(work);
    fixture.prepare("b", "two").await?;
    ensure(fixture.peek("b").await?.is_none(), "a prepared write was read")?;
    fixture.reopen().await?;
    ensure(fixture.peek("b").await?.is_none(), "a prepared write was read after a restart")
}

async fn dropping(fixture: &mut Fixture<'_, impl Subject>) -> Step {
    let id = fixture.new_id(TwoPhase);
    drop(fixture.write(id, "a", "one").await?);
    fixture.expect("a", None, "after the drop").await?;
    fixture.expect_over(id, "a", "after the drop").await
}

async fn abort(fixture: &mut Fixture<'_, impl Subject>) -> Step {
    fixture.commit(&fixture.prepare("a", "one").await?).await?;
    let Prepared { id, .. } = fixture.prepare("a", "two").await?;
    let ending = fixture.abort(id).await?;
    ensure(ending == Ending::Done, format!("`abort` returned {ending:?} and not Done"))?;
    fixture.expect("a", Some("one"), "after the abort").await?;
    fixture.expect_over(id, "a", "after the abort").await?;
    for (id, what) in [(id, "an aborted"), (fixture.new_id(TwoPhase), "an unknown")] {
        let ending = fixture.abort(id).await?;
        let fine = matches!(ending, Ending::Done | Ending::Gone);
        ensure(fine, format!("`abort` of {what} branch returned {ending:?} and not Gone"))?;
    }
    Ok(())
}

async fn recovery(fixture: &mut Fixture<'_, impl Subject>) -> Step {
    let voted = fixture.prepare("a", "one").await?;
    let found = fixture.prepare_as(fixture.new_id(ThreePhase), "b", "two").await?.id;
    let aborted = fixture.prepare("c", "three").await?.id;
    let mut receipt = Vec::new();
    for (restarts, when) in ["at once", "after a drop", "after `close`"].into_iter().enumerate() {
        if restarts == 2 {
            fixture.close().await?;
        }
        if restarts > 0 {
            fixture.reopen().await?;
        }
        for id in [voted.id, aborted, found] {
            let missing = || format!("`recover` did not list a prepared branch {when}");
            receipt = fixture.listed(id).await?.ok_or_else(missing)?;
        }
    }
    // A decision holds the vote's receipt or, after a takeover, the one that `recover` gave. Both
    // must work.
    fixture.commit(&voted).await?;
    fixture.commit(&Prepared { id: found, receipt }).await?;
    fixture.abort(aborted).await?;
    fixture.expect("a", Some("one"), "after a recovered branch's commit").await?;
    fixture.expect("b", Some("two"), "after a commit with the receipt from `recover`").await?;
    fixture.expect("c", None, "after a recovered branch's abort").await?;
    fixture.expect_over(aborted, "c", "after a recovered branch's abort").await
}

async fn locks(fixture: &mut Fixture<'_, impl Subject>) -> Step {
    fixture.commit(&fixture.prepare("a", "one").await?).await?;
    fixture.prepare("a", "two").await?;
    let rival = "a second branch wrote the same key and voted yes";
    ensure(!fixture.rival_prepares("a").await?, rival)?;
    fixture.reopen().await?;
    ensure(!fixture.rival_prepares("a").await?, format!("after a restart, {rival}"))
}

async fn repeat(fixture: &mut Fixture<'_, impl Subject>) -> Step {
    let first = fixture.prepare("a", "one").await?;
    fixture.commit(&first).await?;
    fixture.commit(&fixture.prepare("a", "two").await?).await?;
    fixture.commit(&first).await.map_err(|error| format!("the second time, {error}"))?;
    fixture.reopen().await?;
    fixture.commit(&first).await.map_err(|error| format!("after a restart, {error}"))?;
    fixture.expect("a", Some("two"), "after an older commit was repeated").await
}

async fn evidence(fixture: &mut Fixture<'_, impl Subject>) -> Step {
    let lost = fixture.prepare("a", "one").await?;
    fixture.abort(lost.id).await?;
    // An error is an acceptable answer, because the transaction then stays in `assent list`.
    if let Ok(ending) = fixture.try_commit(&lost).await {
        let found = format!("`commit` of a rolled-back branch returned {ending:?} and not Damaged");
        ensure(matches!(ending, Ending::Damaged(_)), found)?;
    }
    let listed = fixture.recover().await?.contains(&Found::Committed(lost.id));
    ensure(!listed, "`recover` listed a rolled-back branch as committed")?;

    let kept = fixture.prepare("b", "two").await?;
    fixture.commit(&kept).await?;
    let ending = fixture.call("abort", fixture.resource().abort(kept.id)).await;
    ensure(ending != Ok(Ending::Done), "`abort` of a committed branch returned Done")?;
    fixture.expect("b", Some("two"), "after an abort of a committed branch").await
}

async fn forget(fixture: &mut Fixture<'_, impl Subject>) -> Step {
    let older = fixture.prepare("a", "one").await?;
    let settled = fixture.prepare("b", "two").await?;
    fixture.commit(&settled).await?;
    fixture.forget(settled.id).await?;
    fixture.forget(settled.id).await?;
    let listed = fixture.recover().await?.contains(&Found::Committed(settled.id));
    ensure(!listed, "`recover` still listed the commit")?;
    // A delayed message can repeat the commit after the transaction is settled.
    let late = fixture.eventually(async || fixture.try_commit(&settled).await).await?;
    let found = format!("a late `commit` of a forgotten branch returned {late:?} and not Gone");
    ensure(!matches!(late, Ending::Damaged(_)), found)?;
    fixture.expect("b", Some("two"), "after `forget`").await?;
    fixture.commit(&older).await.map_err(|error| format!("for an older branch, {error}"))?;
    fixture.expect("a", Some("one"), "after an older branch's commit").await
}

async fn siblings(fixture: &mut Fixture<'_, impl Subject>) -> Step {
    let id = fixture.new_id(TwoPhase);
    let first = fixture.prepare_as(id, "a", "one").await?;
    let second = fixture.prepare_as(BranchId::new(id.tx, 63), "b", "two").await?;
    fixture.commit(&first).await?;
    ensure(fixture.listed(second.id).await?.is_some(), "one branch's commit ended the other")?;
    fixture.commit(&second).await?;
    fixture.expect("a", Some("one"), "after both commits").await?;
    fixture.expect("b", Some("two"), "after both commits").await
}

async fn read_only(fixture: &mut Fixture<'_, impl Subject>) -> Step {
    fixture.commit(&fixture.prepare("a", "one").await?).await?;
    let id = fixture.new_id(TwoPhase);
    match fixture.vote(fixture.read(id, "a").await?.0).await? {
        Vote::ReadOnly => {}
        Vote::Yes(receipt) => fixture.commit(&Prepared { id, receipt }).await?,
        Vote::No(error) => return Err(format!("a branch that only read voted no: {error}")),
    }
    fixture.expect_over(id, "a", "after a branch that only read").await
}

async fn scope(fixture: &mut Fixture<'_, impl Subject>) -> Step {
    let prepared = fixture.prepare("a", "one").await?;
    fixture.commit(&fixture.prepare("b", "two").await?).await?;
    // A resource may refuse to share its data with another participant.
    let Ok(other) = fixture.open("other").await else { return Ok(()) };
    let found = fixture.call("recover", other.recover()).await?;
    fixture.call("close", other.close()).await?;
    ensure(found.is_empty(), format!("a participant with a new name listed {:?}", found.first()))?;
    let kept = fixture.listed(prepared.id).await?.is_some();
    ensure(kept, "a prepared branch was gone after another participant had opened the resource")
}
