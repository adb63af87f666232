use std::io::{self, BufWriter, Write};

use anyhow::Result;
use hopguard_config::printable;
use hopguard_dataplane::Sessions;
use hopguard_dataplane::report::{Report, Seen, Session, Undeclared};
use hopguard_gtsm::{Class, Lane, Reason};

use crate::control::{Request, SocketArg};
use crate::floods;
use crate::text::{Table, count, rate, span};

const LISTED: usize = 40;

#[derive(clap::Args)]
pub struct Args {
    /// Print everything as one JSON object
    #[arg(long)]
    json: bool,
    /// Show only this session, in full
    #[arg(long, value_name = "NAME")]
    session: Option<String>,
    /// List every session, not only the 40 most in need of attention
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    socket: SocketArg,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let mut report: Report =
            self.socket.ask(&Request::Show(self.session.clone().map_or(Sessions::All, Sessions::Named)))?;
        let mut out = BufWriter::new(io::stdout().lock());
        if self.json {
            serde_json::to_writer_pretty(&mut out, &report).map_err(io::Error::from)?;
            writeln!(out)?;
        } else if self.session.is_some() {
            report.sessions.iter().try_for_each(|session| write_session(&mut out, session))?;
        } else {
            write_traffic(&mut out, &report)?;
            report.sessions.sort_by_key(urgency);
            write_sessions(&mut out, &report.sessions, if self.all { usize::MAX } else { LISTED })?;
        }
        Ok(out.flush()?)
    }
}

/// Sessions that are being refused come first, and healthy ones last.
fn urgency(session: &Session) -> u8 {
    match session.state.as_str() {
        "ok" => 3,
        "spoofed" => 2,
        "silent" => 1,
        _ => 0,
    }
}

/// Everything but the sessions.
pub fn write_traffic(out: &mut impl Write, report: &Report) -> io::Result<()> {
    let traffic = &report.traffic;
    let [received, delivered, dropped, queued] =
        [traffic.received, traffic.delivered, traffic.dropped, traffic.queued].map(count);
    writeln!(
        out,
        "In {:.1} s: {received} received = {delivered} delivered + {dropped} dropped + {queued} queued.",
        report.seconds
    )?;

    let mut links = Table::new(&["link", "port", "device", "state", ">received", ">missed", ">errors"]);
    for link in &report.links {
        for (side, port, received) in
            [("wire", &link.wire, link.traffic.received), ("router", &link.router, link.traffic.outbound.received)]
        {
            let device = port.device.split(',').next().unwrap_or_default();
            let state = match (port.held_down, port.up) {
                (true, _) => "held down",
                (false, true) => "up",
                (false, false) => "down",
            };
            links.row(&[
                &link.name,
                &side,
                &device,
                &state,
                &count(received),
                &count(port.rx_missed),
                &count(port.rx_errors + port.tx_errors),
            ]);
        }
    }
    links.write(out)?;
    write_unpassed_cuts(out, report)?;
    for link in report.links.iter().filter(|link| link.macsec) {
        let name = printable(&link.name);
        writeln!(
            out,
            "\n{name}: MACsec cannot be read, so it crosses as transit and no session inside it is guarded."
        )?;
    }

    let mut lanes = Table::new(&["lane", ">delivered", ">dropped", ">queued", "dropped because"]);
    let inbound = Lane::ALL.iter().filter_map(|lane| Some((lane.name(), traffic.lanes.get(lane.name())?)));
    for (name, flow) in inbound.chain([("to the wire", &traffic.outbound.flow)]) {
        let causes: Vec<String> =
            flow.drops.iter().filter(|(_, n)| **n != 0).map(|(cause, n)| format!("{cause} {}", count(*n))).collect();
        lanes.row(&[&name, &count(flow.delivered), &count(flow.dropped), &count(flow.queued), &causes.join(", ")]);
    }
    lanes.write(out)?;
    write_shares(out, report)?;

    let mut reasons = Table::new(&["class", "reason", ">frames", "meaning"]);
    for reason in Class::ALL.iter().flat_map(|class| Reason::ALL.iter().filter(move |reason| reason.class() == *class))
    {
        if let Some(&frames) = traffic.reasons.get(reason.name()).filter(|frames| **frames != 0) {
            reasons.row(&[&reason.class(), reason, &count(frames), &reason.meaning()]);
        }
    }
    reasons.write(out)?;
    if traffic.reasons.get(Reason::UndeclaredTunnel.name()).is_some_and(|frames| *frames != 0) {
        writeln!(
            out,
            "\nTunnels that are not declared are limited as Unknown. If the router forwards what they carry, list their far ends in `router.tunnels`."
        )?;
    }

    let mut threads = Table::new(&["thread", ">core", ">load", ">received"]);
    for thread in &report.threads {
        threads.row(&[&thread.name, &thread.core, &format!("{:.0}%", 100.0 * thread.load), &count(thread.received)]);
    }
    threads.write(out)?;
    writeln!(
        out,
        "\nRaised to TTL 255 on the way out: {}; left lower: {}.",
        count(traffic.outbound.raised),
        count(traffic.outbound.kept_low)
    )?;
    writeln!(out, "Established connections, learned from the router: {}.", count(report.established))?;
    if report.log_lines_dropped != 0 {
        writeln!(
            out,
            "Left out of the log, as its reader had fallen behind: {} lines.",
            count(report.log_lines_dropped)
        )?;
    }
    let latency = traffic.trusted_latency;
    if let (Some(p50), Some(p99), Some(p999)) = (latency.p50_us, latency.p99_us, latency.p999_us) {
        writeln!(out, "A Trusted frame's time inside: p50 {p50:.1} µs, p99 {p99:.1} µs, p99.9 {p999:.1} µs.")?;
    }
    Ok(())
}

fn write_unpassed_cuts(out: &mut impl Write, report: &Report) -> io::Result<()> {
    let mut gap = "\n";
    for link in &report.links {
        let (wire, router) = (("wire", link.wire.passes_state), ("router port", link.router.passes_state));
        for ((cut, has_link), (other, passes)) in [(wire, router), (router, wire)] {
            if has_link.is_some() && passes == Some(false) {
                let (gap, name) = (std::mem::take(&mut gap), printable(&link.name));
                writeln!(
                    out,
                    "{gap}{name}: a cut of the {cut} is not passed on, as the {other} cannot be taken down."
                )?;
            }
        }
    }
    Ok(())
}

fn write_shares(out: &mut impl Write, report: &Report) -> io::Result<()> {
    let mut services = Table::new(&["service", ">delivered", ">dropped"]);
    for (name, service) in
        report.traffic.services.iter().filter(|(_, service)| service.delivered + service.dropped != 0)
    {
        services.row(&[name, &count(service.delivered), &count(service.dropped)]);
    }
    services.write(out)?;

    let mut table = Table::new(&["flooded now", "link", "lane", ">dropping", "for", "from"]);
    for flood in &report.floods {
        let (subject, dropping) = (floods::subject(flood), rate(flood.dropped_per_second));
        table.row(&[&subject, &flood.link, &flood.lane, &dropping, &flood.cause, &floods::senders(flood)]);
    }
    table.write(out)?;

    for Undeclared { link, kind, from, to, dropped_per_second, lines, .. } in &report.undeclared {
        let (from, dropping) = (from.join(", "), rate(*dropped_per_second));
        let said = format!("{link}: {kind} from {from} to {to} is dropped as the CPU's, at {dropping}.");
        writeln!(out, "\n{} If you know these senders and the router only forwards it, declare it:", printable(&said))?;
        lines.iter().try_for_each(|line| writeln!(out, "    {}", printable(line)))?;
    }
    Ok(())
}

pub fn ttls<'a>(kinds: impl IntoIterator<Item = &'a Option<Seen>>) -> String {
    let spans: Vec<String> = kinds.into_iter().flatten().map(|seen| span(seen.lowest_ttl, seen.highest_ttl)).collect();
    if spans.is_empty() { "-".into() } else { spans.join(", ") }
}

pub fn ago(seen: Option<&Seen>) -> String {
    match seen.map(|seen| seen.seconds_ago) {
        None => "never".into(),
        Some(seconds @ ..120) => format!("{seconds} s ago"),
        Some(seconds @ ..7200) => format!("{} min ago", seconds / 60),
        Some(seconds) => format!("{} h ago", seconds / 3600),
    }
}

fn write_sessions(out: &mut impl Write, sessions: &[Session], limit: usize) -> io::Result<()> {
    let listed = &sessions[..sessions.len().min(limit)];
    let mut table = Table::new(&[
        "session",
        "peer",
        "state",
        ">trusted",
        ">dangerous",
        ">resets",
        "last trusted",
        "TTL in",
        "TTL out",
    ]);
    for session in listed {
        let seen = &session.seen;
        let [trusted, dangerous, resets] = [session.trusted, session.dangerous, session.low_ttl_resets].map(count);
        let (last, inward, outward) =
            (ago(seen.trusted.as_ref()), ttls([&seen.trusted, &seen.low_ttl]), ttls([&seen.sent]));
        table.row(&[
            &session.name,
            &session.peer,
            &session.state,
            &trusted,
            &dangerous,
            &resets,
            &last,
            &inward,
            &outward,
        ]);
    }
    table.write(out)?;
    if listed.len() < sessions.len() {
        writeln!(out, "... and {} more; --all lists them.", count((sessions.len() - listed.len()) as u64))?;
    }
    for (index, session) in listed.iter().filter(|session| session.state != "ok").enumerate() {
        writeln!(
            out,
            "{}{}: {}",
            if index == 0 { "\n" } else { "" },
            printable(&session.name),
            printable(&session.diagnosis)
        )?;
    }
    Ok(())
}

fn write_session(out: &mut impl Write, session: &Session) -> io::Result<()> {
    let Session { name, peer, min_ttl, policy, seen, .. } = session;
    let heading =
        format!("{name}: {} with {peer}, min_ttl {min_ttl}, dangerous = \"{policy}\"", session.protocols.join(", "));
    writeln!(out, "{}\n{}", printable(&heading), printable(&session.diagnosis))?;
    let mut table = Table::new(&["packets", ">count", "TTLs", ">latest TTL", "last seen", "latest reason"]);
    let kinds = [
        ("Trusted", &seen.trusted),
        ("low TTL", &seen.low_ttl),
        ("low-TTL resets", &seen.low_ttl_resets),
        ("low-TTL ICMP errors", &seen.low_ttl_icmp_errors),
        ("otherwise Dangerous", &seen.irregular),
        ("low, but allowed", &seen.allowed),
        ("sent by the router", &seen.sent),
    ];
    for (what, kind) in kinds {
        if let Some(seen) = kind {
            table.row(&[
                &what,
                &count(seen.packets),
                &ttls([kind]),
                &seen.last_ttl,
                &ago(Some(seen)),
                &seen.last_reason.as_deref().unwrap_or("-"),
            ]);
        }
    }
    table.write(out)
}
