//! The classifier alone beside `rte_acl`, `rte_hash` and XDP: frames already in memory, in bursts, to a verdict.
//!
//! All are first checked to agree. `rte_acl` has two rules a session, and `rte_hash` one key; both lie on transparent
//! huge pages, as hopguard's tables do. The kernel's test runner repeats each frame, so the XDP program's entry is always
//! in cache, and an empty program's time is taken off. No peer reads tags or IPv6.

use std::hint::black_box;
use std::sync::Arc;
use std::time::Duration;

use dpdk::acl::ALGORITHMS;
use dpdk::{Eal, Socket};
use hopguard_gtsm::{BURST, Class, Classifier, LinkId, Table};
use hopguard_packet::{Bytes, Heads, Spare};
use hopguard_traffic::Mix;
use nix::time::{ClockId, clock_gettime};

use crate::Args;
use crate::peers::{AclPeer, HashPeer};
use crate::samples::{self, Samples};
use crate::setting::{self, CORE, LOOP_FRAMES, Peers, SESSIONS};
use crate::xdp::Xdp;

const PASSES: usize = 200;
const XDP_FRAMES: usize = 96;
/// Room for `rte_acl`'s tries and `rte_hash`'s table.
const HEAP_PAGES: usize = 64;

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

fn kilobytes_on_huge_pages() -> u64 {
    let memory = std::fs::read_to_string("/proc/self/smaps_rollup").unwrap_or_default();
    let mut words = memory.split_whitespace().skip_while(|word| *word != "AnonHugePages:");
    words.nth(1).and_then(|count| count.parse().ok()).unwrap_or(0)
}

fn has_transparent_huge_pages() -> bool {
    std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled").is_ok_and(|modes| !modes.contains("[never]"))
}

pub fn compare(args: &Args) -> String {
    // The EAL pins the thread that starts it, and the other parts must not inherit that.
    std::thread::scope(|scope| scope.spawn(|| pinned(args)).join()).expect("the comparison")
}

fn pinned(args: &Args) -> String {
    let memory = if setting::has_hugepages() { "--in-memory" } else { "--no-huge -m256 --no-shconf" };
    let eal_args = format!("-l {CORE} --no-pci --no-telemetry {memory}");
    let eal = Eal::init(&eal_args.split(' ').map(String::from).collect::<Vec<_>>()).expect("the EAL");
    let (before, heap) = (kilobytes_on_huge_pages(), Socket::of_huge_pages(eal, HEAP_PAGES).expect("a heap"));
    let (mut acl, hash) = (AclPeer::new(eal, heap), HashPeer::new(eal, heap));
    assert_eq!(kilobytes_on_huge_pages() > before, has_transparent_huge_pages(), "the peers lie unlike our tables");
    let algorithms: Vec<_> = ALGORITHMS.iter().filter(|(_, number)| acl.acl.set_algorithm(*number)).collect();
    let config = setting::parse(&setting::sessions(Peers::V4, SESSIONS));
    let (table, xdp) = (Table::new(Arc::clone(&config.rules)), Xdp::load());
    let mut classifiers: Vec<Classifier> = Classifier::available().collect();
    let ratios: Vec<String> = classifiers.iter().map(|ours| format!("÷ {}", ours.instructions())).collect();
    let mut answers = [(Class::Unknown, 0); BURST];

    let mixed = setting::frames(&config, &[Mix::SpoofedV4, Mix::Trusted, Mix::Unknown], LOOP_FRAMES);
    let mut ours = Vec::new();
    for burst in mixed.iter().map(|frame| Bytes::from(&frame[..])).collect::<Vec<_>>().chunks(BURST) {
        let verdicts = classifiers[0]
            .judge(&table, burst, &Heads::of(burst, &mut Spare::default()), None, || true)
            .verdicts
            .iter();
        ours.extend(verdicts.map(|verdict| (verdict.class(), verdict.session.map_or(0, |id| id.index() as u32))));
        acl.classify(burst, &mut answers);
        assert!(ours.ends_with(&answers), "rte_acl disagrees");
        hash.classify(burst, &mut answers);
        assert!(ours.ends_with(&answers), "rte_hash disagrees");
    }
    let dangerous = ours[..600].iter().map(|(class, _)| *class == Class::Dangerous);
    assert!(dangerous.eq(xdp.drops(&mixed[..600])), "XDP disagrees");

    let rows = |(name, mix): (&str, Mix)| {
        let owned = setting::frames(&config, &[mix], LOOP_FRAMES);
        let padded = owned.iter().flat_map(|frame| frame.iter().copied().chain([0; 4]));
        let packed: Vec<u8> = padded.chain([0; 64]).collect();
        let frames: Vec<Bytes<'_>> = packed.chunks(64).take(owned.len()).map(|frame| frame[..60].into()).collect();
        let [mut ours, mut acls] = [classifiers.len(), algorithms.len()].map(|count| vec![Samples::default(); count]);
        let (mut hashes, mut kernel, mut heads) = (Samples::default(), Samples::default(), Heads::EMPTY);
        for _ in 0..args.rounds {
            for (classifier, times) in classifiers.iter_mut().zip(&mut ours) {
                times.0.push(nanoseconds_a_frame(&frames, |burst| {
                    look_into(&packed, burst, &mut heads);
                    black_box(classifier.judge(&table, burst, &heads, Some(LinkId(0)), || false));
                }));
            }
            for ((_, number), times) in algorithms.iter().zip(&mut acls) {
                acl.acl.set_algorithm(*number);
                times.0.push(nanoseconds_a_frame(&frames, |burst| acl.classify(burst, black_box(&mut answers))));
            }
            hashes.0.push(nanoseconds_a_frame(&frames, |burst| hash.classify(burst, black_box(&mut answers))));
            kernel.0.push(xdp.nanoseconds(&owned[..XDP_FRAMES]));
        }
        let (best, acl) =
            algorithms.iter().zip(&acls).min_by(|a, b| a.1.median().total_cmp(&b.1.median())).expect("an algorithm");
        let row = |contender: String, times: &Samples| {
            let ratios = ours.iter().map(|ours| format!("{:.2}", times.over(ours)));
            [name.to_owned(), contender, times.to_string()].into_iter().chain(ratios).collect()
        };
        let own = classifiers.iter().map(|classifier| format!("hopguard, {}", classifier.instructions())).zip(&ours);
        let peers = [
            (format!("`rte_acl`, {}", best.0), acl),
            ("`rte_hash_lookup_bulk`".into(), &hashes),
            ("XDP".into(), &kernel),
        ];
        own.chain(peers).map(|(contender, times)| row(contender, times)).collect::<Vec<_>>()
    };
    samples::table(
        &["traffic", "classifier", "ns"].into_iter().chain(ratios.iter().map(String::as_str)).collect::<Vec<_>>(),
        [("spoofed IPv4", Mix::SpoofedV4), ("Unknown, random sources", Mix::Unknown)].map(rows).concat(),
    )
}
