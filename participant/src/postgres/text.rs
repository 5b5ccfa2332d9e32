//! Arguments and results as text, of whatever type they are.

use std::error::Error as StdError;
use std::pin::pin;

use bytes::BytesMut;
use futures_util::TryStreamExt;
use tokio_postgres::types::{Format, FromSql, IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{Client, Row, RowStream};

use super::session::explain;
use crate::sql::{Budget, Step};
use crate::{Error, Output};

type Failure = Box<dyn StdError + Sync + Send>;

/// How many values the server is asked to write out at once.
const CHUNK: usize = 500;

/// A value of any type, as it is on the wire.
#[derive(Debug)]
pub(super) enum Value<'a> {
    /// A client's argument, which the server parses. A `bytea` is taken as it is.
    Text(&'a [u8]),
    Binary(&'a [u8]),
}

impl ToSql for Value<'_> {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Failure> {
        let (Value::Text(bytes) | Value::Binary(bytes)) = self;
        out.extend_from_slice(bytes);
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, kind: &Type) -> Format {
        match self {
            Value::Text(_) if *kind != Type::BYTEA => Format::Text,
            _ => Format::Binary,
        }
    }

    to_sql_checked!();
}

/// A result, in the binary form that the driver always asks for.
struct Raw<'a>(&'a [u8]);

impl<'a> FromSql<'a> for Raw<'a> {
    fn from_sql(_: &Type, raw: &'a [u8]) -> Result<Self, Failure> {
        Ok(Raw(raw))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

fn raw(row: &Row, column: usize) -> Result<Option<&[u8]>, Error> {
    Ok(row.try_get::<_, Option<Raw>>(column).map_err(explain)?.map(|raw| raw.0))
}

/// Reads a step's rows, and checks their number.
pub(super) async fn collect(
    step: &Step<'_>,
    stream: RowStream,
    budget: &mut Budget,
) -> Result<Vec<Row>, Error> {
    let (mut stream, mut rows) = (pin!(stream), Vec::new());
    while let Some(row) = stream.try_next().await.map_err(explain)? {
        budget.spend(None)?;
        for column in 0..row.len() {
            budget.spend(raw(&row, column)?)?;
        }
        rows.push(row);
    }
    step.check_rows(stream.rows_affected().unwrap_or(0).max(rows.len() as u64))?;
    Ok(rows)
}

/// The text of the commonest types, which needs no help from the server.
fn plain(kind: &Type, raw: &[u8]) -> Option<Vec<u8>> {
    let number = match *kind {
        Type::TEXT | Type::VARCHAR | Type::BPCHAR | Type::NAME | Type::BYTEA | Type::VOID => {
            return Some(raw.to_vec());
        }
        Type::INT2 => i16::from_sql(kind, raw).ok()?.into(),
        Type::INT4 => i32::from_sql(kind, raw).ok()?.into(),
        Type::INT8 => i64::from_sql(kind, raw).ok()?,
        _ => return None,
    };
    Some(number.to_string().into_bytes())
}

/// Rows as psql would show them, except that a `bytea` stays as it is.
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
        let list: Vec<String> = (1..=chunk.len()).map(|n| format!("concat(${n})")).collect();
        let values = chunk.iter().map(|(_, value, kind)| (value as _, (*kind).clone()));
        let (sql, values) = (format!("SELECT {}", list.join(",")), values.collect::<Vec<_>>());
        let row = Box::pin(client.query_typed_one(&sql, &values)).await.map_err(explain)?;
        for (at, (text, ..)) in chunk.iter_mut().enumerate() {
            **text = raw(&row, at)?.map(<[u8]>::to_vec);
        }
    }
    Ok(Output::from_rows(texts))
}
