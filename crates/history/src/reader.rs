//! Reads a file's events. It handles encodings, line endings, overlong lines and a torn last line.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::{Error, Event};

const MAX_LINE_BYTES: usize = 1 << 20;

/// Passes each event of `file` to `visit`, in order.
///
/// If the last line is torn (cut short by a crash), this skips it and returns its line number.
///
/// # Errors
///
/// Fails if the file cannot be read, or if any other line is not a valid event.
pub fn read(file: &Path, mut visit: impl FnMut(Event<'_>)) -> Result<Option<u64>, Error> {
    let unreadable = |cause| Error::Read { file: file.to_owned(), cause };
    let mut lines = File::open(file).and_then(decoded).map(Lines::new).map_err(unreadable)?;
    let mut line = 0;
    loop {
        line += 1;
        let bad = |problem: &str| Error::Line {
            file: file.to_owned(),
            line,
            problem: problem.to_owned(),
        };
        let end = lines.advance().map_err(unreadable)?;
        if end == End::TooLong {
            return Err(bad("the line is longer than 1 MiB; write one JSON object on each line"));
        }
        let event = match std::str::from_utf8(&lines.line).map(trimmed) {
            Ok("") => Ok(None),
            Ok(text) => Event::parse(text, line).map(Some),
            Err(_) => {
                Err("the line is not UTF-8; save the file as UTF-8 or UTF-16, uncompressed"
                    .to_owned())
            }
        };
        match event {
            Ok(Some(event)) => visit(event),
            Ok(None) => {}
            Err(_) if end == End::File && is_torn(&lines.line) => return Ok(Some(line)),
            Err(problem) => return Err(bad(&problem)),
        }
        if end == End::File {
            return Ok(None);
        }
    }
}

/// Trims white space and byte-order marks. Files that were concatenated have a mark at the start of
/// each part.
fn trimmed(line: &str) -> &str {
    line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}')
}

/// True if `line` is an incomplete JSON object, such as an interrupted write leaves behind.
fn is_torn(line: &[u8]) -> bool {
    // After a power cut, a file system may leave zeros in place of the last write.
    let line = &line[..line.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)];
    // The write may also have stopped in the middle of a character.
    let whole_chars = match std::str::from_utf8(line) {
        Err(error) if error.error_len().is_none() => &line[..error.valid_up_to()],
        _ => line,
    };
    std::str::from_utf8(whole_chars).map(trimmed).is_ok_and(|text| {
        (text.is_empty() || text.starts_with('{'))
            && serde_json::from_str::<serde_json::Value>(text).is_err_and(|error| error.is_eof())
    })
}

/// Returns a reader that converts the file to UTF-8. It never seeks, so the file may be a pipe.
fn decoded(mut file: File) -> io::Result<impl BufRead> {
    let mut head = Vec::new();
    file.by_ref().take(2).read_to_end(&mut head)?;
    // A history starts with an ASCII character. If one of the first two bytes is zero, the file is
    // therefore UTF-16 without a byte-order mark.
    let unmarked = match head[..] {
        [1..=127, 0] => Some(encoding_rs::UTF_16LE),
        [0, 1..=127] => Some(encoding_rs::UTF_16BE),
        _ => None,
    };
    let text = DecodeReaderBytesBuilder::new()
        .encoding(unmarked)
        .utf8_passthru(true)
        .strip_bom(true)
        .build(io::Cursor::new(head).chain(file));
    Ok(BufReader::with_capacity(1 << 16, text))
}

/// What ended the line that was just read.
#[derive(PartialEq)]
enum End {
    Line,
    File,
    TooLong,
}

/// Splits its input into lines at LF, CRLF or CR.
struct Lines<R> {
    input: R,
    line: Vec<u8>,
    /// True if the last line ended in CR, so that an LF which follows belongs to the same ending.
    after_cr: bool,
}

impl<R: BufRead> Lines<R> {
    fn new(input: R) -> Self {
        Self { input, line: Vec::new(), after_cr: false }
    }

    /// Reads the next line into `self.line`.
    fn advance(&mut self) -> io::Result<End> {
        self.line.clear();
        if std::mem::take(&mut self.after_cr) && self.input.fill_buf()?.first() == Some(&b'\n') {
            self.input.consume(1);
        }
        loop {
            let chunk = self.input.fill_buf()?;
            if chunk.is_empty() {
                return Ok(End::File);
            }
            let end = memchr::memchr2(b'\n', b'\r', chunk);
            let length = end.unwrap_or(chunk.len());
            if self.line.len() + length > MAX_LINE_BYTES {
                return Ok(End::TooLong);
            }
            self.line.extend_from_slice(&chunk[..length]);
            if let Some(end) = end {
                self.after_cr = chunk[end] == b'\r';
                self.input.consume(end + 1);
                return Ok(End::Line);
            }
            self.input.consume(length);
        }
    }
}
