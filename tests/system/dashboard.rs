//! `config/grafana.json`, against what a running appliance serves.

use std::collections::HashSet;
use std::fs;
use std::process::Command;

use hopguard_packet::build::Packet;
use hopguard_tests::{Folder, Guard, SESSIONS, eventually, ip, succeed};
use hopguard_traffic::Mix;
use serde_json::{Value, json};

use crate::control::scrape;
use crate::{link, looping, numbered, traffic};

const DASHBOARD: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../config/grafana.json");

/// Two scrapes of an appliance that is flooded, with the label that Prometheus adds.
fn scrapes() -> [Vec<(String, String)>; 2] {
    let folder = Folder::default();
    let ntp = Packet::udp(ip("198.18.0.1"), ip("192.0.2.1"), 123, 123, &[]).ttl(60).frame().bytes();
    let frames = [vec![numbered(0).frame().bytes()], vec![ntp; 255], traffic(Mix::SpoofedV4, 256)].concat();
    let link = link(&looping(&folder.capture("loop.pcap", frames)), "net_null0");
    let guard = Guard::start(&format!("metrics.listen = '127.0.0.1:0'\nrates.total = 1000{SESSIONS}{link}"));
    eventually("the flood's sender is named", || scrape(&guard, "GET /metrics").contains("198.18.0.1"));
    let sample = |line: &str| {
        let (series, value) = line.rsplit_once(' ').unwrap();
        let (name, labels) = series.split_once('{').unwrap_or((series, "}"));
        (format!("{name}{{instance=\"edge\",{labels}"), value.to_owned())
    };
    [(); 2].map(|()| {
        guard.await_counter("/dropped", guard.counter("/dropped") + 100_000);
        scrape(&guard, "GET /metrics").lines().filter(|line| line.starts_with("hopguard_")).map(sample).collect()
    })
}

/// The metrics and labels in a query or a series: the words that are not quoted, a number, or followed by `(`.
fn names(text: &str) -> HashSet<String> {
    let unquoted = text.split('"').step_by(2).collect::<String>().replace(" by (", "(");
    let words = unquoted.split_inclusive(|letter: char| !letter.is_alphanumeric() && letter != '_');
    let names = words.filter(|word| word.starts_with(char::is_alphabetic) && !word.ends_with('('));
    names.map(|word| word.trim_end_matches(|letter: char| !letter.is_alphanumeric()).into()).collect()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().expect("a list").iter()
}

#[test]
fn every_query_of_the_dashboard_names_real_metrics_and_labels_and_returns_something() {
    let dashboard: Value = serde_json::from_slice(&fs::read(DASHBOARD).unwrap()).unwrap();
    let [first, second] = scrapes();
    let served: HashSet<String> = second.iter().flat_map(|(series, _)| names(series)).collect();
    let fill_in = |query: &Value| {
        let variables = [("$instance", "edge"), ("$link", "link0"), ("$__rate_interval", "5m")];
        variables.iter().fold(query.as_str().unwrap().to_owned(), |query, (name, value)| query.replace(name, value))
    };

    let mut queries = Vec::new();
    for variable in items(&dashboard["templating"]["list"]).filter(|variable| variable["type"] == "query") {
        let call = fill_in(&variable["query"]);
        let arguments = call.strip_prefix("label_values(").and_then(|rest| rest.strip_suffix(')')).unwrap();
        let (series, label) = arguments.rsplit_once(", ").unwrap();
        queries.push(format!("group({series}) by ({label})"));
    }
    for target in items(&dashboard["panels"]).flat_map(|panel| items(&panel["targets"])) {
        let query = fill_in(&target["expr"]);
        for label in target["legendFormat"].as_str().unwrap().split("{{").skip(1) {
            let label = label.split_once("}}").unwrap().0;
            assert!(names(&query).contains(label), "a legend shows {label}, which its query does not keep: {query}");
        }
        queries.push(query);
    }
    for query in &queries {
        let unknown = &names(query) - &served;
        assert!(unknown.is_empty(), "{unknown:?} is not served, in {query}");
    }

    let series = second.iter().map(|(series, now)| {
        let earlier = first.iter().find(|(other, _)| other == series).map_or("_", |(_, value)| value);
        json!({ "series": series, "values": format!("{earlier} {now}") })
    });
    let expectations = queries.iter().map(|query| {
        json!({ "expr": format!("group({query})"), "eval_time": "1m", "exp_samples": [{ "labels": "{}", "value": 1 }] })
    });
    let test = json!({ "tests": [{
        "interval": "1m",
        "input_series": series.collect::<Value>(),
        "promql_expr_test": expectations.collect::<Value>(),
    }] });
    // JSON is YAML.
    let folder = Folder::default();
    succeed(Command::new("promtool").args(["test", "rules"]).arg(folder.write("test.yml", test.to_string())));
}
