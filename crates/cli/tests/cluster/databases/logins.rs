//! The URLs, certificates and logins that `psql` and `mysql` take. Each test has its own server.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use anyhow::{Result, ensure};
use assent_harness::Engine;
use tempfile::TempDir;

use super::bank::{Bank, Server, adding, ask, private, refuses};

on! {
    all: certificates_are_verified_as_the_mode_says client_certificates_log_in;
    postgres: other_forms_of_the_url_work;
    xa: ;
    mariadb: an_ed25519_account_logs_in;
}

/// Certificates, made as the servers' manuals make them.
struct Keys(TempDir);

impl Keys {
    fn new() -> Result<Keys> {
        let keys = Keys(tempfile::tempdir()?);
        let new = "-nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256";
        for (name, subject) in [("ca", "ca"), ("stranger", "ca"), ("self", "localhost")] {
            let files = format!("-keyout {name}.key -out {name}.pem");
            keys.openssl(&format!("req -x509 -days 2 {new} -subj /CN={subject} {files}"))?;
        }
        // One with no extension is of version 1, up to OpenSSL 3.1.
        for (name, subject, issuer, days, extension) in [
            ("named", "x", "ca", 2, "subjectAltName=DNS:localhost"),
            ("misnamed", "localhost", "ca", 2, "subjectAltName=DNS:other"),
            ("common", "localhost", "ca", 2, "basicConstraints=CA:FALSE"),
            ("middle", "middle", "ca", 2, "basicConstraints=CA:TRUE"),
            ("plain", "localhost", "middle", 2, ""),
            ("forged", "localhost", "named", 2, ""),
            ("expired", "localhost", "ca", -1, ""),
            ("client", "app", "ca", 2, ""),
            ("intruder", "app", "stranger", 2, ""),
        ] {
            std::fs::write(keys.path("extension"), extension)?;
            let more = if extension.is_empty() { "" } else { "-extfile extension" };
            keys.openssl(&format!(
                "req {new} -subj /CN={subject} -keyout {name}.key -out request"
            ))?;
            keys.openssl(&format!(
                "x509 -req -in request -days {days} -CA {issuer}.pem -CAkey {issuer}.key \
                 -CAcreateserial -out {name}.pem {more}"
            ))?;
            if !["ca", "stranger"].contains(&issuer) {
                let chain =
                    keys.read(&format!("{name}.pem"))? + &keys.read(&format!("{issuer}.pem"))?;
                std::fs::write(keys.path(&format!("{name}.pem")), chain)?;
            }
        }
        Ok(keys)
    }

    fn openssl(&self, arguments: &str) -> Result<()> {
        let made = Command::new("openssl")
            .current_dir(&self.0)
            .args(arguments.split_whitespace())
            .output()?;
        ensure!(made.status.success(), "openssl: {}", String::from_utf8_lossy(&made.stderr));
        Ok(())
    }

    fn path(&self, file: &str) -> String {
        self.0.path().join(file).display().to_string()
    }

    fn read(&self, file: &str) -> Result<String> {
        Ok(std::fs::read_to_string(self.path(file))?)
    }

    /// Restarts the server with this certificate. It then takes nothing but TLS.
    async fn serve(&self, server: &Server, name: &str, method: &str, version: &str) -> Result<()> {
        let mut server = server.write().await;
        let copy = |file: String| {
            anyhow::Ok(server.write_file(&file, &self.read(&file)?)?.display().to_string())
        };
        let (cert, key) = (copy(format!("{name}.pem"))?, copy(format!("{name}.key"))?);
        let ca = copy("ca.pem".into())?;
        let hba = format!("local all all trust\nhostssl all all 127.0.0.1/32 {method}\n");
        let hba = server.write_file("hba", &hba)?.display().to_string();
        let settings = match server.engine() {
            Engine::Postgres => format!(
                "ssl=on ssl_cert_file={cert} ssl_key_file={key} ssl_ca_file={ca} hba_file={hba} \
                 ssl_max_protocol_version={version}"
            ),
            _ => format!(
                "ssl_cert={cert} ssl_key={key} ssl_ca={ca} require_secure_transport=on tls_version={version}"
            ),
        };
        server.restart_with(&settings.split_whitespace().collect::<Vec<_>>()).await
    }
}

/// Checks that a participant commits with this URL, and returns whether it does so over TLS.
async fn commits(bank: &mut Bank<'_>, url: String) -> Result<bool> {
    bank.url = url;
    let local = bank.launch("allow_raw_sql = true").await;
    adding(&local, 1, 1).await?.commit().await?;
    let sql = match bank.engine {
        Engine::Postgres => "SELECT ssl::int FROM pg_stat_ssl WHERE pid = pg_backend_pid()",
        Engine::MariaDb => {
            "SELECT variable_value <> '' FROM information_schema.session_status WHERE variable_name = 'Ssl_cipher'"
        }
        // It shows this only in its performance schema, and here takes nothing else.
        Engine::MySql => "SELECT @@require_secure_transport",
    };
    Ok(ask(&local, &[sql]).await? == ["1"])
}

async fn fails(bank: &mut Bank<'_>, url: String, words: &[&str]) -> Result<()> {
    bank.url = url;
    refuses(bank, bank.node("db"), words).await
}

async fn certificates_are_verified_as_the_mode_says(engine: Engine) -> Result<()> {
    let (server, keys) = (private(engine).await?, Keys::new()?);
    let bank = &mut Bank::on(&server).await?;
    let plain = bank.url.replace("127.0.0.1", "localhost");
    let (mode, ca, full) = bank
        .pick(("sslmode", "sslrootcert", "verify-full"), ("ssl-mode", "ssl-ca", "VERIFY_IDENTITY"));
    let (only_ca, prefer) = bank.pick(("verify-ca", "prefer"), ("VERIFY_CA", "PREFERRED"));
    let url =
        |how, root| format!("{plain}?{mode}={how}&{ca}={}", keys.path(&format!("{root}.pem")));
    let serve = async |name, version| keys.serve(&server, name, "scram-sha-256", version).await;

    // MySQL makes a certificate for itself.
    if engine == Engine::MySql {
        server.write().await.restart_with(&["require_secure_transport=on"]).await?;
        let own = server.read().await.dir().join("data/ca.pem");
        assert!(commits(bank, format!("{plain}?ssl-mode=REQUIRED")).await?);
        assert!(
            commits(bank, format!("{plain}?ssl-mode=VERIFY_CA&ssl-ca={}", own.display())).await?
        );
    } else {
        fails(bank, url(full, "ca"), &["offers no TLS"]).await?;
        assert!(!commits(bank, format!("{plain}?{mode}={prefer}")).await?);
    }

    serve("misnamed", "TLSv1.3").await?;
    assert!(commits(bank, url(only_ca, "ca")).await?);
    assert!(commits(bank, format!("{plain}?{mode}={prefer}")).await?);
    assert!(commits(bank, plain.clone()).await?);
    for strict in [full, "require"] {
        fails(bank, url(strict, "ca"), &["TLS failed", "not valid for name"]).await?;
    }
    fails(bank, url(only_ca, "stranger"), &["TLS failed"]).await?;
    fails(bank, format!("{plain}?sslmode=require"), &["TLS failed"]).await?;
    fails(bank, format!("{plain}?sslmode=disable"), &["SQLSTATE"]).await?;

    for (name, root, version) in [
        ("named", "ca", "TLSv1.3"),
        ("common", "ca", "TLSv1.3"),
        ("self", "self", "TLSv1.3"),
        ("plain", "ca", "TLSv1.3"),
        ("plain", "ca", "TLSv1.2"),
    ] {
        serve(name, version).await?;
        assert!(commits(bank, url(full, root)).await?, "{name}");
        fails(bank, url(only_ca, "stranger"), &["TLS failed"]).await?;
        fails(bank, url(full, root).replace("localhost", "127.0.0.1"), &["TLS failed"]).await?;
    }
    // One is signed by a certificate that is no authority. MySQL will not even serve them.
    for name in ["forged", "expired"].into_iter().filter(|_| engine != Engine::MySql) {
        serve(name, "TLSv1.3").await?;
        fails(bank, url(only_ca, "ca"), &["TLS failed"]).await?;
    }
    Ok(())
}

async fn client_certificates_log_in(engine: Engine) -> Result<()> {
    let (server, keys) = (private(engine).await?, Keys::new()?);
    let bank = &mut Bank::on(&server).await?;
    keys.serve(&server, "named", "cert", "TLSv1.3").await?;
    if !engine.is_postgres() {
        bank.sql("ALTER USER app REQUIRE SUBJECT '/CN=app'").await?;
    }
    let (ca, cert, key) =
        bank.pick(("sslrootcert", "sslcert", "sslkey"), ("ssl-ca", "ssl-cert", "ssl-key"));
    let base =
        format!("{}?{ca}={}", bank.url.replace("127.0.0.1", "localhost"), keys.path("ca.pem"));
    let with = |name: &str, own: &str| {
        format!("{base}&{cert}={}&{key}={}", keys.path(&format!("{name}.pem")), keys.path(own))
    };
    assert!(commits(bank, with("client", "client.key")).await?);
    fails(bank, base.clone(), &["SQLSTATE 28"]).await?;
    fails(bank, with("intruder", "intruder.key"), &["client certificate"]).await?;
    fails(bank, with("client", "client.pem"), &["cannot use the `sslkey`"]).await?;
    fails(bank, with("named", "client.key"), &["not the key of"]).await
}

async fn other_forms_of_the_url_work(engine: Engine) -> Result<()> {
    let (server, dir) = (private(engine).await?, tempfile::tempdir()?);
    let bank = &mut Bank::on(&server).await?;
    let (port, socket) =
        (bank.server().await.port(), bank.server().await.dir().display().to_string());
    let (url, name) = (bank.url.clone(), bank.name.clone());
    let passfile = dir.path().join("pgpass");
    std::fs::write(
        &passfile,
        format!("*:{port}:{name}:app:{}\n", url.split([':', '@']).nth(2).unwrap()),
    )?;
    std::fs::set_permissions(&passfile, std::fs::Permissions::from_mode(0o600))?;
    for url in [
        format!("postgresql:///{name}?host={socket}&port={port}&user=app&sslmode=require"),
        format!("postgres://app@{}:{port}/{name}", socket.replace('/', "%2F")),
        format!("postgres://app@127.0.0.1:{port}/{name}?passfile={}", passfile.display()),
        format!(
            "{url}?target_session_attrs=primary&gssencmode=disable&options=-c%20work_mem%3D8MB"
        ),
    ] {
        assert!(!commits(bank, url).await?);
    }
    Ok(())
}

async fn an_ed25519_account_logs_in(engine: Engine) -> Result<()> {
    let server = private(engine).await?;
    let bank = &mut Bank::on(&server).await?;
    let (url, password) = (bank.url.clone(), bank.url.split([':', '@']).nth(2).unwrap());
    let plugin = format!(
        "INSTALL SONAME 'auth_ed25519'; ALTER USER app IDENTIFIED VIA ed25519 USING PASSWORD('{password}')"
    );
    bank.sql(&plugin).await?;
    assert!(!commits(bank, url.clone()).await?);
    fails(bank, url.replace("app:", "app:wrong"), &["SQLSTATE 28"]).await?;
    Keys::new()?.serve(&server, "self", "", "TLSv1.3").await?;
    assert!(commits(bank, url + "?ssl-mode=REQUIRED").await?);
    Ok(())
}
