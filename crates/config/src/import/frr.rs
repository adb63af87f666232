//! FRR's configuration: a command to a line, each read in the block that the lines before it opened.

mod bfd;
mod bgp;
mod ldp;

use std::path::Path;
use std::str::FromStr;

use hopguard_packet::{Address, Prefix};

use crate::{Draft, Error, parse_address, text};

/// Commands that open some other block, and so close ours even without an `exit`.
const OTHER_BLOCKS: &[&str] = &[
    "router",
    "route-map",
    "vrf",
    "line",
    "key",
    "l2vpn",
    "segment-routing",
    "pbr-map",
    "nexthop-group",
    "rpki",
    "pseudowire",
    "end",
];

/// The keywords that bear on a session, each with the shortest abbreviation that is taken for it.
const KEYWORDS: &[(&str, &str)] = &[
    ("neighbor", "nei"),
    ("interface", "int"),
    ("remote-as", "remote"),
    ("peer-group", "peer-"),
    ("ttl-security", "tt"),
    ("ebgp-multihop", "eb"),
    ("update-source", "up"),
    ("local-address", "local"),
    ("multihop", "mu"),
    ("minimum-ttl", "mi"),
    ("profile", "pro"),
    ("listen", "lis"),
    ("range", "ra"),
    ("address", "add"),
    ("exit", "ex"),
];

/// Spells out abbreviated keywords. What follows a word that takes a name is a name, and stays as it is.
fn expand(words: &mut [&str]) {
    const TAKE_A_NAME: &[&str] = &["neighbor", "interface", "peer-group", "update-source", "profile", "vrf", "view"];
    for at in 0..words.len() {
        let is_name = at != 0
            && TAKE_A_NAME.contains(&words[at - 1])
            && !(at > 2 && words[at - 1] == "interface" && words[0] == "neighbor");
        let full =
            KEYWORDS.iter().find(|(full, shortest)| full.starts_with(words[at]) && words[at].starts_with(shortest));
        if let Some((full, _)) = full.filter(|_| !is_name) {
            words[at] = full;
        }
    }
}

/// A command, and where it is.
struct Line<'a> {
    /// Without a leading `no`.
    words: Vec<&'a str>,
    negated: bool,
    file: &'a Path,
    number: usize,
}

impl Line<'_> {
    fn source(&self) -> String {
        format!("{}:{}", self.file.display(), self.number)
    }

    fn after(&self, keyword: &str) -> Option<&str> {
        self.words.windows(2).find(|pair| pair[0] == keyword).map(|pair| pair[1])
    }
}

/// An address that the configuration gives an interface.
struct InterfaceAddress {
    interface: String,
    /// `None` if the file does not say, as when the kernel assigns it.
    vrf: Option<String>,
    address: Address,
    /// What is directly reachable through it.
    subnet: Prefix,
}

#[derive(Default)]
struct Interfaces(Vec<InterfaceAddress>);

impl Interfaces {
    /// The router's addresses on the subnets that hold `peer`.
    fn facing(&self, peer: Prefix, vrf: Option<&str>) -> Vec<Prefix> {
        let holds =
            |own: &&InterfaceAddress| own.subnet.contains(peer.network()) && own.subnet.length() <= peer.length();
        let in_vrf = |own: &&InterfaceAddress| own.vrf.is_none() || own.vrf.as_deref() == vrf;
        self.0
            .iter()
            .filter(|_| !peer.is_link_local())
            .filter(holds)
            .filter(in_vrf)
            .map(|own| own.address.into())
            .collect()
    }

    fn of(&self, interface: &str, peer: Prefix) -> Vec<Prefix> {
        let fits = |own: &&InterfaceAddress| {
            own.address.family() == peer.family() && own.address.is_link_local() == peer.is_link_local()
        };
        self.0.iter().filter(|own| own.interface == interface).filter(fits).map(|own| own.address.into()).collect()
    }
}

enum Block {
    Other,
    Interface { name: String, vrf: Option<String> },
    Bgp(usize),
    Bfd,
    Ldp,
}

pub(super) fn read(path: &Path, draft: &mut Draft) -> Result<(), Error> {
    let text = text::read(path)?;
    let (mut interfaces, mut instances) = (Interfaces::default(), Vec::<bgp::Instance>::new());
    let (mut bfd, mut ldp) = (bfd::Bfd::default(), ldp::Ldp::default());
    let mut block = Block::Other;
    for (index, text) in text.lines().enumerate() {
        let mut words: Vec<&str> = text.split_whitespace().collect();
        let negated = words.first() == Some(&"no");
        words.drain(..usize::from(negated));
        expand(&mut words);
        let line = Line { words, negated, file: path, number: index + 1 };
        let vrf = || line.after("vrf").or(line.after("view")).filter(|name| *name != "default").map(String::from);
        let mut warn = |what: &str| draft.warnings.push(format!("{}: {what}", line.source()));
        match (&line.words[..], &block) {
            ([], _) => {}
            ([first, ..], _) if first.starts_with(['!', '#']) => {}
            ([first, ..], _) if *first != "neighbor" && first.eq_ignore_ascii_case("neighbor") => {
                warn("FRR's keywords are in lower case, so this line is ignored")
            }
            (["router", "bgp", ..], _) if !negated => {
                let known = instances.iter().position(|instance| instance.vrf == vrf());
                block = Block::Bgp(known.unwrap_or(instances.len()));
                instances.extend(known.is_none().then(|| bgp::Instance::new(line.words.get(2).copied(), vrf())));
            }
            (["bfd"], _) if !negated => block = Block::Bfd,
            (["mpls", "ldp"], _) if !negated => {
                ldp.open(&line);
                block = Block::Ldp;
            }
            // LDP's address families list interfaces of their own.
            (["interface", name, ..], _) if !(matches!(block, Block::Ldp) && ldp.is_in_family()) => {
                block = Block::Interface { name: (*name).into(), vrf: vrf() };
            }
            ([first, ..], _) if OTHER_BLOCKS.contains(first) && !negated => block = Block::Other,
            (["ip" | "ipv6", "address", rest @ ..], Block::Interface { name, vrf }) if !negated => {
                match interface_address(rest) {
                    Some((address, subnet)) => interfaces.0.push(InterfaceAddress {
                        interface: name.clone(),
                        vrf: vrf.clone(),
                        address,
                        subnet,
                    }),
                    None => warn("this interface address cannot be read"),
                }
            }
            (["ip" | "ipv6", "ospf" | "ospf6" | "pim" | "rip", "bfd", ..] | ["isis", "bfd", ..], _) if !negated => {
                warn("this protocol finds its BFD peers at run time; add them by hand, or with `hopguard audit`");
            }
            (["ip" | "ipv6", "route", rest @ ..], _) if rest.contains(&"bfd") && !negated => {
                warn("a static route's BFD peer is not imported; add it by hand, or with `hopguard audit`");
            }
            (_, Block::Bgp(instance)) => instances[*instance].read(&line).unwrap_or_else(warn),
            (_, Block::Bfd) => bfd.read(&line).unwrap_or_else(warn),
            (_, Block::Ldp) => ldp.read(&line).unwrap_or_else(warn),
            _ => {}
        }
    }
    instances.iter().for_each(|instance| instance.propose(&interfaces, draft));
    bfd.propose(&interfaces, draft);
    ldp.propose(draft);
    let is_unlisted =
        |address: &Address| !address.is_link_local() && !draft.router.iter().any(|own| own.contains(*address));
    let unlisted: Vec<String> = interfaces
        .0
        .iter()
        .map(|own| own.address)
        .filter(is_unlisted)
        .take(8)
        .map(|address| address.to_string())
        .collect();
    if !draft.router.is_empty() && !unlisted.is_empty() {
        let advice = "add them, or packets to them will count as transit";
        draft.warnings.push(format!(
            "{}: --router leaves out the router's own {}; {advice}",
            path.display(),
            unlisted.join(", ")
        ));
    }
    Ok(())
}

/// `ADDRESS/LENGTH`, or `ADDRESS peer PREFIX`.
fn interface_address(words: &[&str]) -> Option<(Address, Prefix)> {
    let (own, far) = match words {
        [own, "peer", far, ..] => (*own, *far),
        [own, ..] => (*own, *own),
        [] => return None,
    };
    Some((parse_address(own.split('/').next()?).ok()?, network(far)?))
}

/// A prefix as FRR takes it, host bits and all.
fn network(text: &str) -> Option<Prefix> {
    let (address, length) = text.split_once('/')?;
    Some(Prefix::around(parse_address(address).ok()?, length.parse().ok()?))
}

/// Why a command that bears on a session was not understood.
type Understood = Result<(), &'static str>;

/// A count of hops or a TTL.
fn small_number<T: FromStr + PartialOrd + From<u8>>(word: Option<&&str>) -> Result<T, &'static str> {
    word.and_then(|word| word.parse().ok())
        .filter(|number| *number >= T::from(1))
        .ok_or("a number here cannot be read, so the line is ignored")
}

/// Where the router's address comes from when a peer names none: its subnet, unless `--router` covers that.
fn default_locals(interfaces: &Interfaces, peer: Prefix, vrf: Option<&str>, draft: &Draft) -> Vec<Prefix> {
    let facing = interfaces.facing(peer, vrf);
    let is_listed = |local: &Prefix| draft.router.iter().any(|own| own.contains(local.network()));
    if facing.iter().all(is_listed) { Vec::new() } else { facing }
}

fn vrf_comment(vrf: Option<&str>) -> Option<String> {
    vrf.map(|vrf| format!("In VRF {vrf}. If other VRFs use these addresses, bind it with `link` or `vlan`."))
}
