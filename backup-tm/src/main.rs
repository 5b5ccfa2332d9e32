//! `assent-backup-tm`

#[global_allocator]
static ALLOCATOR: assent_runtime::process::Allocator = assent_runtime::process::Allocator;

fn main() -> std::process::ExitCode {
    let about = "Runs a backup TM of an Assent cluster";
    assent_runtime::process::main("assent-backup-tm", about, assent_backup_tm::run)
}
