//! The commands that state a script's point.

use assent_core::{Node, Tables};

use super::{Checked, Script};

fn same(what: &str, found: &str, wanted: &str) -> Checked {
    if found != wanted {
        return Err(format!("{what} is {found}, not {wanted}").into());
    }
    Ok(())
}

impl Script {
    pub(super) fn expect(&mut self, tx: &str, states: &[(String, String)]) -> Checked {
        for (who, wanted) in states {
            let found = match who.as_str() {
                "client" => self.heard.get(tx).copied().ok_or("no client has asked about it")?,
                host => {
                    let (at, id) = (self.host(host)?, self.tx(tx)?);
                    self.cluster.store(at).word(id)
                }
            };
            same(&format!("{tx} at {who}"), found, wanted)?;
        }
        Ok(())
    }

    fn node(&self, host: &str) -> Checked<&Node> {
        Ok(self.cluster.hosts[self.host(host)?].node().ok_or("it is down")?)
    }

    /// Compares what `read` finds at each host with what the script wants there.
    pub(super) fn each(
        &self,
        wanted: &[(String, String)],
        read: impl Fn(&Node) -> String,
    ) -> Checked {
        wanted.iter().try_for_each(|(host, wanted)| same(host, &read(self.node(host)?), wanted))
    }

    pub(super) fn explains(&self, host: &str, tx: &str, text: &str) -> Checked {
        let row = self.node(host)?.look_up(self.tx(tx)?).unsettled.ok_or("it is not listed")?;
        if !row.error.as_ref().is_some_and(|error| error.contains(text)) {
            return Err(format!("{host} says of {tx}: {:?}", row.error).into());
        }
        Ok(())
    }

    pub(super) fn awaits(&self, host: &str, tx: &str, awaited: &str) -> Checked {
        let row = self.node(host)?.look_up(self.tx(tx)?).unsettled.ok_or("it is not listed")?;
        let found: Vec<String> = row.awaiting.iter().map(ToString::to_string).collect();
        same(&format!("whom {host} awaits for {tx}"), &found.join(" "), awaited)
    }

    pub(super) fn listed(&self, host: &str, states: &[(String, String)]) -> Checked {
        let unsettled = self.node(host)?.unsettled(None, usize::MAX);
        for (tx, wanted) in states {
            let id = self.tx(tx)?;
            let found = unsettled
                .iter()
                .find(|item| item.id == id)
                .map_or("no", |item| item.state.as_str());
            same(&format!("{tx} in the list of {host}"), found, wanted)?;
        }
        Ok(())
    }

    pub(super) fn saw(&self, text: &str, times: Option<usize>) -> Checked {
        let count = self.trace.iter().filter(|line| line.contains(text)).count();
        if times.map_or(count == 0, |times| count != times) {
            return Err(format!("saw {text:?} {count} times").into());
        }
        Ok(())
    }

    /// Demands that the `relevant` part of every running node's tables is empty.
    pub(super) fn tables(&self, relevant: impl Fn(Tables) -> Tables) -> Checked {
        for (name, host) in self.names.hosts.iter().zip(&self.cluster.hosts) {
            let tables = host.node().map(|node| relevant(node.tables())).unwrap_or_default();
            if tables != Tables::default() {
                return Err(format!("{name} still has {tables:?}").into());
            }
        }
        Ok(())
    }
}
