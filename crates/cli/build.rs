//! Tells the program its optimisation level, so that `assent bench` can warn about a slow build.

fn main() {
    let level = std::env::var("OPT_LEVEL").expect("cargo sets OPT_LEVEL for build scripts");
    println!("cargo::rustc-env=ASSENT_OPT_LEVEL={level}");
    println!("cargo::rerun-if-changed=build.rs");
}
