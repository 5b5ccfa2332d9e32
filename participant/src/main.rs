//! The program `assent-participant`, which runs one participant of a cluster.

#[global_allocator]
static ALLOCATOR: assent_program::Allocator = assent_program::Allocator;

fn main() -> std::process::ExitCode {
    let about = "Runs a participant of an Assent cluster";
    assent_program::main("assent-participant", about, assent_participant::program::run)
}
