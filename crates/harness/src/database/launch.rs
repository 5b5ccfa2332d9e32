//! Creates each engine's data folder, and builds the command that starts its server.

use std::process::Command;

use anyhow::{Result, ensure};

use super::daemon::run;
use super::engine::INSTALL_MYSQL;
use super::{DatabaseServer, Engine};

/// What MySQL needs both to make its data folder and to run. The character set and collation are
/// the defaults of Oracle's builds, which some packagers change.
const MYSQL: [&str; 6] = [
    "--no-defaults",
    "--character-set-server=utf8mb4",
    "--collation-server=utf8mb4_0900_ai_ci",
    "--innodb-redo-log-capacity=16M",
    "--innodb-buffer-pool-size=64M",
    "--performance-schema=OFF",
];

impl DatabaseServer {
    /// Makes the data folder.
    pub(super) async fn install(&self) -> Result<()> {
        let data = self.dir().join("data");
        let mut install;
        match self.engine {
            Engine::Postgres => {
                install = self.command("initdb")?;
                install.args(["--no-sync", "--username=postgres", "--encoding=UTF8", "--locale=C"]);
                install.args(["--auth-local=trust", "--auth-host=password", "-D"]).arg(data);
            }
            Engine::MariaDb => {
                install = self.command("mariadb-install-db")?;
                install.args(["--no-defaults", "--skip-test-db", "--skip-name-resolve"]);
                install.args(["--auth-root-authentication-method=normal"]);
                install.args(["--innodb-log-file-size=16M", "--innodb-flush-log-at-trx-commit=0"]);
                install.arg(format!("--datadir={}", data.display()));
            }
            Engine::MySql => {
                self.refuse_mariadb_as_mysql().await?;
                install = self.command("mysqld")?;
                install.args(MYSQL).args(["--initialize-insecure", "--skip-log-bin"]);
                install.args(["--innodb-flush-log-at-trx-commit=0", "--innodb-doublewrite=OFF"]);
                install.arg(format!("--datadir={}", data.display()));
            }
        }
        run(install).await.map(drop)
    }

    /// Debian installs MariaDB's programs under MySQL's names too.
    async fn refuse_mariadb_as_mysql(&self) -> Result<()> {
        for name in ["mysqld", "mysql"] {
            let mut version = self.command(name)?;
            version.args(["--no-defaults", "--version"]);
            let path = version.get_program().display().to_string();
            ensure!(
                !run(version).await?.contains("MariaDB"),
                "{path} is MariaDB's: {INSTALL_MYSQL}"
            );
        }
        Ok(())
    }

    /// Creates `app` on a new server.
    pub(super) async fn create_account(&self) -> Result<()> {
        let password = &self.password;
        let sql = match self.engine {
            Engine::Postgres => format!("CREATE ROLE app LOGIN PASSWORD '{password}'"),
            Engine::MariaDb => format!(
                "DROP USER IF EXISTS root@'127.0.0.1', root@'::1'; \
                 CREATE USER app IDENTIFIED BY '{password}'"
            ),
            Engine::MySql => format!(
                "CREATE USER app IDENTIFIED BY '{password}'; GRANT XA_RECOVER_ADMIN ON *.* TO app"
            ),
        };
        self.admin("", &sql).await.map(drop)
    }

    /// The command that runs the server. The caller's settings come last, so that they win.
    pub(super) fn server_command(&self) -> Result<Command> {
        let dir = self.dir().display();
        let port = self.port();
        let mut server;
        match self.engine {
            Engine::Postgres => {
                server = self.command("postgres")?;
                server.args(["-D", "data", "-h", "127.0.0.1", "-p", &port.to_string(), "-k"]);
                server.arg(self.dir());
                server.args(["--max_prepared_transactions=300", "--max_connections=300"]);
                server.args(["--shared_buffers=64MB", "--dynamic_shared_memory_type=mmap"]);
            }
            Engine::MariaDb => {
                server = self.command("mariadbd")?;
                server.args(["--no-defaults", "--innodb-log-file-size=16M"]);
                server.arg("--character-set-server=utf8mb4");
            }
            Engine::MySql => {
                server = self.command("mysqld")?;
                server.args(MYSQL).arg("--mysqlx=OFF");
            }
        }
        if !self.engine.is_postgres() {
            server.args([
                "--bind-address=127.0.0.1",
                "--skip-name-resolve",
                "--max-connections=300",
            ]);
            server.args([format!("--datadir={dir}/data"), format!("--socket={dir}/socket")]);
            server.args([format!("--port={port}"), format!("--tmpdir={dir}")]);
            server.args(self.replication_flags());
        }
        server.args(self.settings.iter().map(|setting| format!("--{setting}")));
        Ok(server)
    }
}
