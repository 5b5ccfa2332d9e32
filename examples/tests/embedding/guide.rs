//! The guide quotes only code that is compiled and run.

use std::path::Path;

fn lines(text: &str) -> String {
    text.lines().map(str::trim).collect::<Vec<_>>().join("\n")
}

#[test]
fn every_rust_block_is_an_excerpt() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let read = |path: &str| std::fs::read_to_string(root.join(path)).expect(path);
    let guide = read("README.md") + &read("docs/embedding.md");
    assert!(guide.contains("```rust\n"));
    for (at, fence) in guide.match_indices("```rust\n") {
        let code = guide[at + fence.len()..].split("```").next().unwrap();
        let marker = guide[..at].lines().next_back().unwrap();
        // `outside.sh` builds this one.
        if marker != "<!-- new crate: src/main.rs -->" {
            let path = marker.strip_prefix("<!-- from ").and_then(|m| m.strip_suffix(" -->"));
            let path = path.unwrap_or_else(|| panic!("this block names no source:\n{code}"));
            assert!(lines(&read(path)).contains(&lines(code)), "{path} does not have:\n{code}");
        }
    }
}
