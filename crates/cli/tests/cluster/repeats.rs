//! Commands about an id that was issued earlier. None may say that nothing was prepared, unless that is so.

use assent_client::Protocol::TwoPhase;
use assent_client::{Client, Cluster, Error};

use crate::support::*;

#[tokio::test]
async fn committing_an_open_id_with_no_work_warns() {
    let local = launch(shape(0, 1)).await;
    let id = assent(&local, &["begin"]).await.out;
    let empty = ["tx", "--id", id.trim()];
    assent(&local, &empty).await.says(0, &["warning: this command added no work", "assent status"]);
    let repeat = assent(&local, &empty).await;
    assert_eq!((repeat.code, repeat.err.as_str()), (Some(0), ""));
}

#[tokio::test]
async fn bad_input_on_a_repeat_gets_the_outcome_of_the_first_attempt() {
    let local = launch(shape(1, 1)).await;
    let done = commits(&local, &local.client(), TwoPhase).await;
    let open = local.client().begin().await.unwrap().detach().to_string();
    let id = done.to_string();
    let good = "a: put k 1";
    let unchecked: [&[&str]; 3] =
        [&["put k 1"], &["--protocol", "3pc", good], &["--history", "no/such/folder", good]];
    for args in unchecked {
        assent(&local, &[&["tx", "--id", &id], args].concat()).await.says(0, &["committed"]);
        assent(&local, &[&["tx", "--id", &open], args].concat()).await.says(2, &[]);
    }
    // Those mistakes have left the open id open. One that reaches its TM spends it.
    assent(&local, &["status", &open]).await.says(3, &["pending"]);
    for args in [&["z: put k 1"][..], &["--timeout", "2h", good]] {
        assent(&local, &[&["tx", "--id", &id], args].concat()).await.says(0, &["committed"]);
    }
    assent(&local, &["tx", "--id", &open, "--timeout", "2h", good])
        .await
        .says(2, &["over the limit"]);

    for (participant, size) in [("not a name", 1), ("a", 17 << 20)] {
        for (id, committed) in [(done, true), (open.parse().unwrap(), false)] {
            let mut tx = local.client().resume(id);
            tx.add(participant, "put", [b"k".to_vec(), vec![0; size]]);
            match tx.commit().await {
                Ok(_) => assert!(committed),
                Err(error) => assert!(!committed && matches!(error, Error::Invalid(_)), "{error}"),
            }
        }
    }
    assert_eq!(value(&local.client(), "a", "k").await, None);
}

#[tokio::test]
async fn a_command_that_cannot_ask_about_an_id_exits_with_3() {
    let mut local = launch(shape(0, 1).with_tls()).await;
    let done = commits(&local, &local.client(), TwoPhase).await;
    let id = done.to_string();
    let cases: [(&[&str], &str); 5] = [
        (&["--credential", "keys/a.pem"], "may not do this"),
        (&["--config", "missing.toml"], "missing.toml"),
        (&["--set", "name=other", "--set", "timeouts.connect=1s"], "unknown"),
        (&["--timeout", "soon"], "may have committed"),
        (&["--no-such-flag"], "may have committed"),
    ];
    for (flags, words) in cases {
        let hasty = ["--set", "timeouts.transaction=1ms", "--set", "timeouts.apply=1ms"];
        let command = ["tx", "--id", &id, "a: put k 1"];
        assent(&local, &[&command, flags, &hasty].concat()).await.says(3, &[words]);
    }
    let as_node = ["security.credential_file=keys/a.pem".to_owned()];
    let denied = Client::new(&Cluster::load_with(Some(&local.config()), &as_node).unwrap());
    let error = denied.resume(done).commit().await.unwrap_err();
    assert!(matches!(error, Error::Unknown { .. }), "{error}");

    local.kill("tm1").unwrap();
    let down = ["--set", "timeouts.connect=100ms", "tx", "--id", &id, "put k 1"];
    assent(&local, &down).await.says(3, &["there is no ':'", "no TM is in reach"]);
}

#[tokio::test]
async fn a_participant_at_a_tms_address_does_not_deny_a_commit() {
    let mut local = launch(shape(0, 1)).await;
    let id = commits(&local, &local.client(), TwoPhase).await.to_string();
    let (tm1, a) = (address(&local, "tm1"), address(&local, "a"));
    local.rewrite(|file| file.replace(&a, "@").replace(&tm1, &a).replace('@', &tm1)).unwrap();
    assent(&local, &["status", &id]).await.says(3, &["a is a participant"]);
}
