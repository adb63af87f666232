//! Which hopguard runs: this build's, or the one named by `--against`.

use std::path::PathBuf;
use std::process::Command;

use hopguard_tests::{Folder, Guard, Namespace, Process};

#[derive(Clone)]
pub enum Program {
    Ours,
    Rival(PathBuf),
}

impl Program {
    pub fn rival(path: &str) -> std::io::Result<Self> {
        std::fs::canonicalize(path).map(Self::Rival)
    }

    pub fn is_ours(&self) -> bool {
        matches!(self, Self::Ours)
    }

    pub fn name(&self) -> &'static str {
        if self.is_ours() { "this build" } else { "`--against`" }
    }

    pub fn start(&self, config: &str) -> Guard {
        Guard::launch(config, &[], |ours| self.spawn(ours))
    }

    pub fn start_in(&self, namespace: &Namespace, config: &str) -> Guard {
        Guard::launch(config, &[], |ours| namespace.enter(|| self.spawn(ours)))
    }

    /// Runs a command line that was made for this build.
    pub fn spawn(&self, ours: &mut Command) -> Process {
        let Self::Rival(path) = self else { return Process::spawn(ours) };
        Process::spawn(
            Command::new(path).args(ours.get_args()).current_dir(ours.get_current_dir().expect("its folder")),
        )
    }

    /// An older rival may lack some keys, and then runs without them.
    pub fn if_known<'a>(&self, settings: &'a str) -> &'a str {
        match self {
            Self::Rival(path) if !settings.is_empty() => {
                let folder = Folder::default();
                let check = Command::new(path).args(["check", "--config"]).arg(folder.write("keys", settings)).output();
                if check.expect("the rival to run").status.success() { settings } else { "" }
            }
            _ => settings,
        }
    }
}
