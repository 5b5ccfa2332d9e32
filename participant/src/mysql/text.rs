//! Formats results as the server's own client shows them. Prepared statements return numbers and
//! times in binary, and everything else as text.

use mysql_async::consts::{ColumnFlags, ColumnType};
use mysql_async::{Column, Value};

/// The value of a column's `decimals` which means that their number is not fixed.
const FLOATING: u8 = 31;

/// Formats a floating-point number. `scientific` holds its digits, in the form `-1.25e3`.
fn floating(number: f64, scientific: &str, column: &Column) -> String {
    if column.decimals() < FLOATING {
        return format!("{number:.*}", usize::from(column.decimals()));
    }
    let shortest: f64 = scientific.parse().unwrap_or(number);
    // The server uses an exponent where it would otherwise write more than about 15 zeros.
    let plain = shortest == 0.0
        || (1e-15..1e15).contains(&shortest.abs())
        || (shortest.abs() >= 1.0 && shortest.fract() != 0.0);
    if plain { shortest.to_string() } else { format!("{shortest:e}") }
}

/// Formats one value of a column. A null gives `None`.
pub(super) fn text((value, column): (Value, &Column)) -> Option<Vec<u8>> {
    let fraction = |micros: u32| match usize::from(column.decimals()) {
        0 => String::new(),
        // A time whose precision the server could not tell beforehand.
        7.. if micros == 0 => String::new(),
        digits => format!(".{micros:06}")[..=digits.min(6)].to_owned(),
    };
    let filled = |number: String| match column.flags().contains(ColumnFlags::ZEROFILL_FLAG) {
        true => format!("{number:0>0$}", column.column_length().min(255) as usize),
        false => number,
    };
    let text = match value {
        Value::NULL => return None,
        Value::Bytes(bytes) => return Some(bytes),
        Value::Int(number) => filled(number.to_string()),
        Value::UInt(number) => filled(number.to_string()),
        Value::Float(number) => filled(floating(number.into(), &format!("{number:.5e}"), column)),
        Value::Double(number) => filled(floating(number, &format!("{number:e}"), column)),
        Value::Date(year, month, day, ..)
            if column.column_type() == ColumnType::MYSQL_TYPE_DATE =>
        {
            format!("{year:04}-{month:02}-{day:02}")
        }
        Value::Date(year, month, day, hour, minute, second, micros) => {
            let date = format!("{year:04}-{month:02}-{day:02}");
            format!("{date} {hour:02}:{minute:02}:{second:02}{}", fraction(micros))
        }
        Value::Time(negative, days, hours, minutes, seconds, micros) => {
            let sign = if negative { "-" } else { "" };
            let hours = u64::from(days) * 24 + u64::from(hours);
            format!("{sign}{hours:02}:{minutes:02}:{seconds:02}{}", fraction(micros))
        }
    };
    Some(text.into_bytes())
}
