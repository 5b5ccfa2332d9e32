//! Looks into an encoded protobuf message without decoding it.
//!
//! An item of a repeated field can take two bytes on the wire and seventy in memory, so a message's length
//! alone does not bound what decoding it costs.

use std::sync::LazyLock;

use prost::Message;
use prost::encoding::{WireType, decode_key, decode_varint};
use prost_types::field_descriptor_proto::Label;
use prost_types::{DescriptorProto, FileDescriptorSet};

/// A field's value.
pub(super) enum Value<'a> {
    Number(u64),
    /// The bytes of a text or of a nested message, and how many more it has beyond the end of the input.
    Bytes(&'a [u8], usize),
}

/// Yields the number and value of each field in `rest`, up to the first that is malformed or cut short.
pub(super) fn fields(mut rest: &[u8]) -> impl Iterator<Item = (u32, Value<'_>)> {
    std::iter::from_fn(move || {
        let (number, kind) = decode_key(&mut rest).ok()?;
        let length = match kind {
            WireType::Varint => {
                return Some((number, Value::Number(decode_varint(&mut rest).ok()?)));
            }
            WireType::LengthDelimited => usize::try_from(decode_varint(&mut rest).ok()?).ok()?,
            WireType::SixtyFourBit => 8,
            WireType::ThirtyTwoBit => 4,
            // The decoder skips a group and reads on, so the fields after one must be counted too.
            WireType::StartGroup | WireType::EndGroup => 0,
        };
        let (bytes, after) = rest.split_at(length.min(rest.len()));
        rest = after;
        Some((number, Value::Bytes(bytes, length - bytes.len())))
    })
}

/// One field of a message of the contract.
struct Field {
    number: u32,
    is_repeated: bool,
    /// The type of a nested message, as an index into [`SCHEMA`].
    nested: Option<usize>,
}

/// The full name and the fields of each message of the contract. None contains itself.
static SCHEMA: LazyLock<Vec<(String, Vec<Field>)>> = LazyLock::new(|| {
    let files = FileDescriptorSet::decode(assent_proto::DESCRIPTORS).unwrap_or_default().file;
    let mut messages: Vec<(String, &DescriptorProto)> = Vec::new();
    for file in &files {
        messages.extend(
            file.message_type.iter().map(|m| (format!(".{}.{}", file.package(), m.name()), m)),
        );
    }
    // A message may be declared inside another.
    let mut at = 0;
    while let Some((outer, message)) = messages.get(at).cloned() {
        messages.extend(message.nested_type.iter().map(|m| (format!("{outer}.{}", m.name()), m)));
        at += 1;
    }
    let fields = |message: &DescriptorProto| {
        let fields = message.field.iter().map(|field| Field {
            number: field.number() as u32,
            is_repeated: field.label() == Label::Repeated,
            nested: messages.iter().position(|(name, _)| name == field.type_name()),
        });
        fields.collect()
    };
    messages.iter().map(|(name, message)| (name.clone(), fields(message))).collect()
});

/// The field of an Envelope that holds more Envelopes, each preceded by its length.
const BATCH: u32 = 24;

/// Counts the items of all repeated fields in a message of the named type, at any depth.
pub(super) fn count(type_name: &str, message: &[u8]) -> usize {
    let Some(at) = SCHEMA.iter().position(|(name, _)| name.ends_with(type_name)) else { return 0 };
    let mut items = count_in(at, message);
    for field in fields(message).filter(|_| type_name == super::ENVELOPE) {
        let (BATCH, Value::Bytes(mut batch, _)) = field else { continue };
        while let Some((envelope, rest)) = prost::decode_length_delimiter(&mut batch)
            .ok()
            .and_then(|length| batch.split_at_checked(length))
        {
            items += 1 + count_in(at, envelope);
            batch = rest;
        }
    }
    items
}

fn count_in(at: usize, message: &[u8]) -> usize {
    let items = |(number, value): (u32, Value<'_>)| {
        let field = SCHEMA[at].1.iter().find(|field| field.number == number)?;
        let within = match (field.nested, value) {
            (Some(nested), Value::Bytes(bytes, _)) => count_in(nested, bytes),
            _ => 0,
        };
        Some(usize::from(field.is_repeated) + within)
    };
    fields(message).filter_map(items).sum()
}

#[cfg(test)]
mod tests {
    use assent_proto::v1::{self, envelope};

    use super::*;
    use crate::intake::{COMMIT, ENVELOPE};

    #[test]
    fn items_are_counted_at_any_depth_in_a_batch_and_after_a_group() {
        let command = Some(v1::Command { name: "put".into(), args: vec![vec![]; 5] });
        let work = vec![v1::Work { participant: "a".into(), command }; 3];
        let commit = v1::CommitRequest { work, ..Default::default() };
        assert_eq!(count(COMMIT, &commit.encode_to_vec()), 18);
        let empty_group = [0x7b, 0x7c];
        assert_eq!(count(COMMIT, &[&empty_group[..], &commit.encode_to_vec()].concat()), 18);

        let relay = v1::Request {
            token: 1,
            kind: Some(v1::request::Kind::Commit(commit)),
            can_wait: false,
        };
        let one = v1::Envelope { kind: Some(envelope::Kind::Relay(relay)) };
        let batch = one.encode_length_delimited_to_vec().repeat(2);
        let batch = v1::Envelope { kind: Some(envelope::Kind::Batch(batch)) };
        assert_eq!(count(ENVELOPE, &batch.encode_to_vec()), 38);
    }

    #[test]
    fn the_items_of_a_message_that_is_declared_inside_another_count_too() {
        let yes = v1::vote::Yes { outputs: vec![v1::Output::default(); 7], ..Default::default() };
        let vote = v1::Vote { answer: Some(v1::vote::Answer::Yes(yes)), ..Default::default() };
        let vote = v1::Envelope { kind: Some(envelope::Kind::Vote(vote)) };
        assert_eq!(count(ENVELOPE, &vote.encode_to_vec()), 7);
    }

    #[test]
    fn no_message_of_the_contract_contains_itself() {
        fn depth(at: usize, above: usize) -> usize {
            assert!(above < 16, "{} is nested without end", SCHEMA[at].0);
            let nested = SCHEMA[at].1.iter().filter_map(|field| field.nested);
            1 + nested.map(|at| depth(at, above + 1)).max().unwrap_or(0)
        }
        assert!((0..SCHEMA.len()).map(|at| depth(at, 0)).max() > Some(3));
    }
}
