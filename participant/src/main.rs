//! `assent-participant`

fn main() -> std::process::ExitCode {
    let about = "Runs a participant of an Assent cluster";
    assent_runtime::process::main("assent-participant", about, assent_participant::program::run)
}
