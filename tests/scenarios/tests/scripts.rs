//! One test for each file in `scripts/`. `UPDATE_GOLDENFILES=1` rewrites their output.

use std::path::Path;

use assent_scenarios::Script;

test_each_file::test_each_path! { in "tests/scenarios/scripts" => run }

fn run(path: &Path) {
    if let Err(error) = goldenscript::run(&mut Script::default(), path) {
        panic!("{}: {error}", path.display());
    }
}
