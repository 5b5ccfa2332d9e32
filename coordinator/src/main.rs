//! `assent-coordinator`

#[global_allocator]
static ALLOCATOR: assent_runtime::process::Allocator = assent_runtime::process::Allocator;

fn main() -> std::process::ExitCode {
    let about = "Runs a coordinator of an Assent cluster";
    assent_runtime::process::main("assent-coordinator", about, assent_coordinator::run)
}
