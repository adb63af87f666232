//! The classifier alone beside `rte_acl` and XDP: frames already in memory, in bursts, to a verdict.

use std::hint::black_box;
use std::sync::Arc;
use std::time::Duration;

use dpdk::Eal;
use dpdk::acl::{ALGORITHMS, Acl, Headers, Rule};
use hopguard_gtsm::{BURST, Class, Classifier, LinkId, Table};
use hopguard_packet::{Bytes, Heads};
use hopguard_traffic::Mix;
use nix::time::{ClockId, clock_gettime};

use crate::Args;
use crate::samples::{self, Samples};
use crate::setting::{self, CORE, LOOP_FRAMES, Peers, SESSIONS, v4_peer};
use crate::xdp::Xdp;

const PASSES: usize = 200;
const XDP_FRAMES: usize = 96;

/// A class, and the session's index plus one or else zero.
type Answer = (Class, u32);

/// `rte_acl` as a GTSM classifier: it finds the session, and the TTL is compared afterwards.
struct AclPeer {
    acl: Acl,
    min_ttl: Vec<u8>,
}

impl AclPeer {
    fn new(eal: Eal) -> Self {
        let rule = |index: usize, source_ports, destination_ports| Rule {
            source: v4_peer(index).to_bits(),
            destination: 0xc000_0201,
            source_ports,
            destination_ports,
            protocol: 6,
            result: index as u32 + 1,
        };
        let (any, bgp) = ([0, u16::MAX], [179, 179]);
        let rules: Vec<Rule> = (0..SESSIONS).flat_map(|index| [rule(index, any, bgp), rule(index, bgp, any)]).collect();
        Self { acl: Acl::build(eal, &rules).expect("an ACL"), min_ttl: vec![255; SESSIONS + 1] }
    }

    #[inline]
    fn classify(&self, burst: &[Bytes<'_>], answers: &mut [Answer; BURST]) {
        let (mut headers, mut sessions): ([&Headers; BURST], _) = ([&[0; 24]; BURST], [0; BURST]);
        for (headers, frame) in headers.iter_mut().zip(burst) {
            if let [_, _, _, _, _, _, _, _, _, _, _, _, 8, 0, ip @ ..] = frame.held() {
                *headers = ip.first_chunk().filter(|ip| ip[0] == 0x45).unwrap_or(headers);
            }
        }
        self.acl.classify(&headers, &mut sessions);
        for ((answer, headers), session) in answers.iter_mut().zip(headers).zip(sessions) {
            let known = if headers[8] >= self.min_ttl[session as usize] { Class::Trusted } else { Class::Dangerous };
            *answer = (if session == 0 { Class::Unknown } else { known }, session);
        }
    }
}

/// As in an mbuf, a window runs on past the end of its frame.
fn look_into<'a>(memory: &'a [u8], burst: &[Bytes<'_>], heads: &mut Heads<'a>) {
    for ((window, length), frame) in heads.windows.iter_mut().zip(&mut heads.lengths).zip(burst) {
        let start = frame.held().as_ptr().addr() - memory.as_ptr().addr();
        (*window, *length) = (memory[start..].first_chunk().expect("room after the frame"), frame.held().len() as u32);
    }
}

fn nanoseconds_a_frame(frames: &[Bytes<'_>], mut classify: impl FnMut(&[Bytes<'_>])) -> f64 {
    let now = || Duration::from(clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).expect("a clock"));
    frames.chunks(BURST).for_each(&mut classify);
    let began = now();
    (0..PASSES).for_each(|_| frames.chunks(BURST).for_each(&mut classify));
    (now() - began).as_nanos() as f64 / (PASSES * frames.len()) as f64
}

pub fn compare(args: &Args) -> String {
    // The EAL pins the thread that starts it, and the other parts must not inherit that.
    std::thread::scope(|scope| scope.spawn(|| pinned(args)).join()).expect("the comparison")
}

fn pinned(args: &Args) -> String {
    let memory = if setting::has_hugepages() { "--in-memory" } else { "--no-huge -m256 --no-shconf" };
    let eal_args = format!("-l {CORE} --no-pci --no-telemetry {memory}");
    let mut acl = AclPeer::new(Eal::init(&eal_args.split(' ').map(String::from).collect::<Vec<_>>()).expect("the EAL"));
    let algorithms: Vec<_> = ALGORITHMS.iter().filter(|(_, number)| acl.acl.set_algorithm(*number)).collect();
    let config = setting::parse(&setting::sessions(Peers::V4, SESSIONS));
    let (table, xdp) = (Table::new(Arc::clone(&config.rules)), Xdp::load());
    let mut classifiers: Vec<Classifier> = Classifier::available().collect();
    let mut answers = [(Class::Unknown, 0); BURST];

    let mixed = setting::frames(&config, &[Mix::SpoofedV4, Mix::Trusted, Mix::Unknown], LOOP_FRAMES);
    let mut ours = Vec::new();
    for burst in mixed.iter().map(|frame| Bytes::from(&frame[..])).collect::<Vec<_>>().chunks(BURST) {
        let verdicts = classifiers[0].classify(&table, burst, None).verdicts.iter();
        ours.extend(verdicts.map(|verdict| (verdict.class(), verdict.session.map_or(0, |id| id.index() as u32))));
        acl.classify(burst, &mut answers);
        assert!(ours.ends_with(&answers), "rte_acl disagrees");
    }
    assert!(
        xdp.run(&mixed[..600], 1)
            .iter()
            .zip(&ours)
            .all(|((dropped, _), (class, _))| *dropped == (*class == Class::Dangerous)),
        "XDP disagrees"
    );

    let rows = |(name, mix): (&str, Mix)| {
        let owned = setting::frames(&config, &[mix], LOOP_FRAMES);
        let padded = owned.iter().flat_map(|frame| frame.iter().copied().chain([0; 4]));
        let packed: Vec<u8> = padded.chain([0; 64]).collect();
        let frames: Vec<Bytes<'_>> = packed.chunks(64).take(owned.len()).map(|frame| frame[..60].into()).collect();
        let [mut ours, mut acls] = [classifiers.len(), algorithms.len()].map(|count| vec![Samples::default(); count]);
        let (mut kernel, mut heads) = (Samples::default(), Heads::EMPTY);
        for _ in 0..args.rounds {
            for (classifier, times) in classifiers.iter_mut().zip(&mut ours) {
                times.0.push(nanoseconds_a_frame(&frames, |burst| {
                    look_into(&packed, burst, &mut heads);
                    black_box(classifier.classify_heads(&table, burst, &heads, Some(LinkId(0)), || false));
                }));
            }
            for ((_, number), times) in algorithms.iter().zip(&mut acls) {
                acl.acl.set_algorithm(*number);
                times.0.push(nanoseconds_a_frame(&frames, |burst| acl.classify(burst, black_box(&mut answers))));
            }
            // The kernel times these by the wall clock, so the median keeps stolen time out.
            kernel
                .0
                .push(Samples(xdp.run(&owned[..XDP_FRAMES], 5000).iter().map(|(_, time)| *time).collect()).median());
        }
        let (best, acl) =
            algorithms.iter().zip(&acls).min_by(|a, b| a.1.median().total_cmp(&b.1.median())).expect("an algorithm");
        let row = |(classifier, ours): (&Classifier, &Samples)| {
            let names = [name, classifier.instructions()].map(String::from);
            let times = [ours.to_string(), format!("{acl}, {}", best.0), kernel.to_string()];
            names.into_iter().chain(times).chain([acl, &kernel].map(|peer| format!("{:.2}", peer.over(ours)))).collect()
        };
        classifiers.iter().zip(&ours).map(row).collect::<Vec<_>>()
    };
    samples::table(
        &["traffic", "hopguard with", "ns", "`rte_acl` at its best, ns", "XDP, ns", "× `rte_acl`", "× XDP"],
        [("spoofed IPv4", Mix::SpoofedV4), ("Unknown, random sources", Mix::Unknown)].map(rows).concat(),
    )
}
