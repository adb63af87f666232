//! Text as people save it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::{Error, limits};

/// As [`decode`], with every line ended by LF.
pub fn read(path: &Path) -> Result<String, Error> {
    Ok(decode(path)?.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Reads a UTF-8 or UTF-16 file, with or without a byte-order mark.
///
/// Bytes that are neither, as in a comment saved in a legacy code page, become U+FFFD. Whoever reads
/// a value from the text refuses that character.
pub(crate) fn decode(path: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limits::FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| Error::new(format!("cannot read {}: {error}", path.display())))?;
    if bytes.len() as u64 > limits::FILE_BYTES {
        let (path, limit) = (path.display(), limits::FILE_BYTES >> 20);
        return Err(Error::new(format!("{path} is larger than the limit of {limit} MiB for a configuration")));
    }
    let encoding: &Encoding = match bytes[..] {
        [1..=127, 0, _, 0, ..] => UTF_16LE,
        [0, 1..=127, 0, ..] => UTF_16BE,
        _ => UTF_8,
    };
    let (text, ..) = encoding.decode(&bytes);
    // Some editors and transfers leave a DOS end-of-file mark or pad with zeros.
    let text = text.trim_end_matches(['\x1a', '\0']);
    if text.contains('\0') {
        return Err(Error::new(format!("{} is not text; save it as UTF-8", path.display())));
    }
    Ok(text.to_owned())
}
