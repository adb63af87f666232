//! Words for a peer whose Trusted packets have been replaced.

use hopguard_packet::{Prefix, Ttl};

use super::{misplaced, refused, ttl_range};
use crate::observe::history::{CutOff, Symptom};
use crate::report::Session;

/// How many members are named after the first.
const ALSO_NAMED: usize = 3;

/// The state of the first in `cut_off`, and who else is.
pub(super) fn explain(session: &Session, peer: Prefix, cut_off: &[CutOff]) -> Option<(&'static str, String)> {
    let name = |of: &CutOff| match (peer.is_host(), session.protocols.len()) {
        (true, 1) => None,
        (true, _) => Some(of.protocol.to_string()),
        (false, 1) => Some(format!("member {}", of.address)),
        (false, _) => Some(format!("{} of member {}", of.protocol, of.address)),
    };
    let (first, others) = cut_off.split_first()?;
    let (state, mut words) = of_one(session, first);
    if let Some(name) = name(first) {
        words = format!("{name}: {words}");
    }
    if !others.is_empty() {
        let named: Vec<String> = others.iter().take(ALSO_NAMED).filter_map(name).collect();
        let rest =
            if others.len() > ALSO_NAMED { format!(" and {} more", others.len() - ALSO_NAMED) } else { "".into() };
        words += &format!(" Also cut off: {}{rest}.", named.join(", "));
    }
    Some((state, words))
}

fn of_one(session: &Session, cut_off: &CutOff) -> (&'static str, String) {
    let run = &cut_off.run;
    let (ttl, ttls) = (run.lowest_ttl, ttl_range(run.lowest_ttl, run.highest_ttl));
    match cut_off.symptom {
        Symptom::Misplaced => misplaced(Some(run.last_reason)),
        Symptom::Resets | Symptom::IcmpErrors => refused(session, Some(run.last_reason), &ttls),
        Symptom::FarTtl => ("no_gtsm", format!("Its packets arrive {ttls} and none is Trusted, so it may lack GTSM.")),
        Symptom::NearTtl => {
            let before = cut_off.trusted_ttl.unwrap_or(Ttl::MAX).0;
            let hops = match before.saturating_sub(ttl) {
                1 => "a hop".into(),
                hops => format!("{hops} hops"),
            };
            let what = match cut_off.trusted_ttl {
                Some(_) => format!(
                    "The peer's packets fell from TTL {before} to {ttl}, and nothing Trusted has come since, so the path may have grown by {hops}"
                ),
                None => format!("Its packets arrive {ttls} and none is Trusted, so there may be {hops} in between"),
            };
            ("extra_hops", format!("{what}. If that is expected, set min_ttl = {ttl}."))
        }
    }
}
