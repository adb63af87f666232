mod engine;
mod summary;

use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use hopguard_capture::Writer;
use hopguard_config::Config;
use hopguard_gtsm::{LinkId, Table, Tier};
use serde::Serialize;

use self::engine::{Direction, Engine, RuledFrame, Ruling};
use self::summary::Summary;
use crate::cli::Format;
use crate::failure::refused;
use crate::input::{self, Capture, ConfigArg};
use crate::text;

#[derive(clap::Args)]
pub struct Args {
    /// A pcap or pcapng file, plain or gzipped; - for standard input
    capture: PathBuf,
    #[command(flatten)]
    config: ConfigArg,
    /// A summary, or a line of JSON for each frame
    #[arg(long, value_enum, default_value_t = Format::Table)]
    format: Format,
    /// Which way the frames were going
    #[arg(long, value_enum, default_value_t = Direction::Auto)]
    direction: Direction,
    /// The link that the capture was taken on [default: leave sessions' `link` unchecked]
    #[arg(long, value_name = "NAME")]
    link: Option<String>,
    /// Write the frames that would be delivered, in both directions
    #[arg(short, long, value_name = "PCAP")]
    output: Option<PathBuf>,
}

/// One line of `--format jsonl`.
#[derive(Serialize)]
struct Line<'a> {
    frame: u64,
    direction: &'static str,
    class: Option<&'static str>,
    lane: Option<&'static str>,
    action: &'static str,
    reason: &'static str,
    session: Option<&'a str>,
    ttl: Option<u8>,
    established: Option<bool>,
    service: Option<&'a str>,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let config = self.config.load()?;
        let link = self.link_id(&config)?;
        if self.output.as_ref().is_some_and(|path| path.as_os_str() == "-") {
            return Err(refused("standard output carries the verdicts, so --output needs a file"));
        }
        let table = Table::new(config.rules.clone());
        let capture = Capture::open(&self.capture, self.format == Format::Table || !io::stdout().is_terminal())?;
        let file =
            self.output.as_deref().map(|path| input::create(path, &[&self.capture, &self.config.path])).transpose()?;
        let cannot_write = || format!("cannot write {}", self.output.clone().unwrap_or_default().display());
        let mut output = file.map(|file| Writer::new(BufWriter::new(file))).transpose().with_context(cannot_write)?;

        let mut out = BufWriter::new(io::stdout().lock());
        let mut summary = Summary::default();
        let mut engine = Engine::new(&table, &config, link, self.direction, output.is_some());
        let mut is_read = true;
        let mut drain = |engine: &mut Engine<'_>| {
            for (time, frame) in engine.delivered() {
                output
                    .as_mut()
                    .map(|writer| writer.write(time, frame.bytes()))
                    .transpose()
                    .with_context(cannot_write)?;
            }
            while let Some(ruled) = engine.next_ruled() {
                if self.format == Format::Table {
                    summary.add(ruled);
                } else if is_read {
                    match write_line(&mut out, &table, ruled) {
                        // `| head` must not cut --output short.
                        Err(error) if error.kind() == io::ErrorKind::BrokenPipe && self.output.is_some() => {
                            is_read = false
                        }
                        written => written?,
                    }
                }
            }
            anyhow::Ok(())
        };
        let ending = capture.read(|record| {
            engine.feed(record);
            drain(&mut engine)
        })?;
        engine.finish();
        drain(&mut engine)?;
        output.map(Writer::finish).transpose().with_context(cannot_write)?;
        if self.format == Format::Table {
            summary.write(&mut out, &table)?;
        }
        out.flush()?;
        ending.report()
    }

    fn link_id(&self, config: &Config) -> Result<Option<LinkId>> {
        let Some(name) = &self.link else {
            let is_bound = config.rules.sessions.iter().any(|session| session.policy.binding.link.is_some());
            if is_bound && config.link_names.len() > 1 {
                text::warn("sessions' `link` keys go unchecked; say where the capture was taken with --link");
            }
            return Ok(None);
        };
        match config.link_id(name) {
            // With no links declared, a name that no session mentions is simply another link.
            None if config.links.is_empty() => Ok(Some(LinkId(config.link_names.len() as u8))),
            None => {
                Err(refused(format!("no [[link]] is named \"{name}\"; choose from: {}", config.link_names.join(", "))))
            }
            known => Ok(known),
        }
    }
}

fn write_line(out: &mut impl Write, table: &Table, RuledFrame { frame, ruling }: RuledFrame) -> io::Result<()> {
    let line = match ruling {
        Ruling::In(verdict, claim) => Line {
            frame,
            direction: "in",
            class: Some(verdict.class().name()),
            lane: Some(verdict.lane.name()),
            action: if verdict.action.delivers() { "deliver" } else { "drop" },
            reason: verdict.reason.name(),
            session: verdict.session.map(|id| table.name(id)),
            ttl: verdict.ttl().map(|ttl| ttl.0),
            established: Some(claim.is_established()),
            service: table.service_name(claim.service()).filter(|_| Tier::of(verdict.lane).has_services()),
        },
        Ruling::Out { sent, ttl } => Line {
            frame,
            direction: "out",
            class: None,
            lane: None,
            action: "deliver",
            reason: sent.map_or("no_session", |sent| sent.reason()),
            session: sent.map(|sent| table.name(sent.session)),
            ttl: ttl.map(|ttl| ttl.0),
            established: None,
            service: None,
        },
    };
    serde_json::to_writer(&mut *out, &line)?;
    out.write_all(b"\n")
}
