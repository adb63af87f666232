use std::io::{self, ErrorKind, Read};

use crate::MAX_RECORD_BYTES;

/// The next bytes of a stream, with room for the longest record.
pub(crate) struct Window {
    source: Box<dyn Read>,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// A compressed stream ended before its trailer.
    pub(crate) cut: bool,
}

impl Window {
    pub(crate) fn new(source: Box<dyn Read>) -> Self {
        Self { source, buffer: vec![0; MAX_RECORD_BYTES + 64], start: 0, end: 0, cut: false }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    pub(crate) fn consume(&mut self, count: usize) {
        self.start += count;
    }

    /// Reads more. Returns false at the end of the stream, or when the window is full.
    pub(crate) fn fill(&mut self) -> io::Result<bool> {
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        loop {
            match self.source.read(&mut self.buffer[self.end..]) {
                Ok(count) => {
                    self.end += count;
                    return Ok(count != 0);
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                    self.cut = true;
                    return Ok(false);
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// The first bytes, as many as a file's magic number needs.
    pub(crate) fn magic(&mut self) -> io::Result<&[u8]> {
        while self.bytes().len() < 4 && self.fill()? {}
        Ok(self.bytes())
    }

    /// What is left of the stream.
    pub(crate) fn into_read(self) -> impl Read {
        io::Cursor::new(self.bytes().to_vec()).chain(self.source)
    }
}
