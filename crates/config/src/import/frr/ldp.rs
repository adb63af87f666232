//! `mpls ldp`.

use hopguard_packet::{Address, Family, Prefix, Ttl};

use super::{Line, Understood, small_number};
use crate::import::LDP;
use crate::{Draft, Proposal, Standing, parse_address};

#[derive(Clone, Copy)]
enum Security {
    Default,
    Hops(u8),
    Disabled,
}

struct Neighbour {
    lsr_id: Address,
    security: Security,
    source: String,
}

#[derive(Clone, Copy, Default)]
struct AddressFamily {
    transport: Option<Address>,
    gtsm_disabled: bool,
}

#[derive(Default)]
pub(super) struct Ldp {
    source: Option<String>,
    neighbours: Vec<Neighbour>,
    families: [Option<AddressFamily>; 2],
    inside: Option<Family>,
    in_interface: bool,
}

impl Ldp {
    pub(super) fn open(&mut self, line: &Line<'_>) {
        self.source.get_or_insert_with(|| line.source());
    }

    pub(super) fn is_in_family(&self) -> bool {
        self.inside.is_some()
    }

    pub(super) fn read(&mut self, line: &Line<'_>) -> Understood {
        let family = self.inside.map(|family| self.families[family as usize].get_or_insert_default());
        match (&line.words[..], family) {
            (["address-family", name], _) => self.inside = Some(if *name == "ipv6" { Family::V6 } else { Family::V4 }),
            (["interface", ..], _) => self.in_interface = true,
            (["exit" | "quit"], _) if self.in_interface => self.in_interface = false,
            (["exit-address-family" | "exit" | "quit"], _) => (self.inside, self.in_interface) = (None, false),
            (["ttl-security", "disable"], Some(family)) => family.gtsm_disabled = !line.negated,
            (["discovery", "transport-address", address], Some(family)) => {
                family.transport = Some(parse_address(address).map_err(|_| "this transport address cannot be read")?);
            }
            (["neighbor", _, "targeted"], _) => {
                return Err(
                    "a targeted LDP neighbour's distance and transport address are not in this file; add it by hand",
                );
            }
            (["neighbor", id, command @ ..], _) => {
                let lsr_id = parse_address(id).map_err(|_| "this LDP neighbour's LSR-ID cannot be read")?;
                let index = self.neighbours.iter().position(|known| known.lsr_id == lsr_id).unwrap_or_else(|| {
                    self.neighbours.push(Neighbour { lsr_id, security: Security::Default, source: line.source() });
                    self.neighbours.len() - 1
                });
                self.neighbours[index].security = match command {
                    ["ttl-security", ..] if line.negated => Security::Default,
                    ["ttl-security", "disable"] => Security::Disabled,
                    ["ttl-security", _, hops @ ..] => Security::Hops(small_number(hops.first())?),
                    _ => return Ok(()),
                };
            }
            _ => {}
        }
        Ok(())
    }

    pub(super) fn propose(&self, draft: &mut Draft) {
        let Some(source) = &self.source else { return };
        draft.warnings.push(format!("{source}: LDP finds most neighbours at run time, and those are not imported; `hopguard audit` finds them in a capture"));
        let [v4, v6] = self.families;
        for neighbour in &self.neighbours {
            let mut proposal = Proposal::new(
                format!("ldp-{}", neighbour.lsr_id),
                LDP,
                neighbour.lsr_id.into(),
                neighbour.source.clone(),
            );
            proposal.locals.extend(v4.and_then(|family| family.transport).map(Prefix::from));
            // One hop more than bgpd allows: Linux counts a hop for popping an explicit-null label.
            proposal.min_ttl =
                Ttl(u8::MAX - if let Security::Hops(hops) = neighbour.security { hops.min(254) } else { 1 });
            proposal.standing = match neighbour.security {
                Security::Disabled => Standing::Unprotected("its ttl-security is disabled".into()),
                Security::Default if v4.is_some_and(|family| family.gtsm_disabled) => {
                    Standing::Unprotected("ttl-security is disabled for IPv4".into())
                }
                Security::Default => Standing::Unresolved(
                    "over IPv4 GTSM is negotiated, and this file cannot show whether the peer offers it".into(),
                ),
                Security::Hops(_) if v4.is_none() && v6.is_some() => {
                    Standing::Unresolved("it peers over IPv6, and its LSR-ID does not give that address".into())
                }
                Security::Hops(_) => {
                    let caveat = "is named by its LSR-ID; if its transport address differs, this session matches nothing until `peer` is corrected";
                    draft.warnings.push(format!("{}: {} {caveat}", neighbour.source, proposal.name));
                    Standing::Enforced
                }
            };
            draft.proposals.push(proposal);
        }
    }
}
