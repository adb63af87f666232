use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use anyhow::Result;
use hopguard_audit::{Audit, Findings, MAX_PAIRS, Session, Ttls};
use hopguard_packet::{Prefix, Vlans};
use serde_json::json;

use super::import::{RouterArg, write_draft};
use crate::cli::Format;
use crate::input::Capture;
use crate::text::{self, Table, count, counted, span};

#[derive(clap::Args)]
pub struct Args {
    /// A pcap or pcapng file, plain or gzipped; - for standard input
    capture: PathBuf,
    /// Print a configuration for the sessions that are ready
    #[arg(long, conflicts_with = "format")]
    emit_config: bool,
    /// With --emit-config, also give each peer that is not ready a session that only monitors
    #[arg(long, requires = "emit_config", conflicts_with = "format")]
    all: bool,
    /// Tables, or a line of JSON for each direction of each session
    #[arg(long, value_enum, default_value_t = Format::Table)]
    format: Format,
    #[command(flatten)]
    router: RouterArg,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let mut audit = Audit::default();
        let ending = Capture::open(&self.capture, true)?.read(|record| {
            audit.observe(record.frame);
            Ok(())
        })?;
        let (findings, router) = (audit.finish(), &self.router.addresses);
        let mut out = BufWriter::new(io::stdout());
        match self.format {
            _ if self.emit_config => {
                write_draft(hopguard_audit::propose(&findings, router, &self.capture.display().to_string()), self.all)?
            }
            Format::Table => write_tables(&mut out, &findings, router)?,
            Format::Jsonl => findings.sessions.iter().try_for_each(|session| write_lines(&mut out, session))?,
        }
        out.flush()?;
        if findings.stray_packets != 0 {
            let packets = counted(findings.stray_packets, "packet");
            text::warn(&format!(
                "{packets} to routing ports are in no confirmed session and are not listed: probably a flood or a scan. At most {} pairs of addresses are remembered",
                count(MAX_PAIRS as u64)
            ));
        }
        ending.report()
    }
}

fn write_tables(out: &mut impl Write, findings: &Findings, router: &[Prefix]) -> io::Result<()> {
    let (sessions, frames) = (counted(findings.sessions.len() as u64, "session"), counted(findings.frames, "frame"));
    writeln!(out, "{sessions} of BGP, BFD, LDP, MSDP or VRRP in {frames}.")?;
    let cell = |ttls: Ttls| {
        if ttls.packets == 0 {
            "-".into()
        } else {
            format!("{} at {}", count(ttls.packets), span(ttls.lowest, ttls.highest))
        }
    };
    for session in &findings.sessions {
        let mut table = Table::new(&["from", "established", "handshakes", "resets", "ICMP errors", "conclusion"]);
        for side in session.senders() {
            let (end, sent, conclusion) = (session.ends[side], &session.from[side], session.conclusions[side]);
            let end = format!("{end}{}", if router.iter().any(|own| own.contains(end)) { " (router)" } else { "" });
            table.row(&[
                &end,
                &cell(sent.established),
                &cell(sent.handshakes),
                &cell(sent.resets),
                &cell(sent.icmp_errors),
                &conclusion,
            ]);
        }
        let place = if session.vlans == Vlans::UNTAGGED { String::new() } else { format!(" on {}", session.vlans) };
        let echo = if session.is_echo() { " (bfd-echo)" } else { "" };
        write!(out, "\n{}{echo} between {} and {}{place}", session.service, session.ends[0], session.ends[1])?;
        table.write(out)?;
        session.notes.iter().try_for_each(|note| writeln!(out, "- {note}"))?;
    }
    Ok(())
}

fn write_lines(out: &mut impl Write, session: &Session) -> io::Result<()> {
    let kind = |ttls: Ttls| {
        (ttls.packets != 0)
            .then(|| json!({ "packets": ttls.packets, "lowest_ttl": ttls.lowest, "highest_ttl": ttls.highest }))
    };
    for side in session.senders() {
        let (sent, conclusion, terms) = (&session.from[side], session.conclusions[side], session.terms(side));
        let line = json!({
            "protocol": session.service.to_string(),
            "from": session.ends[side].to_string(),
            "to": session.ends[1 - side].to_string(),
            "vlan": session.vlans.ids().collect::<Vec<_>>(),
            "conclusion": conclusion.name(),
            "min_ttl": conclusion.min_ttl(),
            "hops": conclusion.hops(),
            "mpls": conclusion.min_ttl().map(|_| terms.mpls.name()),
            "tunnel": terms.tunnel.map(|source| source.to_string()),
            "opens": sent.udp_tunnel.map(|tunnel| tunnel.to_string()),
            "established": kind(sent.established),
            "handshakes": kind(sent.handshakes),
            "resets": kind(sent.resets),
            "icmp_errors": kind(sent.icmp_errors),
            "notes": session.notes,
        });
        writeln!(out, "{line}")?;
    }
    Ok(())
}
