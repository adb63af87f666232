//! The files that an include's pattern matches.

use std::fs;
use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern};

use crate::Error;
use crate::import::Place;

/// A pattern such as `*/../*/../*` multiplies the work without matching anything, so it is the names
/// looked at that are counted.
const MAX_NAMES: usize = 500_000;

#[derive(Default)]
pub(super) struct Search {
    names: usize,
}

impl Search {
    /// In sorted order. A relative `pattern` starts from `folder`.
    pub(super) fn files(&mut self, folder: &Path, pattern: &str, place: &Place) -> Result<Vec<PathBuf>, Error> {
        let mut paths = vec![folder.to_owned()];
        for part in Path::new(pattern).components() {
            let part = part.as_os_str().to_string_lossy();
            let (glob, mut next) = (glob(&part), Vec::new());
            for path in paths.iter().filter(|path| path.as_os_str().is_empty() || path.is_dir()) {
                self.count(place)?;
                match &glob {
                    Some(glob) => self.matching(path, glob, &mut next, place)?,
                    None => next.push(path.join(&*part)),
                }
            }
            paths = next;
        }
        paths.retain(|path| path.is_file());
        paths.sort_unstable();
        Ok(paths)
    }

    fn matching(
        &mut self,
        folder: &Path,
        glob: &Pattern,
        paths: &mut Vec<PathBuf>,
        place: &Place,
    ) -> Result<(), Error> {
        let options = MatchOptions { require_literal_leading_dot: true, ..MatchOptions::new() };
        for entry in fs::read_dir(folder.join(".")).into_iter().flatten().flatten() {
            self.count(place)?;
            let name = entry.file_name();
            paths.extend(glob.matches_with(&name.to_string_lossy(), options).then(|| folder.join(name)));
        }
        Ok(())
    }

    fn count(&mut self, place: &Place) -> Result<(), Error> {
        self.names += 1;
        if self.names > MAX_NAMES {
            return Err(place.error(format!("the includes search more than the limit of {MAX_NAMES} file names")));
        }
        Ok(())
    }
}

/// `None` for a plain name.
fn glob(part: &str) -> Option<Pattern> {
    /// No file has a longer name, and a longer pattern would make each match slow.
    const MAX_BYTES: usize = 255;
    let mut part = Some(part).filter(|part| part.contains(['*', '?', '[']) && part.len() <= MAX_BYTES)?.to_owned();
    // BIRD's `**` is a plain `*`, and does not descend.
    while part.contains("**") {
        part = part.replace("**", "*");
    }
    Pattern::new(&part).ok()
}
