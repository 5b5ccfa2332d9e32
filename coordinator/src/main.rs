//! The `assent-coordinator` program, which does the same as `assent coordinator`.

#[global_allocator]
static ALLOCATOR: assent_program::Allocator = assent_program::Allocator;

fn main() -> std::process::ExitCode {
    let about = "Runs a coordinator of an Assent cluster";
    assent_program::main("assent-coordinator", about, assent_coordinator::run)
}
