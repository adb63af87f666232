//! The words of FRR 8 to 10: enough of them to tell which block a command belongs to, and whether it
//! can bear on a session.

use crate::import::mentions;
use crate::parse_address;

/// The keywords that bear on a session, each with the shortest abbreviation that is taken for it.
const KEYWORDS: &[(&str, &str)] = &[
    ("neighbor", "nei"),
    ("interface", "int"),
    ("remote-as", "remote"),
    ("peer-group", "peer-"),
    ("ttl-security", "tt"),
    ("hops", "h"),
    ("ebgp-multihop", "eb"),
    ("update-source", "up"),
    ("local-address", "local"),
    ("multihop", "mu"),
    ("minimum-ttl", "mi"),
    ("profile", "pro"),
    ("listen", "lis"),
    ("range", "ra"),
    ("address", "add"),
    ("address-family", "address-"),
    ("v6only", "v6"),
    ("exit", "ex"),
];

/// Spells out abbreviated keywords. What follows a word that takes a name is a name, and stays as it is.
pub(super) fn expand(words: &mut [&str]) {
    const TAKE_A_NAME: &[&str] =
        &["neighbor", "interface", "peer-group", "remote-as", "update-source", "profile", "vrf", "view"];
    for at in 0..words.len() {
        let is_name = at != 0 && TAKE_A_NAME.contains(&words[at - 1]);
        let is_option = at > 2 && words[at - 1] == "interface";
        // Other commands may hold any name, anywhere.
        let is_read = match words[..at] {
            [] | ["neighbor" | "bgp" | "ip" | "ipv6"] | ["neighbor", _] | ["peer", ..] | ["bgp", "listen", ..] => true,
            ["neighbor", _, command, ..] => ["ttl-security", "interface", "bfd"].contains(&command),
            _ => false,
        };
        let full =
            KEYWORDS.iter().find(|(full, shortest)| full.starts_with(words[at]) && words[at].starts_with(shortest));
        if let Some((full, _)) = full.filter(|_| is_read && (is_option || !is_name)) {
            words[at] = full;
        }
    }
}

/// Top-level commands that open a block.
#[rustfmt::skip]
pub(super) const BLOCKS: &[&str] = &[
    "end", "interface", "key", "l2vpn", "line", "nexthop-group", "pbr-map", "pseudowire", "route-map", "router", "rpki",
    "segment-routing", "vrf",
];

#[rustfmt::skip]
const OTHER_TOP_LEVEL: &[&str] = &[
    "access-list", "affinity-map", "agentx", "allow-external-route-update", "allow-reserved-ranges", "banner", "debug",
    "domainname", "dump", "enable", "evpn", "fpm", "frr", "hostname", "ip", "ipv6", "isis", "log", "mac", "mgmt", "mpls",
    "nhrp", "password", "pbr", "ptm-enable", "router-id", "service", "username", "vni", "vrrp", "zebra",
];

/// Whether a command leaves `router bgp`, `bfd` or `mpls ldp`, once that block has not taken it.
pub(super) fn is_top_level(first: &str, rest: &[&str]) -> bool {
    #[rustfmt::skip]
    const PROTOCOLS: &[&str] =
        &["babel", "eigrp", "isis", "openfabric", "ospf", "ospf6", "pim", "pim6", "rip", "ripng", "zebra"];
    match (first, rest) {
        ("router", rest) => rest.first().is_some_and(|protocol| PROTOCOLS.contains(protocol)),
        ("bgp", [second, ..]) => is_global_bgp(second),
        _ => BLOCKS.contains(&first) || OTHER_TOP_LEVEL.contains(&first),
    }
}

/// Whether `bgp WORD` is a command of the top level alone.
pub(super) fn is_global_bgp(word: &str) -> bool {
    #[rustfmt::skip]
    const GLOBAL: &[&str] = &[
        "as-path", "community", "community-list", "extcommunity-list", "input-queue-limit", "large-community-list",
        "no-rib", "output-queue-limit", "send-extra-data", "session-dscp", "snmp",
    ];
    GLOBAL.contains(&word)
}

/// Commands that work in any block, or are a route-map's and may hold any name.
#[rustfmt::skip]
pub(super) const HARMLESS_ANYWHERE: &[&str] = &[
    "call", "description", "do", "exit-address-family", "find", "list", "match", "on-match", "set", "show", "write",
];

/// What follows these is the operator's own text.
pub(super) const FREE_TEXT: &[&str] = &["description", "password", "remark", "message", "banner"];

/// The word after these is a name of the operator's choice.
pub(super) const NAME_A_POLICY: &[&str] =
    &["access-list", "community-list", "expanded", "filter-list", "prefix-list", "route-map", "standard"];

/// The commands of `router bgp` and its sub-blocks that bear on no session.
#[rustfmt::skip]
pub(super) const HARMLESS_IN_BGP: &[&str] = &[
    "advertise", "advertise-all-vni", "advertise-default-gw", "advertise-pip", "advertise-subnet", "advertise-svi-ip",
    "advertisement-delay", "aggregate-address", "auto-route-target", "auto-summary", "autort", "bmp", "coalesce-time",
    "default-originate", "disable-ead-evi-rx", "disable-ead-evi-tx", "distance", "distribute", "dup-addr-detection",
    "ead-es-frag", "ead-es-route-target", "enable-resolve-overlay-index", "encap-behavior", "export", "flooding",
    "import", "l2rd", "label", "labels", "local-install", "locator", "logical-network-id", "mac-vrf", "maximum-paths",
    "network", "nexthop", "prefix", "rd", "read-quanta", "redistribute", "response-lifetime", "rfp", "route-target",
    "route-target6", "rt", "rt6", "sid", "srv6-only", "synchronization", "table-map", "timers", "upa", "update-delay",
    "use-es-l3nhg", "use-underlays-nexthop-weight", "vnc", "write-quanta",
];

/// The commands after `neighbor NAME` that bear on its session.
pub(super) const NEIGHBOUR_SETTINGS: &[&str] = &[
    "bfd",
    "ebgp-multihop",
    "interface",
    "local-as",
    "peer-group",
    "port",
    "remote-as",
    "ttl-security",
    "update-source",
];

/// Whether `neighbor NAME WORD` is, or abbreviates, a command that bears on no session.
pub(super) fn is_harmless_for_a_neighbour(word: &str) -> bool {
    #[rustfmt::skip]
    const HARMLESS: &[&str] = &[
        "accept-own", "activate", "addpath-rx-paths-limit", "addpath-tx-all-paths", "addpath-tx-best-selected",
        "addpath-tx-bestpath-per-AS", "advertise-map", "advertisement-interval", "aigp", "allowas-in", "as-override",
        "attribute-unchanged", "capability", "dampening", "default-originate", "description", "disable-addpath-rx",
        "disable-connected-check", "disable-link-bw-encoding-ieee", "distribute-list", "dont-capability-negotiate",
        "encapsulation-srv6-relax", "encapsulation-mpls", "enforce-first-as", "enforce-multihop",
        "extended-link-bandwidth", "extended-optional-parameters", "filter-list", "graceful-restart-disable",
        "graceful-restart-helper", "graceful-shutdown", "ip-transparent", "local-link-id", "local-role",
        "maximum-prefix-out", "next-hop-self", "nexthop-local", "oad", "override-capability", "passive", "password",
        "path-attribute", "prefix-list", "remote-link-id", "remove-private-AS", "route-map", "route-reflector-client",
        "route-server-client", "rpki", "send-community", "send-nexthop-characteristics",
        "sender-as-path-loop-detection", "shutdown", "soft-reconfiguration", "solo", "soo", "strict-capability-match",
        "tcp-mss", "timers", "unsuppress-map", "upa", "weight",
    ];
    let is_among = |commands: &[&str]| commands.iter().any(|command| command.starts_with(word));
    is_among(HARMLESS) && !is_among(NEIGHBOUR_SETTINGS)
}

/// The commands of a BFD peer or profile that leave its floor alone.
#[rustfmt::skip]
pub(super) const HARMLESS_IN_BFD: &[&str] = &[
    "authentication", "detect-multiplier", "echo", "echo-interval", "echo-mode", "label", "log-session-changes",
    "passive-mode", "receive-interval", "sbfd", "shutdown", "transmit-interval",
];

/// Words that no block without sessions has.
pub(super) const SETTINGS: &[&str] =
    &["ttl-security", "minimum-ttl", "ebgp-multihop", "peer-group", "remote-as", "update-source", "router bgp"];

/// Parts of words that give away a damaged line, inside a block that holds sessions.
#[rustfmt::skip]
pub(super) const HINTS: &[&str] = &[
    "neighb", "ghbor", "ttl", "security", "hops", "multihop", "bfd", "peer", "profile", "listen", "router", "port",
];

/// Whether a line that no block has taken would bear on a session in its own.
pub(super) fn is_about_a_session(words: &[&str], text: &str) -> bool {
    match *words {
        ["neighbor", _, command, ..] if NEIGHBOUR_SETTINGS.contains(&command) => true,
        ["neighbor", _, command, ..] => !is_harmless_for_a_neighbour(command) && mentions(command, HINTS),
        ["peer", address, ..] => parse_address(address).is_ok(),
        ["profile", _] => true,
        _ => mentions(text, SETTINGS),
    }
}
