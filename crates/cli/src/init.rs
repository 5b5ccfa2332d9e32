//! `assent init`: writes a cluster file with TLS turned on, and the keys and tokens that it needs.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use assent_client::{Cluster, Name};
use assent_cluster::security::{Identity, Kind};
use assent_cluster::settings::role_name;
use assent_harness::Shape;
use clap::value_parser;
use serde_json::json;

use crate::issue::{Keys, YEAR};
use crate::output::{Exit, Output};

#[derive(clap::Args)]
pub struct Args {
    /// The folder in which to write assent.toml and keys/
    #[arg(default_value = ".")]
    dir: PathBuf,
    /// The cluster's name
    #[arg(long, default_value = "assent")]
    name: Name,
    /// How many backup TMs the cluster has
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(0..=8))]
    backups: u8,
    /// How many participants the cluster has. They are called a, b, c and so on
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u8).range(1..=26))]
    participants: u8,
}

pub fn run(args: Args, out: Output) -> Result<Exit> {
    let file = args.dir.join("assent.toml");
    let keys_dir = args.dir.join("keys");
    for path in [&file, &keys_dir] {
        let fix = "name another folder, or use `assent issue` for more keys";
        ensure!(!path.exists(), "{} exists, and is left as it is: {fix}", path.display());
    }
    let who = |text: &str| text.parse::<Identity>().map_err(|error| anyhow!(error));
    let admin = who("operator:admin")?;
    let settings = vec![
        "\n# TLS and authentication. Each node needs keys/ca.pem and keys/NODE.pem, and no other key."
            .into(),
        "security.ca_file = \"keys/ca.pem\"".into(),
        "# Who the command line is. Give a service keys/app.client.token instead.".into(),
        format!("security.credential_file = \"keys/{}\"", admin.file("pem")),
    ];
    let shape = Shape::new(args.backups.into(), args.participants.into());
    let shape = Shape { name: args.name.to_string(), settings, ..shape };
    let mut text = shape.file(|_, port| format!("127.0.0.1:{port}"));
    // Check the file before anything is written.
    Cluster::parse(&text)?;
    let save = |text: &str| {
        let saved = fs::create_dir_all(&args.dir).and_then(|()| fs::write(&file, text));
        saved.with_context(|| format!("cannot write {}", file.display()))
    };
    save(&text)?;

    let cluster = Cluster::load(&file)?;
    let keys = Keys::of(&cluster)?;
    let nodes = &cluster.settings().nodes;
    for node in nodes {
        keys.certificate(Identity { kind: Kind::Node, name: node.name }, YEAR)?;
    }
    keys.certificate(admin, YEAR)?;
    for holder in ["client:app", "monitor:prometheus"] {
        text += &keys.token(who(holder)?)?.table;
    }
    save(&text)?;
    fs::write(keys_dir.join(".gitignore"), "*\n")?;

    out.value(&json!({"config": file.to_string_lossy(), "keys": keys_dir.to_string_lossy()}));
    out.line(format!(
        "Wrote {} and {}. In that folder, start each node:",
        file.display(),
        keys_dir.display()
    ));
    for node in nodes {
        out.line(format!("  assent {} --node {} &", role_name(node.role), node.name));
    }
    out.line("Then try:\n  assent tx 'a: add alice 100'");
    out.line("Keep keys/ca.key off the nodes: it can issue any certificate.");
    Ok(Exit::Success)
}
