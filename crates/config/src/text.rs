//! Text as people save it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::{Error, limits};

/// As [`decode`], with every line ended by LF.
pub fn read(path: &Path) -> Result<String, Error> {
    let text = decode(path)?;
    if !text.contains('\r') {
        return Ok(text);
    }
    let mut bytes = text.into_bytes();
    let mut before = 0;
    bytes.retain_mut(|byte| {
        let ends_pair = (before, *byte) == (b'\r', b'\n');
        before = *byte;
        if *byte == b'\r' {
            *byte = b'\n';
        }
        !ends_pair
    });
    String::from_utf8(bytes).map_err(|error| Error::new(format!("cannot read {}: {error}", path.display())))
}

/// Reads a UTF-8 or UTF-16 file, with or without a byte-order mark.
///
/// Bytes that are neither, as in a comment saved in a legacy code page, become U+FFFD. Whoever reads
/// a value from the text refuses that character.
pub(crate) fn decode(path: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| {
            bytes.reserve(file.metadata()?.len().min(limits::FILE_BYTES + 1) as usize);
            file.take(limits::FILE_BYTES + 1).read_to_end(&mut bytes)
        })
        .map_err(|error| Error::new(format!("cannot read {}: {error}", path.display())))?;
    if bytes.len() as u64 > limits::FILE_BYTES {
        let (path, limit) = (path.display(), limits::FILE_BYTES >> 20);
        return Err(Error::new(format!("{path} is larger than the limit of {limit} MiB for a configuration")));
    }
    let (encoding, mark_bytes) = Encoding::for_bom(&bytes).unwrap_or(match bytes[..] {
        [1..=127, 0, _, 0, ..] => (UTF_16LE, 0),
        [0, 1..=127, 0, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    bytes.drain(..mark_bytes);
    let mut text = if encoding == UTF_8 {
        // This makes no copy of good text, and is several times as quick as `encoding` on bad text.
        String::from_utf8(bytes).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned())
    } else {
        encoding.decode_without_bom_handling(&bytes).0.into_owned()
    };
    // Some editors and transfers leave a DOS end-of-file mark or pad with zeros.
    text.truncate(text.trim_end_matches(['\x1a', '\0']).len());
    if text.contains('\0') {
        return Err(Error::new(format!("{} is not text; save it as UTF-8", path.display())));
    }
    Ok(text)
}
