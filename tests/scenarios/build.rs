//! Each script is a test, so a new script needs a new build.

fn main() {
    println!("cargo::rerun-if-changed=scripts");
}
