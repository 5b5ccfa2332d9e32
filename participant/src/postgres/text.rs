//! Passes arguments and results of any type as text.
//!
//! The driver always asks for results in binary, so there are three ways to get their text:
//!
//! - Values of the commonest types are formatted here.
//! - Values of other built-in types are sent back to the server, which formats them.
//! - Any other type may have no binary form, or none that the server can read back. A statement
//!   that returns one is run with EXECUTE, which answers in text.

use std::error::Error as StdError;
use std::fmt::Write;
use std::pin::pin;

use bytes::BytesMut;
use futures_util::TryStreamExt;
use tokio_postgres::types::{Format, FromSql, IsNull, Kind, ToSql, Type, to_sql_checked};
use tokio_postgres::{Client, Row, RowStream, SimpleQueryMessage, Statement};

use super::error::explain;
use crate::sql::{Budget, Step};
use crate::{Error, Output};

type BoxError = Box<dyn StdError + Sync + Send>;

/// The most values that the server is asked to format in one query.
const CHUNK: usize = 500;

/// The types whose binary form is their text.
const VERBATIM: [Type; 6] =
    [Type::TEXT, Type::VARCHAR, Type::BPCHAR, Type::NAME, Type::BYTEA, Type::VOID];

/// A value of any type, as it is on the wire.
#[derive(Debug)]
pub(super) enum Value<'a> {
    /// A client's argument, which the server parses. A `bytea` is taken as it is.
    Text(&'a [u8]),
    /// A result that is sent back to the server to be formatted.
    Binary(&'a [u8]),
}

impl ToSql for Value<'_> {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, BoxError> {
        let (Value::Text(bytes) | Value::Binary(bytes)) = self;
        out.extend_from_slice(bytes);
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, kind: &Type) -> Format {
        match self {
            Value::Text(_) if !is_bytes(kind) => Format::Text,
            _ => Format::Binary,
        }
    }

    to_sql_checked!();
}

/// Whether the type is `bytea`, or a domain over it.
fn is_bytes(kind: &Type) -> bool {
    match kind.kind() {
        Kind::Domain(base) => is_bytes(base),
        _ => *kind == Type::BYTEA,
    }
}

/// Whether the server can both send values of this type in binary and read them back.
pub(super) fn round_trips(kind: &Type) -> bool {
    // The server does not read these back, or not when they are empty.
    let one_way = kind.name().starts_with("pg_")
        || ["aclitem", "gtsvector", "tsquery", "int2vector", "oidvector"].contains(&kind.name());
    match kind.kind() {
        _ if one_way => false,
        Kind::Array(member) => round_trips(member),
        Kind::Enum(_) => true,
        Kind::Pseudo => *kind == Type::VOID,
        _ => Type::from_oid(kind.oid()).is_some(),
    }
}

/// Whether [`plain`] can format values of this type.
pub(super) fn is_plain(kind: &Type) -> bool {
    let others = [Type::BOOL, Type::INT2, Type::INT4, Type::INT8];
    VERBATIM.contains(kind) || others.contains(kind)
}

/// A result, in the binary form that the driver always asks for.
struct Raw<'a>(&'a [u8]);

impl<'a> FromSql<'a> for Raw<'a> {
    fn from_sql(_: &Type, raw: &'a [u8]) -> Result<Self, BoxError> {
        Ok(Raw(raw))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

fn raw(row: &Row, column: usize) -> Result<Option<&[u8]>, Error> {
    Ok(row.try_get::<_, Option<Raw>>(column).map_err(explain)?.map(|raw| raw.0))
}

/// Reads a step's rows. The inner error means that they are too large, or that their number differs
/// from `expect_rows`. The outer error is the driver's.
pub(super) async fn collect(
    step: &Step<'_>,
    stream: RowStream,
    budget: &Budget,
) -> Result<Result<Vec<Row>, Error>, tokio_postgres::Error> {
    let mut stream = pin!(stream);
    let mut rows = Vec::new();
    while let Some(row) = stream.try_next().await? {
        let values = (0..row.len()).try_for_each(|column| budget.spend(raw(&row, column)?));
        if let Err(error) = values.and_then(|()| budget.spend(None)) {
            return Ok(Err(error));
        }
        rows.push(row);
    }
    Ok(step.check_rows(stream.rows_affected().unwrap_or(0).max(rows.len() as u64)).map(|()| rows))
}

/// Formats a binary value of one of the commonest types. It returns `None` for any other type.
fn plain(kind: &Type, raw: &[u8]) -> Option<Vec<u8>> {
    let number = match *kind {
        _ if VERBATIM.contains(kind) => return Some(raw.to_vec()),
        Type::BOOL => return Some(if raw == [0] { b"f" } else { b"t" }.to_vec()),
        Type::INT2 => i16::from_sql(kind, raw).ok()?.into(),
        Type::INT4 => i32::from_sql(kind, raw).ok()?.into(),
        Type::INT8 => i64::from_sql(kind, raw).ok()?,
        _ => return None,
    };
    Some(number.to_string().into_bytes())
}

/// Formats rows as `psql` would show them, except that a `bytea` stays as raw bytes.
pub(super) async fn render(client: &Client, rows: &[Row]) -> Result<Output, Error> {
    let mut texts: Vec<_> = rows.iter().map(|row| vec![None; row.len()]).collect();
    let mut others = Vec::new();
    for (row, texts) in rows.iter().zip(&mut texts) {
        for (at, (column, text)) in row.columns().iter().zip(texts).enumerate() {
            let Some(raw) = raw(row, at)? else { continue };
            *text = plain(column.type_(), raw);
            if text.is_none() {
                others.push((text, Value::Binary(raw), column.type_()));
            }
        }
    }
    for chunk in others.chunks_mut(CHUNK) {
        let list: Vec<String> =
            (1..=chunk.len()).map(|n| format!("pg_catalog.concat(${n})")).collect();
        let values = chunk.iter().map(|(_, value, kind)| (value as _, (*kind).clone()));
        let sql = format!("SELECT {}", list.join(","));
        let values = values.collect::<Vec<_>>();
        let row = Box::pin(client.query_typed_one(&sql, &values)).await.map_err(explain)?;
        for (at, (text, ..)) in chunk.iter_mut().enumerate() {
            **text = raw(&row, at)?.map(<[u8]>::to_vec);
        }
    }
    Ok(Output::from_rows(texts))
}

/// Quotes an argument for EXECUTE. Everything but ASCII letters and digits is escaped, so it stays
/// one value whatever it holds and whatever the session's settings are.
fn literal(argument: &[u8], kind: &Type) -> Result<String, Error> {
    let mut literal = String::from("E'");
    if is_bytes(kind) {
        literal += r"\\x";
        argument.iter().for_each(|byte| _ = write!(literal, "{byte:02x}"));
    } else {
        let text = str::from_utf8(argument).map_err(|_| {
            Error::invalid("an argument is not UTF-8: only a bytea argument may hold other bytes")
        })?;
        for character in text.chars() {
            match character.is_ascii_alphanumeric() {
                true => literal.push(character),
                false => _ = write!(literal, r"\U{:08x}", u32::from(character)),
            }
        }
    }
    Ok(literal + "'")
}

/// Decodes the text form of a `bytea`, under either setting of `bytea_output`.
fn bytes_in(text: &str) -> Option<Vec<u8>> {
    if let Some(hex) = text.strip_prefix(r"\x") {
        let byte = |at| u8::from_str_radix(hex.get(at..at + 2)?, 16).ok();
        return (0..hex.len()).step_by(2).map(byte).collect();
    }
    let mut bytes = Vec::new();
    let mut rest = text;
    while let Some((plain, escaped)) = rest.split_once('\\') {
        bytes.extend(plain.bytes());
        let (byte, length) = match escaped.starts_with('\\') {
            true => (b'\\', 1),
            false => (u8::from_str_radix(escaped.get(..3)?, 8).ok()?, 3),
        };
        bytes.push(byte);
        rest = &escaped[length..];
    }
    Some([&bytes, rest.as_bytes()].concat())
}

/// Runs `statement`, which has just been prepared for `step`, with EXECUTE.
pub(super) async fn execute(
    client: &Client,
    step: &Step<'_>,
    statement: &Statement,
    budget: &Budget,
) -> Result<Output, Error> {
    // The driver does not reveal the name that it gave the statement, so the server is asked.
    let name = "SELECT pg_catalog.quote_ident(name) FROM pg_catalog.pg_prepared_statements \
                WHERE statement = $1 ORDER BY prepare_time DESC LIMIT 1";
    let name = client.query_typed_one(name, &[(&step.sql, Type::TEXT)]).await;
    let name: String = name.and_then(|row| row.try_get(0)).map_err(explain)?;
    let args = step.args.iter().zip(statement.params()).map(|(arg, kind)| literal(arg, kind));
    let args = args.collect::<Result<Vec<_>, _>>()?.join(", ");
    let sql =
        if args.is_empty() { format!("EXECUTE {name}") } else { format!("EXECUTE {name}({args})") };

    let mut stream = pin!(client.simple_query_raw(&sql).await.map_err(explain)?);
    let mut rows = Vec::new();
    while let Some(message) = stream.try_next().await.map_err(explain)? {
        let SimpleQueryMessage::Row(row) = message else { continue };
        budget.spend(None)?;
        let mut values = Vec::with_capacity(row.len());
        for (at, column) in statement.columns().iter().enumerate() {
            let value = row.try_get(at).map_err(explain)?.map(|text| {
                let bytes = is_bytes(column.type_()).then(|| bytes_in(text)).flatten();
                bytes.unwrap_or_else(|| text.into())
            });
            budget.spend(value.as_deref())?;
            values.push(value);
        }
        rows.push(values);
    }
    step.check_rows(rows.len() as u64)?;
    Ok(Output::from_rows(rows))
}
