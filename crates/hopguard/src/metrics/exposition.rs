//! A report in Prometheus's text format. Metric and label names are public interface.
//!
//! It is written by hand because the client crates keep counters of their own, and ours already exist.

use std::fmt::{Display, Write};

use hopguard_dataplane::report::{Link, Port, Report, Session};

#[derive(Default)]
struct Page {
    text: String,
    family: &'static str,
}

impl Page {
    /// Starts a family. By Prometheus's convention, the counters are those that end in `_total`.
    fn family(&mut self, name: &'static str, help: &str) -> &mut Self {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.family = name;
        let _ = writeln!(self.text, "# HELP hopguard_{name} {help}\n# TYPE hopguard_{name} {kind}");
        self
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        let _ = write!(self.text, "hopguard_{}", self.family);
        for (position, (label, text)) in labels.iter().enumerate() {
            let escaped = text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
            let _ = write!(self.text, "{}{label}=\"{escaped}\"", if position == 0 { '{' } else { ',' });
        }
        let _ = writeln!(self.text, "{} {value}", if labels.is_empty() { "" } else { "}" });
    }

    fn per_link(&mut self, links: &[Link], value: impl Fn(&Link) -> u64) {
        links.iter().for_each(|link| self.sample(&[("link", &link.name)], value(link)));
    }

    /// One sample for each name that `values` gives a link, under `label`.
    fn per_link_and<'a, I: IntoIterator<Item = (&'a str, u64)>>(
        &mut self,
        label: &str,
        links: &'a [Link],
        values: impl Fn(&'a Link) -> I,
    ) {
        for link in links {
            values(link)
                .into_iter()
                .for_each(|(name, value)| self.sample(&[("link", &link.name), (label, name)], value));
        }
    }

    fn per_port(&mut self, links: &[Link], value: impl Fn(&Port) -> u64) {
        self.per_link_and("port", links, |link| [("wire", value(&link.wire)), ("router", value(&link.router))]);
    }

    fn per_session(&mut self, sessions: &[Session], value: impl Fn(&Session) -> Option<u64>) {
        for session in sessions {
            value(session).into_iter().for_each(|value| self.sample(&[("session", &session.name)], value));
        }
    }
}

pub(super) fn render(report: &Report, reload_failed: bool) -> String {
    let mut page = Page::default();
    page.family("build_info", "The version, as a label.").sample(&[("version", env!("CARGO_PKG_VERSION"))], 1);
    page.family("uptime_seconds", "Time since the start.").sample(&[], report.seconds);
    page.family("sessions", "Sessions, the built-in one included.").sample(&[], report.session_count);
    page.family("reloads_total", "Reloads that took effect.").sample(&[], report.reloads);
    page.family("last_reload_successful", "0 if the latest reload was refused.").sample(&[], u8::from(!reload_failed));
    page.family("log_lines_dropped_total", "Lines that the log's reader was too slow for.")
        .sample(&[], report.log_lines_dropped);
    page.family("mbufs_in_use", "Packet buffers outside their pools.").sample(&[], report.mbufs_in_use);
    page.family("thread_busy_seconds_total", "Time that a data-path thread spent moving frames.");
    report.threads.iter().for_each(|thread| page.sample(&[("thread", &thread.name)], thread.busy_seconds));
    inbound(&mut page, &report.links);
    shares(&mut page, report);
    outbound_and_ports(&mut page, &report.links);
    if !report.sessions.is_empty() {
        sessions(&mut page, &report.sessions);
    }
    page.text
}

fn named<'a>((name, count): (&'a String, &u64)) -> (&'a str, u64) {
    (name, *count)
}

fn inbound(page: &mut Page, links: &[Link]) {
    page.family("received_packets_total", "Frames from the wire.").per_link(links, |link| link.traffic.received);
    page.family("classified_packets_total", "Frames from the wire, by class.")
        .per_link_and("class", links, |link| link.traffic.classes.iter().map(named));
    page.family("verdicts_total", "Frames from the wire, by the reason for their class.").per_link_and(
        "reason",
        links,
        |link| link.traffic.reasons.iter().map(named),
    );
    page.family("delivered_packets_total", "Frames that the router port took.")
        .per_link_and("lane", links, |link| link.traffic.lanes.iter().map(|(name, lane)| (&**name, lane.delivered)));
    page.family("queued_packets", "Frames waiting in a lane.")
        .per_link_and("lane", links, |link| link.traffic.lanes.iter().map(|(name, lane)| (&**name, lane.queued)));
    page.family("dropped_packets_total", "Frames from the wire that were dropped.");
    for link in links {
        for (lane, flow) in &link.traffic.lanes {
            flow.drops.iter().for_each(|(cause, count)| {
                page.sample(&[("link", &link.name), ("lane", lane), ("cause", cause)], count)
            });
        }
    }
    page.family("held_fragments", "Fragments waiting for the rest of their datagram.")
        .per_link(links, |link| link.traffic.fragments_held);
}

fn shares(page: &mut Page, report: &Report) {
    let links = &report.links;
    page.family("established_connections", "TCP connections and BFD discriminators learned from the router.")
        .sample(&[], report.established);
    page.family("service_delivered_packets_total", "A service's frames that the router port took.").per_link_and(
        "service",
        links,
        |link| link.traffic.services.iter().map(|(name, service)| (&**name, service.delivered)),
    );
    page.family("service_dropped_packets_total", "A service's frames that were dropped.").per_link_and(
        "service",
        links,
        |link| link.traffic.services.iter().map(|(name, service)| (&**name, service.dropped)),
    );
    page.family("flood_sender_share", "A heavy sender's part of a flood that is over its share now, from 0 to 1.");
    for flood in &report.floods {
        let [service, session] = [&flood.service, &flood.session].map(|name| name.as_deref().unwrap_or_default());
        for sender in &flood.senders {
            let labels = [
                ("link", &*flood.link),
                ("lane", &flood.lane),
                ("service", service),
                ("session", session),
                ("sender", &sender.address),
            ];
            page.sample(&labels, sender.share);
        }
    }
}

fn outbound_and_ports(page: &mut Page, links: &[Link]) {
    page.family("outbound_received_packets_total", "Frames from the router.")
        .per_link(links, |link| link.traffic.outbound.received);
    page.family("outbound_raised_packets_total", "Frames from the router that were raised to TTL 255.")
        .per_link(links, |link| link.traffic.outbound.raised);
    page.family("outbound_kept_low_packets_total", "Sessions' frames that left below TTL 255.")
        .per_link(links, |link| link.traffic.outbound.kept_low);
    page.family("outbound_dropped_packets_total", "Frames from the router that were dropped.").per_link_and(
        "cause",
        links,
        |link| link.traffic.outbound.flow.drops.iter().map(named),
    );
    page.family("port_up", "1 if the port has link.").per_port(links, |port| port.up.into());
    page.family("port_missed_packets_total", "Frames that the device lost before they were polled.")
        .per_port(links, |port| port.rx_missed);
    page.family("port_receive_errors_total", "Bad frames, as the device counts them.")
        .per_port(links, |port| port.rx_errors);
    page.family("port_no_buffer_total", "Times that the device found no free packet buffer.")
        .per_port(links, |port| port.rx_no_mbuf);
    page.family("port_transmit_errors_total", "Failed sends, as the device counts them.")
        .per_port(links, |port| port.tx_errors);
}

fn sessions(page: &mut Page, sessions: &[Session]) {
    page.family("session_trusted_packets_total", "A session's Trusted packets.")
        .per_session(sessions, |session| Some(session.trusted));
    page.family("session_dangerous_packets_total", "A session's Dangerous packets.")
        .per_session(sessions, |session| Some(session.dangerous));
    page.family("session_low_ttl_resets_total", "The Dangerous packets that were TCP resets.")
        .per_session(sessions, |session| Some(session.low_ttl_resets));
    page.family(
        "session_trusted_age_seconds",
        "Time since a session's latest Trusted packet; absent before the first.",
    )
    .per_session(sessions, |session| session.seen.trusted.as_ref().map(|seen| seen.seconds_ago.into()));
}
