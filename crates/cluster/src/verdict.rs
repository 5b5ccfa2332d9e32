//! A transaction's status as JSON. `assent tx --json` prints this object, and a TM gives it over HTTP.

use assent_core::{Cause, Name, Output, State, TxId};
use serde::Serialize;

/// The JSON object that `docs/cli.md` describes. Its fields may only be added to.
#[derive(Debug, Serialize)]
pub struct Verdict {
    by: Option<Name>,
    /// The position, as `[work, row, column]`, of each value that is not UTF-8 and is therefore escaped.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    escaped: Vec<[usize; 3]>,
    id: String,
    kind: Option<&'static str>,
    outcome: &'static str,
    pending: Vec<Name>,
    /// Why the transaction aborted or its outcome is not known. It is empty if there is nothing to say.
    pub reason: String,
    /// The rows that each item of work returned.
    pub results: Vec<Vec<Vec<Option<String>>>>,
}

impl Verdict {
    /// Describes a status.
    pub fn new(
        id: TxId,
        state: State,
        cause: Option<&Cause>,
        pending: &[Name],
        outputs: &[Output],
    ) -> Verdict {
        let mut escaped = Vec::new();
        let mut text = |value: &[u8], place| {
            str::from_utf8(value).map(String::from).unwrap_or_else(|_| {
                escaped.push(place);
                escape(value)
            })
        };
        let mut results = Vec::new();
        for (work, output) in outputs.iter().enumerate() {
            let rows = output.rows.iter().enumerate().map(|(row, values)| {
                let values = values.iter().enumerate();
                values
                    .map(|(column, value)| Some(text(value.as_ref()?, [work, row, column])))
                    .collect()
            });
            results.push(rows.collect());
        }
        Verdict {
            by: cause.map(|cause| cause.by),
            escaped,
            id: id.to_string(),
            kind: cause.map(|cause| cause.kind.as_str()),
            outcome: state.as_str(),
            pending: pending.to_vec(),
            reason: reason(state, cause),
            results,
        }
    }
}

/// Says why a transaction aborted or its outcome is not known, if there is anything to say.
pub fn reason(state: State, cause: Option<&Cause>) -> String {
    match (cause, state) {
        (Some(cause), _) => cause.to_string(),
        (None, State::Expired) => "it is older than the cluster remembers".into(),
        (None, _) => String::new(),
    }
}

/// Writes each backslash and each byte that is not printable ASCII as `\xNN`, so that the bytes can be
/// recovered.
fn escape(value: &[u8]) -> String {
    let escape = |byte: &u8| match byte {
        b' '..=b'~' if *byte != b'\\' => char::from(*byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    };
    value.iter().map(escape).collect()
}
