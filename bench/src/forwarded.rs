//! Each kind of traffic that looks like the router's own but is only forwarded, beside testpmd's `io`.

use fastrand::Rng;
use hopguard_packet::build::Frame;
use hopguard_traffic::scenario::forwarded::{self, Forwarded};
use hopguard_traffic::scenario::large;

use crate::case::{Case, Fate};
use crate::setting::{self, Peers, SESSIONS};
use crate::{Args, throughput};

/// Plain transit under the same declarations, each time with these keys as well.
const CONTROLS: [(&str, &str); 2] =
    [("plain transit, for comparison", ""), ("plain transit, `unresolved = \"share\"`", large::SUBNETS)];

/// No rival takes part, since a release does not forward these.
pub fn compare(args: &Args) -> String {
    let measure = |name, keys: &str, make: &dyn Fn(&mut Rng) -> Frame| {
        let sessions = forwarded::SETTINGS.to_owned() + &setting::peers(Peers::V4, SESSIONS);
        let case = Case::new(name, sessions, &setting::loop_of(make), Fate::Delivered("transit"));
        throughput::measure(&case, &format!("rates.total = 2000\n{keys}"), None, args.rounds)
    };
    let kinds = Forwarded::ALL.iter().filter(|kind| args.wants(kind.name()));
    let kinds = kinds.map(|kind| measure(kind.name(), "", &|random| kind.frame(random.u16(..), &[0; 8])));
    let controls = CONTROLS.into_iter().filter(|(name, _)| args.wants(name));
    let controls = controls.map(|(name, keys)| measure(name, keys, &throughput::transit));
    throughput::table(&kinds.chain(controls).collect::<Vec<_>>())
}
