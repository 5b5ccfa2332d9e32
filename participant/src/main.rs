//! `assent-participant`

#[global_allocator]
static ALLOCATOR: assent_runtime::process::Allocator = assent_runtime::process::Allocator;

fn main() -> std::process::ExitCode {
    let about = "Runs a participant of an Assent cluster";
    assent_runtime::process::main("assent-participant", about, assent_participant::program::run)
}
