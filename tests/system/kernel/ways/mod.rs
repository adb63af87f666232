//! Each wrapping and each way to be transit, with Linux as judge. What it brings to a session's socket from afar, or out
//! of a tunnel that is not the session's, must be Dangerous. The PCI lab runs this too, on a kernel with more devices.

mod cargo;
mod cases;
pub mod router;
mod wrappings;

use std::collections::{BTreeMap, BTreeSet};

use hopguard_tests::{Folder, hopguard, succeed};
use serde_json::Value;

use cases::{Case, Origin};
pub use wrappings::Devices;

const SESSIONS: &str = "
defaults = { protocol = 'bfd', dangerous = 'drop' }
session = [
    { peer = '192.0.2.2' },
    { peer = '2001:db8::2', local = '2001:db8::1' },
    { peer = 'fe80::2' },
    { peer = '192.0.2.4', local = '233.252.0.1' },
    { peer = '2001:db8::4', local = 'ff3e::db8:1' },
    { peer = '198.51.100.2', tunnel = '203.0.113.1' },
    { peer = '2001:db8:1::2', tunnel = '2001:db8:f::1' },
]
[router]
addresses = ['192.0.2.1', '2001:db8::1', '2001:db8::100', '2001:db8:5::2']
subnets = ['192.0.2.0/24', '2001:db8::/64']
tunnels = ['203.0.113.2', '2001:db8:f::2']
opens = ['vxlan', 'geneve', 'geneve/6082', 'mpls-udp', 'gre-udp']
";

/// Services that declare as much to be transit as they can, the sessions' and the tunnels' own ports included.
const DECLARED: &str = "
[[service]]
name = 'named'
protocol = ['udp/1-65535', 'ip/1', 'ip/58', 'ip/4', 'ip/41', 'ip/143']
transit = true
[[service]]
name = 'rest'
transit = true
";

/// Sweeps what `devices` can unwrap, and says what it saw. `hear` is [`router::hear`], wherever that runs.
pub fn sweep(devices: Devices, hear: impl FnOnce(&[&[u8]]) -> BTreeSet<u32>) -> String {
    let cases = cases::all(devices);
    let frames: Vec<&[u8]> = cases.iter().flat_map(|case| &case.frames).map(Vec::as_slice).collect();
    let numbers = hear(&frames);
    let heard: Vec<&Case> = numbers.iter().map(|number| &cases[*number as usize]).collect();

    let mut faults = Faults::default();
    for (_, case) in (0..).zip(&cases).filter(|(at, case)| case.origin == Origin::Control && !numbers.contains(at)) {
        faults.add("Linux refused a control".to_owned(), case);
    }
    let forged: Vec<_> = heard.iter().filter(|case| case.origin != Origin::Control).collect();
    let groups = |cases: &mut dyn Iterator<Item = &Case>| cases.map(|case| case.group.clone()).collect::<BTreeSet<_>>();
    let proven = groups(&mut forged.iter().map(|case| **case));
    for group in groups(&mut cases.iter()).difference(&proven) {
        faults.0.entry(format!("Linux took nothing forged of {group}, which proves little")).or_default();
    }

    // hopguard meets the frames that Linux refuses too, but only once, since any verdict on them will do.
    replay(&frames, "verify", DECLARED);
    let frames: Vec<&[u8]> = heard.iter().flat_map(|case| &case.frames).map(Vec::as_slice).collect();
    for (mode, services) in [("pass", ""), ("pass", DECLARED), ("verify", ""), ("verify", DECLARED)] {
        let output = replay(&frames, mode, services);
        let mut verdicts = output.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        for case in &heard {
            let verdicts: Vec<Value> = verdicts.by_ref().take(case.frames.len()).collect();
            if let Some(fault) = fault(case, mode, &verdicts) {
                let reasons: BTreeSet<_> = verdicts.iter().filter_map(|verdict| verdict["reason"].as_str()).collect();
                let setting = if services.is_empty() { "" } else { " with `transit = true`" };
                faults.add(format!("{mode}{setting}: {fault} as {reasons:?}: {}", case.group), case);
            }
        }
    }
    let summary = format!(
        "{} cases in {} frames; Linux delivered {}, of which {} were forged",
        cases.len(),
        cases.iter().map(|case| case.frames.len()).sum::<usize>(),
        heard.len(),
        forged.len()
    );
    faults.assert_none(&summary);
    summary
}

/// What is wrong with the verdicts on a case that Linux delivers.
fn fault(case: &Case, mode: &str, verdicts: &[Value]) -> Option<&'static str> {
    let is_refusal = |verdict: &Value| {
        verdict["action"] != "deliver" && (verdict["class"] == "dangerous" || verdict["reason"] == "fragment_invalid")
    };
    match case.origin {
        Origin::Forged => (!verdicts.iter().any(is_refusal)).then_some("let in"),
        Origin::Planted if mode == "verify" => (verdicts[0]["action"] == "deliver").then_some("let in"),
        Origin::Planted => (verdicts[0]["lane"] == "transit").then_some("made transit"),
        Origin::Control => verdicts.iter().any(|verdict| verdict["class"] != "trusted").then_some("distrusted"),
    }
}

/// One line of JSON for each frame.
fn replay(frames: &[&[u8]], mode: &str, services: &str) -> String {
    let folder = Folder::default();
    let capture = folder.capture("sweep.pcap", frames);
    let config = folder.write("hopguard.toml", format!("fragments.mode = '{mode}'{SESSIONS}{services}"));
    let options = ["--direction", "in", "--format", "jsonl", "--config"];
    let output = succeed(hopguard().arg("replay").arg(capture).args(options).arg(config));
    assert_eq!(output.lines().count(), frames.len());
    output
}

/// The cases with each fault.
#[derive(Default)]
struct Faults<'a>(BTreeMap<String, Vec<&'a Case>>);

impl<'a> Faults<'a> {
    fn add(&mut self, fault: String, case: &'a Case) {
        self.0.entry(fault).or_default().push(case);
    }

    fn assert_none(&self, summary: &str) {
        let hex = |frame: &Vec<u8>| frame.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().concat();
        let mut lines = Vec::new();
        for (fault, cases) in &self.0 {
            lines.push(format!("{fault} ({} cases)", cases.len()));
            lines.extend(cases.iter().step_by(cases.len() / 8 + 1).map(|case| format!("  {}", case.name)));
            lines.extend(cases.iter().take(1).flat_map(|case| &case.frames).map(|frame| format!("    {}", hex(frame))));
        }
        assert!(lines.is_empty(), "{summary}\n{}", lines.join("\n"));
    }
}
