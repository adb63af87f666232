//! What an importer has found so far, held within the limits.

use std::fmt;
use std::path::Path;
use std::rc::Rc;

use hopguard_packet::{Family, Prefix};

use crate::{Draft, Error, Proposal, limits, shown};

/// A line of a file.
#[derive(Clone)]
pub(super) struct Place {
    file: Rc<str>,
    pub(super) line: usize,
}

impl Place {
    pub(super) fn start_of(path: &Path) -> Self {
        Self { file: shown::shortened(&path.to_string_lossy()).into(), line: 1 }
    }

    pub(super) fn at(&self, line: usize) -> Self {
        Self { line, ..self.clone() }
    }

    pub(super) fn error(&self, what: impl fmt::Display) -> Error {
        Error::new(format!("{self}: {what}"))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)
    }
}

/// More than anyone reads. The sessions that they concern still get a warning each.
const MAX_WARNINGS: usize = 1000;

pub(super) struct Found {
    file: String,
    draft: Draft,
    warnings: usize,
    /// By family, the most local addresses that a session which names none can be given.
    default_locals: [usize; 2],
    /// Toward [`limits::IMPORTED_PAIRS`].
    pairs: usize,
}

impl Found {
    pub(super) fn new(path: &Path, router: &[Prefix]) -> Self {
        let count = |family| router.iter().filter(|own| own.family() == family).count().max(1);
        Self {
            file: path.display().to_string(),
            draft: Draft { router: router.to_vec(), ..Draft::default() },
            warnings: 0,
            default_locals: [Family::V4, Family::V6].map(count),
            pairs: 0,
        }
    }

    pub(super) fn router(&self) -> &[Prefix] {
        &self.draft.router
    }

    pub(super) fn set_subnets(&mut self, subnets: Vec<Prefix>) {
        self.draft.subnets = subnets;
    }

    pub(super) fn warn(&mut self, place: impl fmt::Display, what: impl fmt::Display) {
        self.warnings += 1;
        if self.warnings <= MAX_WARNINGS {
            self.draft.warnings.push(format!("{place}: {what}"));
        }
    }

    pub(super) fn add(&mut self, proposal: Proposal) -> Result<(), Error> {
        let default_locals = &mut self.default_locals[proposal.peer.family() as usize];
        if !proposal.peer.is_host() {
            // A peer inside a range may be given the range's.
            *default_locals = proposal.locals.len().max(*default_locals);
        }
        let locals = match proposal.locals.len() {
            0 if proposal.peer.is_link_local() => 1,
            0 => *default_locals,
            named => named,
        };
        self.pairs += locals * proposal.services.len();
        self.draft.proposals.push(proposal);
        self.check_sessions(self.draft.proposals.len())?;
        if self.pairs > limits::IMPORTED_PAIRS {
            let (file, limit) = (&self.file, limits::IMPORTED_PAIRS);
            return Err(Error::new(format!(
                "{file} has more than the limit of {limit} pairs of a peer and a local address; give --router a few prefixes in place of many addresses"
            )));
        }
        Ok(())
    }

    pub(super) fn check_sessions(&self, count: usize) -> Result<(), Error> {
        if count > limits::SESSIONS {
            return Err(Error::new(format!("{} has more than the limit of {} sessions", self.file, limits::SESSIONS)));
        }
        Ok(())
    }

    pub(super) fn into_draft(mut self) -> Draft {
        if self.warnings > MAX_WARNINGS {
            let more = self.warnings - MAX_WARNINGS;
            self.draft.warnings.push(format!("{}: {more} more warnings are not shown", self.file));
        }
        self.draft
    }
}
