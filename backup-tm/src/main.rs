//! The `assent-backup-tm` program, which does the same as `assent backup-tm`.

#[global_allocator]
static ALLOCATOR: assent_program::Allocator = assent_program::Allocator;

fn main() -> std::process::ExitCode {
    let about = "Runs a backup TM of an Assent cluster";
    assent_program::main("assent-backup-tm", about, assent_backup_tm::run)
}
