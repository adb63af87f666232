//! BIRD's configuration: `define`, `listen`, and the `bgp` and `bfd` protocols and templates.

mod bfd;
mod bgp;
mod constants;
mod includes;
mod lexer;
mod statements;

use std::path::Path;

use hashbrown::HashMap;

use self::bgp::Bgp;
use self::constants::Constants;
use self::statements::{Event, Statement, Statements};
use super::{Found, Place, mentions};
use crate::Error;

pub(super) fn read(path: &Path, found: &mut Found) -> Result<(), Error> {
    let (mut statements, mut reader) = (Statements::default(), Reader::default());
    lexer::read(path, &mut |token| statements.push(token, |event| reader.read(event, found)))?;
    statements.finish()?;
    reader.propose(found)
}

/// Whose braces are open.
#[derive(Default)]
enum Block {
    #[default]
    Other,
    Bgp(Header, Bgp),
    Bfd(Role),
    /// A protocol that may find BFD peers as it runs.
    BfdClient,
    /// What it opened with is not understood.
    Unknown(Place),
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Protocol,
    Template,
}

struct Header {
    role: Role,
    name: String,
    place: Place,
}

enum Peer {
    Bgp(Header, Bgp),
    Bfd(bfd::Neighbour),
}

#[derive(Default)]
struct Reader {
    block: Block,
    constants: Constants,
    /// A protocol can serve as a template too.
    templates: HashMap<String, Bgp>,
    unnamed: usize,
    /// Kept to the end, because `listen` may come last.
    peers: Vec<Peer>,
    listener: bgp::Listener,
}

impl Reader {
    fn read(&mut self, event: Event<'_>, found: &mut Found) -> Result<(), Error> {
        match (event, &mut self.block) {
            (Event::TopLevel(statement), _) => self.block = self.top_level(&statement, found)?,
            (Event::Option(option), Block::Bgp(_, bgp)) => bgp.read(&option, &self.constants, found),
            (Event::Option(option), Block::Bfd(role)) => {
                // BIRD passes none of a template's neighbours on.
                let neighbour = bfd::read(&option, &self.constants, found).filter(|_| *role == Role::Protocol);
                self.peers.extend(neighbour.map(Peer::Bfd));
            }
            (Event::Option(option) | Event::Nested(option), Block::BfdClient) if bfd::is_requested(&option) => {
                let what = "this protocol's BFD peers are not imported; add them by hand, or with `hopguard audit`";
                found.warn(option.place, what);
                self.block = Block::Other;
            }
            (Event::Option(option), Block::Unknown(place)) if option.words.contains(&"neighbor") => {
                return Err(not_understood(place));
            }
            (Event::Missing(place, what), block) => {
                found.warn(place, what);
                if let Block::Bgp(_, bgp) = block {
                    bgp.doubt(place);
                }
            }
            (Event::Closed, block) => {
                if let Block::Bgp(header, bgp) = std::mem::take(block) {
                    self.templates.insert(header.name.clone(), bgp.clone());
                    self.peers.extend((header.role == Role::Protocol).then_some(Peer::Bgp(header, bgp)));
                }
            }
            (Event::Option(_) | Event::Nested(_), _) => {}
        }
        found.check_sessions(self.peers.len())
    }

    /// Returns the block that the statement opens, if braces follow.
    fn top_level(&mut self, statement: &Statement<'_>, found: &mut Found) -> Result<Block, Error> {
        let (words, place) = (&statement.words[..], statement.place);
        // As when a semicolon is lost.
        if words.windows(2).skip(1).any(|pair| matches!(pair, ["protocol" | "template", "bgp" | "bfd"])) {
            return Err(not_understood(place));
        }
        match *words {
            ["define", name, "=", ref value @ ..] => self.constants.define(name, value),
            ["listen", "bgp", ref options @ ..] => self.listener.read(options, place, &self.constants, found),
            [role @ ("protocol" | "template"), kind @ ("bgp" | "bfd"), ref rest @ ..] => {
                let role = if role == "protocol" { Role::Protocol } else { Role::Template };
                let (name, parent) = match *rest {
                    [] => (None, None),
                    [name] => (Some(name), None),
                    ["from", parent] => (None, Some(parent)),
                    [name, "from", parent] => (Some(name), Some(parent)),
                    _ => return Err(not_understood(place)),
                };
                return Ok(if kind == "bfd" { Block::Bfd(role) } else { self.bgp(role, name, parent, place) });
            }
            ["protocol" | "template", "ospf" | "static" | "rip" | "babel", ..] => return Ok(Block::BfdClient),
            ["protocol" | "template", kind, ..] if OTHER_PROTOCOLS.contains(&kind) => {}
            [first, ..] if OTHER_STATEMENTS.contains(&first) => {}
            [] | [_, "table", ..] | [_, _, "table", ..] => {}
            _ if words.iter().any(|word| mentions(word, HINTS)) => return Err(not_understood(place)),
            _ => {
                found.warn(place, "this statement is not understood, and is ignored: it names no BGP or BFD setting");
                return Ok(Block::Unknown(place.clone()));
            }
        }
        Ok(if words.is_empty() { Block::Unknown(place.clone()) } else { Block::Other })
    }

    fn bgp(&mut self, role: Role, name: Option<&str>, parent: Option<&str>, place: &Place) -> Block {
        let inherited = |parent| self.templates.get(parent).cloned().unwrap_or_else(Bgp::without_its_template);
        let bgp = parent.map_or_else(Bgp::default, inherited);
        self.unnamed += usize::from(name.is_none());
        let name = name.map_or_else(|| format!("bgp{}", self.unnamed), String::from);
        Block::Bgp(Header { role, name, place: place.clone() }, bgp)
    }

    fn propose(self, found: &mut Found) -> Result<(), Error> {
        let lost = self.peers.iter().find_map(|peer| match peer {
            Peer::Bgp(header, bgp) if bgp.has_lost_its_peer() => Some(&header.place),
            _ => None,
        });
        self.peers.iter().try_for_each(|peer| match peer {
            Peer::Bgp(header, bgp) => bgp.propose(&header.name, &header.place, &self.listener, lost, found),
            Peer::Bfd(neighbour) => found.add(neighbour.session()),
        })
    }
}

/// A whole protocol may be hidden here, so no list of peers can be trusted.
fn not_understood(place: &Place) -> Error {
    place.error("this statement is not understood, and may bear on a session; `bird -p` checks the file")
}

/// Parts of words that give away a damaged statement.
const HINTS: &[&str] = &["bgp", "bfd", "define", "include", "listen", "neighbor", "multihop", "ttl", "security"];

#[rustfmt::skip]
const OTHER_PROTOCOLS: &[&str] = &[
    "aggregator", "bmp", "bridge", "device", "direct", "evpn", "kernel", "l3vpn", "mrt", "perf", "pipe", "radv", "rpki",
    "snmp",
];

/// The other statements of BIRD 1.6 to 3, and the types that declare a filter's variables before its body.
#[rustfmt::skip]
const OTHER_STATEMENTS: &[&str] = &[
    "attribute", "bgpmask", "bgppath", "bool", "bytestring", "cli", "clist", "debug", "ec", "eclist", "enum", "eval",
    "filter", "function", "graceful", "hostname", "int", "ip", "lc", "lclist", "log", "mac", "mpls", "mrtdump", "pair",
    "prefix", "quad", "rd", "route", "router", "string", "table", "thread", "threads", "timeformat", "watchdog",
];
