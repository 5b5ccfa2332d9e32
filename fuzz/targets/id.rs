//! An id or a name that is accepted prints as it was written.
#![no_main]

use assent_core::{Name, TxId};

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(id) = text.parse::<TxId>() {
        assert_eq!(id.to_string(), text.to_ascii_lowercase());
    }
    if let Ok(name) = text.parse::<Name>() {
        assert_eq!(name.as_str(), text);
    }
});
