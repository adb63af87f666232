//! Manual pages and completions, made from the command line's own definition.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};

#[derive(clap::Args)]
pub struct Completions {
    shell: clap_complete::Shell,
}

impl Completions {
    pub fn run(self, mut definition: clap::Command) -> Result<()> {
        // The generator panics if it cannot write.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut definition, "hopguard", &mut script);
        Ok(io::stdout().write_all(&script)?)
    }
}

#[derive(clap::Args)]
pub struct Man {
    folder: PathBuf,
}

impl Man {
    pub fn run(self, definition: clap::Command) -> Result<()> {
        clap_mangen::generate_to(definition, &self.folder)
            .with_context(|| format!("cannot write to {}", self.folder.display()))
    }
}
