//! WORK that is accepted loses no letter, and reads the same when it is quoted again.
#![no_main]

#[path = "../../crates/cli/src/work.rs"]
mod work;

use work::Work;

// No argument of a program can hold a NUL.
libfuzzer_sys::fuzz_target!(|text: &str| {
    let Some(work) = text.parse::<Work>().ok().filter(|_| !text.contains('\0')) else { return };
    let words = [vec![work.command.clone()], work.args.clone()].concat();
    let again = format!("{}: {}", work.participant, shell_words::join(&words));
    let letters = |text: &str| text.chars().filter(|c| c.is_alphanumeric()).collect::<String>();
    assert_eq!(letters(&again), letters(text));
    assert_eq!(again.parse(), Ok(work));
});
