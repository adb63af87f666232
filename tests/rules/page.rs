//! The page on the rules can be held beside the code.

use hopguard_gtsm::Reason;

const PAGE: &str = include_str!("../../docs/rules.md");

/// The first column of each table of steps.
fn tables() -> Vec<Vec<&'static str>> {
    let steps = |table: &'static str| {
        let rows = table.lines().skip(2).take_while(|line| line.starts_with('|'));
        rows.map(|row| row.split('`').nth(1).unwrap()).collect()
    };
    PAGE.split("\n| step |").skip(1).map(steps).collect()
}

/// The methods that one calls on itself, in order.
fn calls(source: &'static str, method: &str) -> Vec<&'static str> {
    let body = source.split_once(&format!("fn {method}(")).unwrap().1.split_once("\n    }").unwrap().0;
    body.split("self.")
        .skip(1)
        .filter_map(|call| Some(call.split_once('(')?).filter(|(_, rest)| rest.starts_with(')')))
        .map(|(name, _)| name)
        .collect()
}

#[test]
fn each_row_is_a_step_of_the_code_in_the_same_order() {
    let session = include_str!("../../crates/gtsm/src/rules/session.rs");
    let mut main = calls(include_str!("../../crates/gtsm/src/rules/packet.rs"), "verdict");
    main.truncate(main.iter().position(|step| step.starts_with("sessionless")).unwrap());
    // A sessionless row is named for its reason.
    let files = [
        include_str!("../../crates/gtsm/src/rules/forwarding.rs"),
        include_str!("../../crates/gtsm/src/rules/sessionless.rs"),
    ];
    let rows = files
        .into_iter()
        .flat_map(|file| file.split("\n}\n\n/// The verdict of").next().unwrap().split("Reason::").skip(1));
    let reason = |row: &str| Reason::ALL.iter().find(|reason| row.starts_with(&format!("{reason:?},"))).unwrap().name();
    let code = [
        main.into_iter().chain(rows.map(reason)).collect(),
        [calls(session, "objection"), calls(session, "verdict")[1..].to_vec()].concat(),
        calls(include_str!("../../crates/gtsm/src/rules/hiding.rs"), "hiding"),
    ];
    assert_eq!(tables(), code);
}

#[test]
fn every_reason_can_be_looked_up() {
    for reason in Reason::ALL {
        assert!(PAGE.contains(&format!("`{reason}`")), "{reason}");
    }
}
