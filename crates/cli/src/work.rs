//! Parses the WORK arguments of `assent tx`, which have the form `'PARTICIPANT: COMMAND ARG...'`.

use std::str::FromStr;

use assent_core::Name;

/// A marker that is appended to the text before it is split. No argument can contain it, so if it
/// comes back as the last word, the splitter has read to the end.
const END: &str = "\0";

/// One command for one participant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Work {
    pub participant: Name,
    pub command: String,
    pub args: Vec<String>,
}

impl FromStr for Work {
    type Err = String;

    fn from_str(text: &str) -> Result<Work, String> {
        let form = "write 'PARTICIPANT: COMMAND ARG...' in quotes, such as 'a: add alice 10'";
        let (participant, rest) = text.split_once(':').ok_or(format!("there is no ':'; {form}"))?;
        let participant = participant.trim().parse().map_err(|error| format!("{error}; {form}"))?;
        // Like a shell, the splitter treats a word that starts with '#' as a comment, and silently
        // drops the rest of the line. The checks below turn that into an error.
        let words = shell_words::split(&format!("{rest} {END}"));
        let mut words = words
            .map_err(|_| "a quote is not closed: close it, or escape it with '\\'".to_owned())?;
        let commented = words.concat().matches('#').count() != rest.matches('#').count();
        if commented || words.pop().is_none_or(|last| last != END) {
            return Err("put a word that starts with '#', or ends with '\\', in quotes".into());
        }
        let mut words = words.into_iter();
        let command = words.next().ok_or(format!("there is no command; {form}"))?;
        Ok(Work { participant, command, args: words.collect() })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn args(text: &str) -> Vec<String> {
        text.parse::<Work>().unwrap().args
    }

    #[test]
    fn splits_as_a_shell_would() {
        assert_eq!(args("a: put order:42 'two words'"), ["order:42", "two words"]);
        assert_eq!(args(r#" a :put k "say \"hi\"""#), ["k", r#"say "hi""#]);
        assert_eq!(args("a: put k ''"), ["k", ""]);
        assert_eq!(args("a: put k '#1' ."), ["k", "#1", "."]);
    }

    #[test]
    fn names_what_is_wrong() {
        for (text, problem) in [
            ("put k v", "there is no ':'"),
            ("a:", "there is no command"),
            ("put order:42 paid", "not a valid name"),
            ("a: put k 'v", "quote is not closed"),
            ("a: put k #1", "starts with '#'"),
            ("a: put #1\nk v", "starts with '#'"),
            ("a: put k . #1", "starts with '#'"),
            ("a: put k v\\", "ends with '\\'"),
        ] {
            let error = text.parse::<Work>().unwrap_err();
            assert!(error.contains(problem), "{text}: {error}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::with_cases(2000)
        })]

        #[test]
        fn quoted_words_come_back_unchanged(
            words in prop::collection::vec(r#"[a:#'"\\ \t\n$é-]{0,6}"#, 1..5),
        ) {
            let work: Work = format!("a: {}", shell_words::join(&words)).parse().unwrap();
            prop_assert_eq!([vec![work.command], work.args].concat(), words);
        }

        #[test]
        fn no_letter_is_dropped_in_silence(rest in r#"[x:#'"\\ \t\n]{0,12}"#) {
            if let Ok(Work { command, args, .. }) = format!("a:{rest}").parse() {
                let kept = (command + &args.concat()).matches('x').count();
                prop_assert_eq!(kept, rest.matches('x').count());
            }
        }
    }
}
