//! A flood in words, for `show`, `top` and the log.

use hopguard_dataplane::DropCause;
use hopguard_dataplane::report::Flood;

use crate::text::rate;

/// "service udp", "session core-1" or "transit".
pub fn subject(flood: &Flood) -> String {
    match (&flood.service, &flood.session) {
        (Some(service), _) if flood.cause == DropCause::Overload.name() => format!("service {service}, unread"),
        (Some(service), _) => format!("service {service}"),
        (_, Some(session)) => format!("session {session}"),
        _ => flood.lane.clone(),
    }
}

/// "192.0.2.9 (80%), 192.0.2.7 (15%)", or "many senders".
pub fn senders(flood: &Flood) -> String {
    let named: Vec<String> =
        flood.senders.iter().map(|sender| format!("{} ({:.0}%)", sender.address, 100.0 * sender.share)).collect();
    if named.is_empty() { "many senders".into() } else { named.join(", ") }
}

pub fn sentence(flood: &Flood) -> String {
    format!("{} on {}: {} dropped, from {}", subject(flood), flood.link, rate(flood.dropped_per_second), senders(flood))
}
