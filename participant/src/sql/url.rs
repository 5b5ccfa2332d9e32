//! Parses the parts of a database's URL that are the same for every SQL driver. The URL may hold a
//! password, so no error quotes it.

use percent_encoding::percent_decode_str;

use super::require;
use crate::Error;

/// A host's name, address or socket, and its port if the URL gives one.
pub(crate) type Host = (String, Option<u16>);

/// A parsed URL. Assent takes out the hosts and the parameters that it handles itself, and gives
/// the rest to the driver.
pub(crate) struct Url {
    scheme: &'static str,
    /// `USER:PASSWORD@` or nothing, as it was written.
    credentials: String,
    pub(crate) hosts: Vec<Host>,
    /// `/DATABASE` or nothing, as it was written.
    path: String,
    /// Each `KEY=VALUE` that is left for the driver, as it was written.
    parameters: Vec<String>,
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

/// Parses `NAME`, `NAME:PORT` or `[IPV6]:PORT`.
fn host(text: &str) -> Option<Host> {
    let (name, port) = match text.strip_prefix('[') {
        Some(bracketed) => bracketed.split_once(']')?,
        None => text.split_at(text.find(':').unwrap_or(text.len())),
    };
    let port = match port {
        "" | ":" => None,
        port => Some(port.strip_prefix(':')?.parse().ok()?),
    };
    Some((decode(name), port))
}

impl Url {
    /// Parses a URL that has either of `schemes`. The driver is always given the first.
    pub(crate) fn parse(url: &str, schemes: [&'static str; 2]) -> Result<Url, Error> {
        let scheme = schemes[0];
        let known = url.split_once("://").filter(|(given, _)| schemes.contains(given));
        let (_, rest) = known.ok_or_else(|| malformed(scheme))?;
        // The credentials end at the last @ before the query, since a parameter may hold one too.
        let query = rest.find('/').and_then(|path| Some(path + rest[path..].find('?')?));
        let at = rest[..query.unwrap_or(rest.len())].rfind('@');
        let (credentials, rest) = rest.split_at(at.map_or(0, |at| at + 1));
        // If a password has one of these characters, a driver would take part of it for a host or a
        // database name, and quote it in an error.
        let stray = credentials.strip_suffix('@').is_some_and(|c| c.contains(['@', '/', '?', '#']));
        let fix =
            "in the database's URL, write @ / ? # within a name or password as %40 %2F %3F %23";
        require(!stray, fix)?;

        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, path) = place.split_at(place.find('/').unwrap_or(place.len()));
        Ok(Url {
            scheme,
            credentials: credentials.to_owned(),
            hosts: hosts.split(',').map(host).collect::<Option<_>>().ok_or(malformed(scheme))?,
            path: path.to_owned(),
            parameters: query
                .split('&')
                .filter(|pair| !pair.is_empty())
                .map(|pair| pair.replace('@', "%40"))
                .collect(),
        })
    }

    /// Removes the parameter `name`, and returns its last value. Capitals, `-` and `_` make no
    /// difference, since clients spell one option as `ssl-mode`, `sslMode` and `sslmode`.
    pub(crate) fn take(&mut self, name: &str) -> Option<String> {
        let plain = |key: &str| key.replace(['-', '_'], "").to_ascii_lowercase();
        let mut found = None;
        self.parameters.retain(|pair| {
            let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
            let matches = plain(key) == plain(name);
            if matches {
                found = Some(decode(value));
            }
            !matches
        });
        found
    }

    /// Rebuilds the rest of the URL with `host` as its only host, and has `read` parse it. If that
    /// fails, the error names the parameter at fault where possible.
    pub(crate) fn for_driver<T>(
        &self,
        host: &str,
        read: impl Fn(&str) -> Option<T>,
    ) -> Result<T, Error> {
        let Url { scheme, credentials, path, parameters, .. } = self;
        let with = |query: &str| read(&format!("{scheme}://{credentials}{host}{path}?{query}"));
        with(&parameters.join("&")).ok_or_else(|| {
            let bad = parameters.iter().find(|pair| with(pair).is_none());
            match bad.and_then(|pair| pair.split_once('=')).filter(|_| with("").is_some()) {
                Some((key, _)) => Error::invalid(format!(
                    "the database's URL has an unknown parameter, or a bad value for it: remove \
                     or correct {key:?}"
                )),
                None => malformed(scheme),
            }
        })
    }
}

/// The error for a URL that cannot be parsed. It replaces the drivers' errors, which quote the URL.
pub(crate) fn malformed(scheme: &str) -> Error {
    Error::invalid(format!(
        "the database's URL is malformed: write it like \
         {scheme}://USER:PASSWORD@HOST:PORT/DATABASE?sslmode=verify-full"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SCHEMES: [&str; 2] = ["postgres", "postgresql"];

    #[test]
    fn hosts_and_own_parameters_are_taken_out() {
        let text = "postgresql://me:p%40ss@one:1,[::1]:2,%2Frun/db?SSL-Mode=a%20b&x=@&ssl_mode=c";
        let mut url = Url::parse(text, SCHEMES).unwrap();
        let hosts = [("one".into(), Some(1)), ("::1".into(), Some(2)), ("/run".into(), None)];
        assert_eq!(url.hosts, hosts);
        assert_eq!((url.take("sslmode"), url.take("sslmode")), (Some("c".into()), None));
        let rest = url.for_driver("h", |url| Some(url.to_owned())).unwrap();
        assert_eq!(rest, "postgres://me:p%40ss@h/db?x=%40");
    }

    #[test]
    fn a_bad_url_is_refused_and_not_quoted() {
        for bad in ["postgres://h:secret/db", "postgres://[secret/db", "postgres://a:se/cret@h/db"]
        {
            let error = Url::parse(bad, SCHEMES).err().unwrap().to_string();
            assert!(!error.contains("cret"), "{error}");
        }
    }
}
