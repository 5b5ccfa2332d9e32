//! Scenarios with too many cases to write out.

use assent_core::Point;
use assent_scenarios::Script;

fn participants(count: usize) -> Vec<String> {
    (1..=count).map(|number| format!("p{number}")).collect()
}

fn points(prefix: &str) -> impl Iterator<Item = Point> {
    Point::ALL.iter().copied().filter(move |point| point.name().starts_with(prefix))
}

/// Expects `state` at each of the hosts.
fn expect_all(script: &mut Script, hosts: &[String], state: &str) {
    for host in hosts {
        script.play(&format!("expect t1 {host}={state}"));
    }
}

/// What the branches of `t1` must come to when its owner dies at `point` and all of them live.
fn expect_finished(script: &mut Script, hosts: &[String], point: Point) {
    match point {
        Point::CoordinatorBeforePrepare => expect_all(script, hosts, "nothing"),
        Point::CoordinatorAfterFirstPrepare if hosts.len() > 1 => {
            expect_all(script, &hosts[..1], "aborted");
            expect_all(script, &hosts[1..], "nothing");
        }
        _ => expect_all(script, hosts, "committed"),
    }
}

#[test]
fn three_phase_finishes_with_every_tm_dead() {
    for (count, point) in (1..=5).flat_map(|n| points("coordinator.").map(move |p| (n, p))) {
        println!("{count} participants, {point}");
        let (hosts, script) = (participants(count), &mut Script::default());
        let all = hosts.join(" ");
        script.play(&format!(
            "cluster c b {all} protocol=3pc\ncrash b\ncrash c at={point}\ntx c t1 {all}\nwait 5s
             saw 'c crashes'"
        ));
        expect_finished(script, &hosts, point);
        script.play("restart c b\nwait 15s\nsettled\nwait 16m\nempty");
    }
}

#[test]
fn three_phase_finishes_with_every_tm_and_a_minority_dead() {
    for (count, point) in (3..=5).flat_map(|n| points("coordinator.").map(move |p| (n, p))) {
        // Four participants have the owner as their fifth witness, so only one more may die.
        let minority = (count - 1) / 2;
        for first in 0..count {
            let mut living = participants(count);
            living.rotate_left(first);
            let dead = living.drain(..minority).collect::<Vec<_>>().join(" ");
            println!("{count} participants, {point}, {dead} dead");
            let (all, script) = (participants(count).join(" "), &mut Script::default());
            script.play(&format!(
                "cluster c {all} protocol=3pc\ncrash c at={point}\nhold Closed\ntx c t1 {all}\nrun
                 saw 'c crashes'\ncrash {dead}\nrelease"
            ));
            // Only the first participant has the Precommit at the first proposal.
            let precommitted = match point {
                Point::CoordinatorAfterFirstProposal => living.contains(&"p1".into()),
                _ => point >= Point::CoordinatorAfterDecision,
            };
            script.play("wait 5s");
            for host in &living {
                let state = match point {
                    Point::CoordinatorBeforePrepare => "nothing",
                    Point::CoordinatorAfterFirstPrepare if host != "p1" => "nothing",
                    _ if precommitted => "committed",
                    _ => "aborted",
                };
                script.play(&format!("expect t1 {host}={state}"));
            }
            script.play(&format!("restart {dead} c\nwait 15s\nsettled"));
        }
    }
}

#[test]
fn a_backup_finishes_at_every_crash_point() {
    for (tms, point) in
        ["c b", "c b1 b2"].into_iter().flat_map(|tms| points("coordinator.").map(move |p| (tms, p)))
    {
        println!("{tms}, {point}");
        let script = &mut Script::default();
        script.play(&format!(
            "cluster {tms} p1 p2\ncrash c at={point}\nhold Closed\ntx c t1 p1 p2\nrun\nrelease
             wait 5s\nsaw 'c crashes'"
        ));
        expect_finished(script, &participants(2), point);
        script.play("restart c\nwait 15s\nsettled\nwait 16m\nempty");
    }
}

#[test]
fn a_lone_coordinator_finishes_once_it_is_back() {
    for point in points("coordinator.") {
        println!("{point}");
        let script = &mut Script::default();
        script.play(&format!(
            "cluster c p1 p2\ncrash c at={point}\ntx c t1 p1 p2\nwait 30s\nrestart c\nwait 15s
             settled"
        ));
        expect_finished(script, &participants(2), point);
    }
}

#[test]
fn a_participant_comes_back_from_every_crash_point() {
    for cluster in ["c p1 p2 p3", "c b p1 p2 p3", "c p1 p2 p3 protocol=3pc"] {
        for point in points("participant.") {
            if point == Point::ParticipantAfterPrecommit && !cluster.contains("3pc") {
                continue;
            }
            println!("{cluster}, {point}");
            let script = &mut Script::default();
            script.play(&format!(
                "cluster {cluster}\ncrash p1 at={point}\ntx c t1 p1 p2 p3\nwait 5s\nrestart p1
                 wait 15s\nsettled"
            ));
            let (first, others) = match point {
                Point::ParticipantBeforePrepare => ("nothing", "aborted"),
                Point::ParticipantAfterPrepare => ("aborted", "aborted"),
                _ => ("committed", "committed"),
            };
            script.play(&format!("expect t1 p1={first} p2={others} p3={others} client={others}"));
            script.play("wait 16m\nempty");
        }
    }
}

/// E1 gives a participant a moment to reconnect. One that never stays must not hold the others' locks.
#[test]
fn a_participant_in_a_crash_loop_does_not_hold_up_an_abort() {
    let script = &mut Script::default();
    script.play("cluster c b1 b2 p1 p2\nhold Vote\ntx c t1 p1 p2\nrun\ncrash c p2\nrelease\nrun");
    for _ in 0..20 {
        script.play("restart p2\ncrash p2\nwait 300ms");
    }
    script.play("expect t1 p1=aborted");
}

fn orders(steps: &[&'static str]) -> Vec<Vec<&'static str>> {
    if steps.is_empty() {
        return vec![Vec::new()];
    }
    let mut all = Vec::new();
    for (at, first) in steps.iter().enumerate() {
        let rest = [&steps[..at], &steps[at + 1..]].concat();
        all.extend(orders(&rest).into_iter().map(|rest| [vec![*first], rest].concat()));
    }
    all
}

/// The last vote, the deadline, the client's abort and a takeover come at once: there is one
/// outcome, and every participant and client hears that one.
#[test]
fn vote_deadline_abort_and_takeover_in_every_order() {
    let steps = ["deliver Vote from=p2 to=c", "tick c 10s", "abort c t1", "cut b c\nstatus b t1"];
    let mut outcomes = Vec::new();
    for protocol in ["2pc", "3pc"] {
        // Each step either runs its course before the next, or all are in flight together.
        for (order, between) in orders(&steps).iter().flat_map(|o| [(o, "\n"), (o, "\nrun\n")]) {
            println!("{protocol}, {order:?}, {between:?}");
            let script = &mut Script::default();
            script.play(&format!(
                "cluster c b p1 p2 protocol={protocol}\nhold Vote from=p2 to=c\ntx c t1 p1 p2\nrun"
            ));
            let trace = script.play(&format!(
                "{}\nrelease\nwait 5s\nheal\nwait 15s\nsettled\nstatus c t1\nstatus b t1\nrun",
                order.join(between)
            ));
            let heard = trace.iter().filter_map(|line| line.split_once("tells client: t1 "));
            let heard: Vec<&str> = heard.filter_map(|(_, s)| s.split([' ', ',']).next()).collect();
            // Commit, Abort and three times Status. Only the takeover's may come too early to know.
            assert_eq!(heard.len(), 5, "{heard:?}");
            let outcome = heard[4];
            assert!(heard.iter().filter(|word| **word == outcome).count() >= 4, "{heard:?}");
            expect_all(script, &participants(2), outcome);
            outcomes.push(outcome.to_owned());
        }
    }
    outcomes.sort();
    outcomes.dedup();
    assert_eq!(outcomes, ["aborted", "committed"]);
}

/// The table of costs in `docs/protocol.md`.
#[test]
fn a_commit_costs_what_the_manual_says() {
    let cost = |cluster: &str, count: usize| {
        let (all, script) = (participants(count).join(" "), &mut Script::default());
        // The run's first transaction has published the charter. If a later one caused any traffic about
        // charters, that would show, and count.
        script.play(&format!("cluster {cluster} {all}\ncharters\ntx c t0 {all}\nrun"));
        let trace =
            script.play(&format!("tx c t1 {all}\nrun\nexpect t1 client=committed\nsettled"));
        let count = |text: &str| trace.iter().filter(|line| line.contains(text)).count();
        (count(" -> "), count("log: sync") + count("store: prepare"))
    };
    for n in 1..=5 {
        assert_eq!(cost("c", n), (6 * n, n + 1));
        assert_eq!(cost("c b", n), (6 * n + 5, n + 3));
        assert_eq!(cost("c b1 b2", n), (6 * n + 6, n + 3));
        assert_eq!(cost("protocol=3pc c", n), (8 * n, 3 * n + usize::from(n % 2 == 0)));
    }
}
