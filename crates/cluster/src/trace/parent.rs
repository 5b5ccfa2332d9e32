//! The W3C `traceparent`, which names the span of a caller.

use std::fmt;

/// A span that Assent's own spans go below.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parent {
    pub(super) trace: u128,
    pub(super) span: u64,
    pub(super) flags: u8,
}

/// The flag which says that the caller records this trace.
pub(super) const SAMPLED: u8 = 1;

/// The name of the HTTP header, and of the gRPC metadata.
pub const TRACEPARENT: &str = "traceparent";

impl Parent {
    /// Reads a header's value. Returns `None` if it is malformed, which the standard says to treat as no header.
    pub fn parse(text: &str) -> Option<Parent> {
        let mut fields = text.trim_matches([' ', '\t']).split('-');
        let mut next = |digits: usize| {
            let is_hex =
                |field: &&str| field.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'));
            let field = fields.next().filter(|field| field.len() == digits).filter(is_hex)?;
            u128::from_str_radix(field, 16).ok()
        };
        let (version, trace, span, flags) = (next(2)?, next(32)?, next(16)?, next(2)?);
        // A later version may have more fields.
        let is_known = version != 0xff && (version != 0 || fields.next().is_none());
        let parent = Parent { trace, span: span as u64, flags: flags as u8 };
        (is_known && trace != 0 && span != 0).then_some(parent)
    }
}

impl fmt::Display for Parent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "00-{:032x}-{:016x}-{:02x}", self.trace, self.span, self.flags)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_the_standard_allows_is_read() {
        let good = "00-0af7651916cd43dd8448eb211c80319c-00f067aa0ba902b7-01";
        let later = good.replacen("00", "01", 1) + "-more";
        for text in [good, &format!(" {good}\t"), &later] {
            assert_eq!(Parent::parse(text).unwrap().to_string(), good);
        }
        for bad in [
            String::new(),
            good.to_uppercase(),
            good.replacen("00", "ff", 1),
            good.replace("0af7651916cd43dd8448eb211c80319c", &"0".repeat(32)),
            good.replace("00f067aa0ba902b7", &"0".repeat(16)),
            good.replace("-01", "-+1"),
            good.replace("-01", "-é"),
            format!("{good}-more"),
            format!("{good},{good}"),
            good[..good.len() - 1].into(),
        ] {
            assert_eq!(Parent::parse(&bad), None, "{bad}");
        }
    }
}
