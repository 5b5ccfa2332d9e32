//! The generated code is checked in, so that nobody who builds Assent compiles a code generator.
//! This test keeps it true to the `.proto` files.

use std::fs;
use std::path::Path;

use prost::Message;

#[test]
fn the_generated_code_is_up_to_date() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let fresh = tempfile::tempdir().unwrap();
    let files = ["transactions", "link", "admin"].map(|name| format!("assent/v1/{name}.proto"));
    let descriptors = protox::compile(files, [root]).unwrap();
    fs::write(fresh.path().join("descriptors.bin"), descriptors.encode_to_vec()).unwrap();
    tonic_prost_build::configure().out_dir(fresh.path()).compile_fds(descriptors).unwrap();

    for name in ["assent.v1.rs", "descriptors.bin"] {
        let (new, kept) = (fresh.path().join(name), root.join("src/generated").join(name));
        if std::env::var_os("UPDATE_GOLDENFILES").is_some() {
            fs::copy(&new, &kept).unwrap();
        }
        assert!(
            fs::read(new).unwrap() == fs::read(kept).unwrap(),
            "{name} is out of date: run `UPDATE_GOLDENFILES=1 cargo test -p assent-proto`"
        );
    }
}
