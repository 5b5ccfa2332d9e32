//! Runs SQL through a server's own command-line client.

use std::collections::BTreeMap;
use std::process::Command;

use anyhow::{Context, Result};

use super::daemon::run;
use super::{DatabaseServer, Engine};

impl DatabaseServer {
    /// Runs SQL in a database, so that `app` may use what it creates. Returns one line for each
    /// row, with tabs between the values.
    pub async fn sql(&self, database: &str, sql: &str) -> Result<Vec<String>> {
        self.rows("app", database, sql).await
    }

    /// [`sql`](Self::sql) as the administrator. `database` may be empty.
    pub async fn admin(&self, database: &str, sql: &str) -> Result<Vec<String>> {
        self.rows("postgres", database, sql).await
    }

    /// The prepared branches of all its databases: `pg_prepared_xacts`, or `XA RECOVER`. Each is
    /// spelt as `COMMIT PREPARED` or `XA COMMIT` takes it. A PostgreSQL standby lists none until
    /// it is promoted.
    pub async fn prepared(&self) -> Result<Vec<String>> {
        let sql = match self.engine {
            Engine::Postgres => "SELECT quote_literal(gid) FROM pg_prepared_xacts",
            Engine::MariaDb => "XA RECOVER FORMAT='SQL'",
            Engine::MySql => "XA RECOVER CONVERT XID",
        };
        let id = |row: &String| {
            let id = match self.engine {
                Engine::MySql => mysql_xid(row),
                _ => row.rsplit('\t').next().map(String::from),
            };
            id.with_context(|| format!("{sql} gave the unexpected row {row:?}"))
        };
        self.admin("", sql).await?.iter().map(id).collect()
    }

    /// The first row that MariaDB or MySQL gives, by column name. It is empty if there is no row.
    pub(super) async fn named_row(&self, sql: &str) -> Result<BTreeMap<String, String>> {
        let mut client = self.mysql_client()?;
        client.args(["-e", sql]);
        let output = run(client).await?;
        let mut lines = output.lines().map(|line| line.split('\t').map(String::from));
        Ok(lines.next().into_iter().flatten().zip(lines.next().into_iter().flatten()).collect())
    }

    /// Only PostgreSQL takes `role`, because only there does a table belong to its creator.
    async fn rows(&self, role: &str, database: &str, sql: &str) -> Result<Vec<String>> {
        let mut client;
        if self.engine.is_postgres() {
            client = self.command("psql")?;
            client.args(["-XqAt", "-F\t", "-U", role, "-p", &self.port().to_string(), "-h"]);
            client.arg(self.dir()).args(["-c", sql]);
            client.arg(if database.is_empty() { "postgres" } else { database });
        } else {
            client = self.mysql_client()?;
            client.args(["-Nr", "-e", sql]).args((!database.is_empty()).then_some(database));
        }
        Ok(run(client).await?.lines().map(String::from).collect())
    }

    fn mysql_client(&self) -> Result<Command> {
        let is_mysql = self.engine == Engine::MySql;
        let mut client = self.command(if is_mysql { "mysql" } else { "mariadb" })?;
        client.args(["--no-defaults", "-B", "-uroot", "--socket=socket"]);
        client.arg("--default-character-set=utf8mb4");
        // Some builds of the client ask for another collation than the server's.
        client.args(is_mysql.then_some("--init-command=SET NAMES utf8mb4"));
        Ok(client)
    }
}

/// Spells a row of `XA RECOVER CONVERT XID` as `XA COMMIT` takes it. The row has the format, the
/// lengths of the id's two parts, and both parts in one hexadecimal number.
fn mysql_xid(row: &str) -> Option<String> {
    let [format, length, _, data] = row.split('\t').collect::<Vec<_>>()[..] else { return None };
    let (global, branch) =
        data.strip_prefix("0x")?.split_at_checked(2 * length.parse::<usize>().ok()?)?;
    Some(format!("{},{},{format}", literal(global), literal(branch)))
}

/// An SQL literal for the bytes that `hex` spells. It is readable text if that needs no escapes.
fn literal(hex: &str) -> String {
    let plain = |at: usize| {
        let byte = u8::from_str_radix(hex.get(at..at + 2)?, 16).ok()?;
        (byte.is_ascii_graphic() && !b"'\\".contains(&byte)).then_some(char::from(byte))
    };
    match (0..hex.len()).step_by(2).map(plain).collect::<Option<String>>() {
        Some(text) => format!("'{text}'"),
        None => format!("X'{hex}'"),
    }
}
