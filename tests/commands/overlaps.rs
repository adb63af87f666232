//! Sessions that cover the same packets.

use hopguard_config::{Machine, parse};

fn warnings(sessions: impl Iterator<Item = String>) -> Vec<String> {
    let config: String = sessions
        .enumerate()
        .map(|(at, keys)| format!("[[session]]\nname = 's{at}'\npeer = '192.0.2.2'\n{keys}\n"))
        .collect();
    parse(&config, "test", &Machine::default()).unwrap_or_else(|error| panic!("{error}")).warnings
}

#[test]
fn an_overlap_is_named_wherever_it_lies_in_the_lists() {
    let many: String = (10..73).map(|host| format!("'192.0.2.{host}', ")).collect();
    let overlapping = [
        format!("protocol = 'bgp'\nlocal = [{many}'192.0.2.1']"),
        "protocol = 'bgp'\nlocal = '192.0.2.0/31'".into(),
        "protocol = ['bfd', 'ip/6']\nlocal = '192.0.2.1'".into(),
    ];
    let first = || "protocol = 'bgp'\nlocal = '192.0.2.1'".to_owned();
    for second in overlapping {
        let [warning] = &warnings([first(), second].into_iter())[..] else { panic!("not one warning") };
        assert!(warning.starts_with("sessions \"s0\" and \"s1\" overlap") && warning.contains("stricter"), "{warning}");
    }
    for apart in
        ["protocol = 'bfd'\nlocal = '192.0.2.1'", "protocol = 'bgp'\nlocal = '192.0.2.9'", &(first() + "\nvlan = 7")]
    {
        assert_eq!(warnings([first(), apart.into()].into_iter()), [""; 0]);
    }
}

#[test]
fn the_search_for_overlaps_ends_and_says_so() {
    let ports = |first: usize| (first..first + 64).map(|port| format!("'tcp/{port}',")).collect::<String>();
    let sessions = (0..300).map(|at| format!("protocol = [{}]\nlocal = '192.0.2.1'", ports(1 + 64 * at)));
    let [warning] = &warnings(sessions)[..] else { panic!("not one warning") };
    assert!(warning.contains("too many to search for overlaps"), "{warning}");
}
