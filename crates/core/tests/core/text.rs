//! Ids and names as text.

use assent_core::{Name, Protocol, Stamp, TxId};
use proptest::prelude::*;

fn id() -> impl Strategy<Value = TxId> {
    let time = prop_oneof![0..=Stamp::MAX_TIME, Just(0), Just(Stamp::MAX_TIME)];
    let protocol = prop_oneof![Just(Protocol::TwoPhase), Just(Protocol::ThreePhase)];
    (time, any::<u32>(), any::<u32>(), protocol).prop_map(|(time, node, incarnation, protocol)| {
        TxId::new(Stamp { time, node, incarnation }, protocol)
    })
}

/// Random text is almost never close to an id, so most of this is an id with a piece replaced.
fn near_id() -> impl Strategy<Value = String> {
    let edited = (id(), 0..=36usize, 0..3usize, "[-+ 0-9a-gA-G\0é]{0,2}");
    let edited = edited.prop_map(|(id, at, cut, piece)| {
        let mut text = id.to_string();
        text.replace_range(at..(at + cut).min(36), &piece);
        text
    });
    prop_oneof![3 => edited, 1 => "(?s).{0,100}"]
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn an_id_reads_back(id in id()) {
        prop_assert_eq!(id.to_string().len(), 36);
        prop_assert_eq!(id.to_string().parse::<TxId>()?, id);
    }

    #[test]
    fn text_is_its_own_id_or_a_printable_error(text in near_id()) {
        match text.parse::<TxId>() {
            Ok(id) => prop_assert_eq!(id.to_string(), text.to_ascii_lowercase()),
            Err(error) => prop_assert!(!error.to_string().contains(char::is_control)),
        }
    }

    #[test]
    fn a_name_reads_back(text in "[a-zA-Z0-9][a-zA-Z0-9._-]{0,31}") {
        let name: Name = text.parse()?;
        prop_assert_eq!(name.to_string(), text);
        prop_assert_eq!(postcard::from_bytes::<Name>(&postcard::to_stdvec(&name)?)?, name);
    }

    #[test]
    fn a_bad_name_is_a_printable_error_and_is_not_decoded(text in prop_oneof![
        Just(String::new()),
        "[._-][a-z]{0,5}",
        "[a-z]{33,80}",
        "(?s).{0,20}[^a-zA-Z0-9._-].{0,20}",
    ]) {
        let error = text.parse::<Name>().expect_err("it is no name");
        prop_assert!(!error.to_string().contains(char::is_control));
        prop_assert!(postcard::from_bytes::<Name>(&postcard::to_stdvec(&text)?).is_err());
    }
}

/// Stored ids hold this number. The values are FNV-1a's published test vectors.
#[test]
fn a_names_number_never_changes() {
    let number = |text: &str| text.parse::<Name>().unwrap().number();
    assert_eq!([number("a"), number("foobar")], [0xe40c_292c, 0xbf9c_f968]);
}
