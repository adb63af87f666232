//! The files that commands read and write.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use hopguard_capture::{Reader, Record};
use hopguard_config::{Config, Machine};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use crate::failure::refused;
use crate::text;

/// A capture this large takes long enough to want a progress bar.
const LONG_CAPTURE_BYTES: u64 = 32 << 20;

#[derive(clap::Args)]
pub struct ConfigArg {
    /// The configuration file
    #[arg(short = 'c', long = "config", value_name = "FILE")]
    pub path: PathBuf,
}

impl ConfigArg {
    /// For commands that do not run on this machine's cores.
    pub fn load(&self) -> Result<Config> {
        self.load_for(&Machine::default())
    }

    pub fn load_for(&self, machine: &Machine) -> Result<Config> {
        let config = hopguard_config::load(&self.path, machine)?;
        config.warnings.iter().for_each(|warning| text::warn(warning));
        Ok(config)
    }
}

/// A capture being read, with a progress bar if standard error is a terminal.
pub struct Capture {
    name: String,
    reader: Reader,
    progress: ProgressBar,
}

impl Capture {
    /// `-` is standard input. `may_draw` is false when other output would run through the bar.
    pub fn open(path: &Path, may_draw: bool) -> Result<Self> {
        let progress = ProgressBar::hidden();
        let (name, reader) = if path == Path::new("-") {
            ("standard input".to_owned(), Reader::new(io::stdin()))
        } else {
            let reader = File::open(path).map_err(Into::into).and_then(|file| {
                let size = file.metadata()?.len();
                if may_draw && size >= LONG_CAPTURE_BYTES {
                    progress.set_length(size);
                    progress.set_style(
                        ProgressStyle::with_template("{wide_bar} {bytes} of {total_bytes}, {eta} left")
                            .unwrap_or_else(|_| ProgressStyle::default_bar()),
                    );
                    progress.set_draw_target(ProgressDrawTarget::stderr());
                }
                Reader::new(progress.wrap_read(file))
            });
            (path.display().to_string(), reader)
        };
        let reader = reader.map_err(|error| refused(format!("cannot read {name}: {error}")))?;
        Ok(Self { name, reader, progress })
    }

    /// Passes each frame to `visit`. Damage to the file is returned inside, so that the caller can first
    /// give the results for the frames before it.
    pub fn read(mut self, mut visit: impl FnMut(Record<'_>) -> Result<()>) -> Result<Ending> {
        let damage = loop {
            match self.reader.next_record() {
                Ok(Some(record)) => visit(record)?,
                Ok(None) => break None,
                Err(error) => break Some(refused(format!("cannot read {}: {error}", self.name))),
            }
        };
        self.progress.finish_and_clear();
        Ok(Ending { warnings: self.reader.warnings(), damage })
    }
}

#[must_use]
pub struct Ending {
    warnings: Vec<String>,
    damage: Option<anyhow::Error>,
}

impl Ending {
    pub fn report(self) -> Result<()> {
        self.warnings.iter().for_each(|warning| text::warn(warning));
        self.damage.map_or(Ok(()), Err)
    }
}

/// Refuses an output that is one of the command's `inputs`.
pub fn protect(output: &Path, inputs: &[&Path]) -> Result<()> {
    let identity = |path: &Path| {
        let path = if path == Path::new("-") { Path::new("/dev/stdin") } else { path };
        fs::metadata(path).ok().filter(fs::Metadata::is_file).map(|file| (file.dev(), file.ino()))
    };
    if identity(output).is_some_and(|output| inputs.iter().any(|input| identity(input) == Some(output))) {
        return Err(refused(format!(
            "{} is also an input, and would be overwritten; name another file",
            output.display()
        )));
    }
    Ok(())
}

pub fn create(path: &Path, inputs: &[&Path]) -> Result<File> {
    protect(path, inputs)?;
    File::create(path).map_err(|error| refused(format!("cannot write {}: {error}", path.display())))
}

/// A file, or for `-` standard output unless that is a terminal.
pub fn binary_output(path: &Path, inputs: &[&Path]) -> Result<Box<dyn io::Write>> {
    if path != Path::new("-") {
        return Ok(Box::new(create(path, inputs)?));
    }
    if io::IsTerminal::is_terminal(&io::stdout()) {
        return Err(refused("a capture is binary; give --output FILE, or pipe it to `tshark -r -`"));
    }
    Ok(Box::new(io::stdout()))
}

/// Generated frames are a microsecond apart.
pub fn nominal_time(index: usize) -> Duration {
    Duration::from_micros(index as u64)
}
