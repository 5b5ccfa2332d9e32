//! Finds a password that the URL lacks, in the places where `psql` looks.

use std::env;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

/// The most bytes that are read from a password file.
const MAX_BYTES: u64 = 1 << 20;

/// Returns the password from `PGPASSWORD`, or else from the password file. `login` holds the host,
/// port, database and user, in the order of the file's fields.
pub(super) fn find(passfile: Option<&str>, login: [&str; 4]) -> Option<String> {
    if let Some(password) = env::var("PGPASSWORD").ok().filter(|password| !password.is_empty()) {
        return Some(password);
    }
    let path = passfile.map(PathBuf::from).or_else(|| env::var_os("PGPASSFILE").map(Into::into));
    let path = path.or_else(|| Some(env::home_dir()?.join(".pgpass")))?;
    let metadata = std::fs::metadata(&path).ok().filter(std::fs::Metadata::is_file)?;
    if metadata.permissions().mode() & 0o077 != 0 {
        tracing::warn!("ignoring the password file {path:?}, which others may use: chmod 600 it");
        return None;
    }
    let mut text = String::new();
    std::fs::File::open(&path).ok()?.take(MAX_BYTES).read_to_string(&mut text).ok()?;
    look_up(&text, login)
}

/// Returns the password on the first line of `file` that matches `login`.
fn look_up(file: &str, login: [&str; 4]) -> Option<String> {
    file.lines().filter(|line| !line.starts_with('#')).find_map(|line| {
        let mut fields = vec![String::new()];
        let mut characters = line.chars();
        while let Some(character) = characters.next() {
            match character {
                ':' => fields.push(String::new()),
                '\\' => fields.last_mut()?.push(characters.next().unwrap_or('\\')),
                other => fields.last_mut()?.push(other),
            }
        }
        let fits = fields.iter().zip(login).all(|(field, wanted)| field == "*" || field == wanted);
        fields.into_iter().nth(4).filter(|_| fits)
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_first_line_that_fits_has_the_password() {
        let file =
            "# db:5432:*:app:no\ndb:5433:*:app:other\r\ndb:*:bank:app:a\\:b\\\\\r\n*:*:*:*:any\n";
        let find = |host| super::look_up(file, [host, "5432", "bank", "app"]);
        assert_eq!((find("db"), find("else")), (Some("a:b\\".into()), Some("any".into())));
        assert_eq!(super::look_up("db:5432:bank:app", ["db", "5432", "bank", "app"]), None);
    }
}
