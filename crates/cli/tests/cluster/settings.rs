//! Reading the cluster file, and its manual.

use assent_client::Cluster;
use assent_cluster::settings::{Limits, Storage, Timeouts, parse_duration};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::support::*;

const FILE: &str = r#"name = "shop"  # Größe
timeouts.transaction = "7s"

[[node]]
name = "tm1"
role = "coordinator"
address = "127.0.0.1:7401"

[[node]]
name = "a"
role = "participant"
address = "127.0.0.1:7411"
"#;

fn load(bytes: &[u8]) -> Result<Cluster, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Cluster::load(&file).map_err(|error| error.to_string())
}

#[tokio::test]
async fn a_wrong_cluster_file_names_its_key() {
    let home = tempfile::tempdir().unwrap();
    let timeout = r#"timeouts.transaction = "7s""#;
    for (right, wrong, words) in [
        ("timeouts.transaction", "timeouts.transacton", "transacton"),
        ("timeouts.transaction", "timeout.transaction", "`timeout`"),
        ("address = \"127.0.0.1:7411", "adress = \"127.0.0.1:7411", "adress"),
        ("name = \"a\"", "name = \"tm1\"", "two nodes have the `name` tm1"),
        ("name = \"a\"", "name = \"a b\"", "not a valid name"),
        ("name = \"shop\"", "", "name"),
        ("7411", "7401", "tm1 and a share the `address`"),
        ("7411", "74110", "node a: `address`"),
        ("\"coordinator\"", "\"leader\"", "\"leader\" is not a role"),
        ("\"coordinator\"", "\"leader\"", "`node[0].role`"),
        ("\"coordinator\"", "\"participant\"", "there is no TM"),
        ("\"7s\"", "7", "timeouts.transaction"),
        ("\"7s\"", "\"7s", "line 2"),
        ("7s", "2m", "`timeouts.max_transaction` is 1m, but must be at least"),
        (timeout, "timeouts.retention = '1s'", "`timeouts.retention`"),
        (timeout, "timeouts.heartbeat = '1s'", "`timeouts.suspect`"),
        (timeout, "limits.open = -1", "limits.open"),
        (timeout, "limits.branches = 0", "`limits.branches`"),
        (timeout, "limits.open = 99999999999999999999", "line 2: number too large"),
        (timeout, "witnesses = ['tm7']", "`witnesses` names tm7"),
        (timeout, "security.credential_file = 'me.pem'", "need `security.ca_file`"),
        (timeout, "security = { ca_file = 'ca', insecure = true }", "`security.insecure`"),
        (timeout, "security.ca = 'ca'", "unknown field `ca`"),
        (timeout, "etcd.endpoints = []", "`etcd.endpoints` is empty"),
        (timeout, "etcd.endpoints = ['http://localhost']", "`etcd.endpoints` must be"),
        (timeout, "tracing.sample = 2", "`tracing.sample`"),
    ] {
        std::fs::write(home.path().join("assent.toml"), FILE.replace(right, wrong)).unwrap();
        // No such node, so that a file that is wrongly accepted starts nothing.
        let start = ["coordinator", "--node", "absent"];
        Ran::of(program(ASSENT, home.path()).args(start)).await.says(2, &["assent.toml", words]);
    }
}

#[test]
fn a_secret_in_the_wrong_place_is_not_quoted() {
    for line in [
        "token = 'hunter2'",
        "security = 'hunter2'",
        "limits.open = 'hunter2'",
        "etcd = { endpoints = ['https://me:hunter2@localhost:2379'] }",
        "etcd = { endpoints = ['localhost:2379'], ca_file = '-----BEGIN hunter2' }",
        "security.ca_file = 'hunter2",
    ] {
        let error = load(format!("{line}\n{FILE}").as_bytes()).unwrap_err();
        assert!(!error.contains("hunter2"), "{error}");
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    let set = ["node[1].resource=postgres://me:hunter2@localhost".into()];
    let error = Cluster::load_with(Some(file.path()), &set).unwrap_err().to_string();
    assert!(error.contains("node[1]") && !error.contains("hunter2"), "{error}");
}

#[test]
fn byte_order_marks_crlf_and_utf_16_give_the_same_cluster() {
    let summary = |bytes: &[u8]| {
        let cluster = load(bytes).unwrap();
        let settings = cluster.settings();
        let nodes = settings.nodes.iter().map(|node| (node.name, node.role, node.address.clone()));
        (settings.name, settings.timeouts.entries(), nodes.collect::<Vec<_>>())
    };
    let windows = format!("\u{feff}{}", FILE.replace('\n', "\r\n"));
    let utf_16 = |order: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(order).collect();
    let plain = windows[3..].into();
    for bytes in [plain, windows.clone().into(), utf_16(u16::to_le_bytes), utf_16(u16::to_be_bytes)]
    {
        let bytes: Vec<u8> = bytes;
        assert_eq!(summary(&bytes), summary(FILE.as_bytes()));
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::with_cases(1000)
    })]

    #[test]
    fn an_edited_cluster_file_is_usable_or_refused_on_one_line(
        at in 0..FILE.len(),
        cut in 0..12usize,
        text in prop_oneof![
            prop::collection::vec(any::<u8>(), 0..6),
            r#"[\[\]{}"'=.,:#\n0-9a-z -]{0,24}"#.prop_map(String::into_bytes),
        ],
    ) {
        let mut bytes = FILE.as_bytes().to_vec();
        bytes.splice(at..FILE.len().min(at + cut), text);
        match load(&bytes) {
            Ok(cluster) => {
                let settings = cluster.settings();
                prop_assert!(settings.tms().count() > 0);
                prop_assert!(settings.tms().all(|tm| tm.address.is_some()));
                prop_assert!(settings.timeouts.transaction <= settings.timeouts.max_transaction);
            }
            Err(error) => prop_assert!(!error.contains(char::is_control), "{error:?}"),
        }
    }
}

#[test]
fn the_manual_has_every_key_with_its_real_default() {
    let manual = include_str!("../../../../docs/settings.md");
    let default = |table: &str, key: &str| {
        let start = format!("| `{table}.{key}` | `");
        let row = manual.lines().find_map(|line| line.strip_prefix(&start));
        row.unwrap_or_else(|| panic!("no row for {table}.{key}")).split('`').next().unwrap()
    };
    for (key, value) in Timeouts::default().entries() {
        assert_eq!(parse_duration(default("timeouts", key)), Ok(value), "{key}");
    }
    for (key, value) in Limits::default().entries() {
        assert_eq!(default("limits", key), value.to_string(), "{key}");
    }
    let Storage { segment_bytes, compact_after_bytes } = Storage::default();
    assert_eq!(default("storage", "segment_bytes"), segment_bytes.to_string());
    assert_eq!(default("storage", "compact_after_bytes"), compact_after_bytes.to_string());
}

#[test]
fn the_manual_has_every_crash_point() {
    let manual = include_str!("../../../../docs/cli.md");
    for point in assent_core::Point::ALL {
        assert!(manual.contains(&format!("| `{point}` |")), "{point}");
    }
}
