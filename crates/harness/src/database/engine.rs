//! Lists the kinds of database server, and finds their programs.

use std::path::PathBuf;
use std::{env, fs};

use anyhow::{Context, Result};

/// What to do when MySQL's programs are missing.
pub(super) const INSTALL_MYSQL: &str = "install MySQL 8.4 or later, and set ASSENT_MYSQL_BIN to the folder that has its mysqld and mysql";

/// A kind of database server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    /// PostgreSQL. Its programs are in the folder that `ASSENT_POSTGRES_BIN` names, or else where
    /// Debian puts them, or on the path.
    Postgres,
    /// MariaDB. Its programs are on the path.
    MariaDb,
    /// MySQL 8.4 or later. Its programs are in the folder that `ASSENT_MYSQL_BIN` names, or else on
    /// the path.
    MySql,
}

impl Engine {
    /// Whether this is PostgreSQL. The other two share a protocol and most of their SQL.
    pub fn is_postgres(self) -> bool {
        self == Engine::Postgres
    }

    /// Finds one of the engine's programs.
    pub(super) fn program(self, name: &str) -> Result<PathBuf> {
        let (variable, fix) = match self {
            Engine::Postgres => (Some("ASSENT_POSTGRES_BIN"), "install the package postgresql"),
            Engine::MariaDb => (None, "install the package mariadb-server"),
            Engine::MySql => (Some("ASSENT_MYSQL_BIN"), INSTALL_MYSQL),
        };
        if let Some(variable) = variable
            && let Some(dir) = env::var_os(variable).filter(|dir| !dir.is_empty())
        {
            // Programs start in the server's folder, where a relative path would lead nowhere.
            let path = std::path::absolute(dir)?.join(name);
            anyhow::ensure!(
                path.is_file(),
                "cannot find {}: set {variable} to the folder that has {name}",
                path.display()
            );
            return Ok(path);
        }
        let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let installed = versions.filter_map(|entry| {
            let version: u32 = entry.file_name().to_str()?.parse().ok()?;
            let path = entry.path().join("bin").join(name);
            path.is_file().then_some((version, path))
        });
        let found = installed.max().map(|(_, path)| path);
        found.or_else(|| on_path(name)).with_context(|| format!("cannot find {name}: {fix}"))
    }
}

/// Finds a program on the path, or in `/usr/sbin`, which only root's path has.
pub(super) fn on_path(name: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let dirs = env::split_paths(&path).chain(["/usr/sbin".into()]);
    dirs.map(|dir| dir.join(name)).find(|path| path.is_file())
}
