//! From BGP neighbours to their sessions.

use hopguard_gtsm::Protocol;
use hopguard_packet::{Family, Prefix};

use super::Instance;
use super::neighbour::{Group, Kind, Name, Neighbour, RemoteAs, Settings};
use crate::import::frr::bfd::Bfd;
use crate::import::frr::interfaces::{Interfaces, vrf_comment};
use crate::import::{Found, accept_any_ttl, bgp_protocols, doubted, floor};
use crate::{Error, Proposal, Standing, parse_address};

impl<'a> Instance<'a> {
    pub(in crate::import::frr) fn propose(
        &self,
        interfaces: &Interfaces<'a>,
        profiles: &Bfd<'a>,
        found: &mut Found,
    ) -> Result<(), Error> {
        let undeclared = self.neighbours.iter().filter(|neighbour| neighbour.kind == Kind::Undeclared);
        let ownerless = undeclared.max_by_key(|neighbour| neighbour.settings.gtsm.count);
        for neighbour in self.neighbours.iter().filter(|neighbour| !self.is_removed(neighbour)) {
            let (peer, name) = match (neighbour.name, neighbour.kind, neighbour.group) {
                (_, Kind::Group, _) => continue,
                (Name::Word(_), Kind::Undeclared, _) => {
                    let what = "this neighbor is not an address, an interface or a peer-group, so it is left out";
                    found.warn(&neighbour.place, what);
                    continue;
                }
                (Name::Word(interface), ..) => (Prefix::link_local(Family::V6), interface.to_owned()),
                (Name::Address(address), ..) => (address.into(), address.to_string()),
                (Name::Range(range), _, Group::Defined(_, group)) => (range, format!("{group:.64}-{range}")),
                (Name::Range(range), ..) => (range, range.to_string()),
            };
            let vrf = self.vrf.map(|vrf| format!("{vrf:.64}-")).unwrap_or_default();
            let mut bgp = Proposal::new(format!("bgp-{vrf}{name}"), Protocol::BGP, peer, neighbour.place.to_string());
            let settings = self.settings(neighbour);
            self.fill_in(&mut bgp, &settings, interfaces);
            remark(&mut bgp, neighbour, &settings, interfaces, found);
            let mut bfd = settings.has_bfd.then(|| self.bfd(&bgp, neighbour, &settings, interfaces, profiles));
            if let Some(standing) = self.unresolved(neighbour, &settings, ownerless) {
                // Single-hop BFD is at 255 whatever the settings.
                let multihop = bfd.as_mut().filter(|bfd| bfd.services != [Protocol::BFD]);
                multihop.into_iter().chain([&mut bgp]).for_each(|session| session.standing = standing.clone());
            }
            [bgp].into_iter().chain(bfd).try_for_each(|session| found.add(session))?;
        }
        Ok(())
    }

    /// The standing of a neighbour whose settings may not be all that FRR has for it.
    /// `ownerless` has settings but does not exist, so its name may be a damaged one of any other's.
    fn unresolved(
        &self,
        neighbour: &Neighbour<'a>,
        settings: &Settings<'a>,
        ownerless: Option<&Neighbour<'a>>,
    ) -> Option<Standing> {
        let is_looser =
            |other: &&Neighbour<'a>| settings.gtsm.count.is_some() && other.settings.gtsm.count > settings.gtsm.count;
        let of_others = self.doubt.as_ref().or(ownerless.filter(is_looser).map(|other| &other.place));
        let of_group = self.group_of(neighbour).and_then(|group| group.doubt.as_ref());
        let why = match (neighbour.doubt.as_ref().or(of_group).or(of_others), neighbour.group) {
            (Some(place), _) => return Some(doubted(place)),
            (_, Group::Undefined) if settings.gtsm.count.is_none() => "its peer-group is not defined before it is used",
            _ if neighbour.kind == Kind::Undeclared => "FRR has no such peer without a remote-as or a peer-group",
            _ => return None,
        };
        Some(Standing::Unresolved(why.into()))
    }

    fn fill_in(&self, bgp: &mut Proposal, settings: &Settings<'a>, interfaces: &Interfaces<'a>) {
        bgp.services = bgp_protocols([None, settings.port]);
        bgp.comments.extend(vrf_comment(self.vrf));
        match settings.gtsm.count {
            Some(hops) => bgp.min_ttl = floor(hops),
            None => bgp.standing = Standing::Unprotected("it has no ttl-security".into()),
        }
        bgp.locals = match settings.source.map(|source| (source, parse_address(source))) {
            Some((_, Ok(address))) => vec![address.into()],
            Some((interface, Err(_))) => interfaces.of(interface, bgp.peer),
            None => interfaces.default_locals(bgp.peer, self.vrf),
        };
    }

    /// bgpd hands bfdd its own outgoing TTL as the hop count, and `ttl-security` makes that 255.
    fn bfd(
        &self,
        bgp: &Proposal,
        neighbour: &Neighbour<'a>,
        settings: &Settings<'a>,
        interfaces: &Interfaces<'a>,
        profiles: &Bfd<'a>,
    ) -> Proposal {
        let own_as = settings.local_as.or(self.asn).map(RemoteAs::Number);
        let is_internal =
            settings.remote_as.is_some_and(|remote| remote == RemoteAs::Internal || Some(remote) == own_as);
        let is_adjacent = bgp.peer.is_link_local() || !interfaces.facing(bgp.peer, self.vrf).is_empty();
        let hops = match settings.gtsm.count {
            _ if is_internal || neighbour.kind.is_unnumbered() => 1,
            Some(_) => u8::MAX,
            None => settings.ebgp.count.unwrap_or(1),
        };
        let mut bfd = Proposal::new(bgp.name.replacen("bgp", "bfd", 1), Protocol::BFD, bgp.peer, bgp.source.clone());
        bfd.locals.clone_from(&bgp.locals);
        match hops {
            _ if is_internal && !is_adjacent => {
                let why = "iBGP uses single-hop BFD only on a shared subnet, and this file shows none";
                bfd.standing = Standing::Unresolved(why.into());
            }
            1 => {}
            u8::MAX => accept_any_ttl(
                &mut bfd,
                "with ttl-security or a bare ebgp-multihop, FRR runs multihop BFD (udp/4784) and accepts any TTL",
            ),
            _ => {
                bfd.services = vec![Protocol::BFD_MULTIHOP];
                profiles.set_floor(&mut bfd, Some(floor(hops)), settings.bfd_profile);
            }
        }
        bfd
    }
}

/// Tells what the operator may have to add or correct by hand.
fn remark(
    bgp: &mut Proposal,
    neighbour: &Neighbour<'_>,
    settings: &Settings<'_>,
    interfaces: &Interfaces<'_>,
    found: &mut Found,
) {
    let mut warn = |what| found.warn(&neighbour.place, format!("{}: {what}", bgp.name));
    if settings.source.is_some() && bgp.locals.is_empty() && settings.gtsm.count.is_some() && !bgp.peer.is_link_local()
    {
        warn(
            "its update-source interface has no address in this file, so any address given with --router stands for it",
        );
    }
    if neighbour.settings.gtsm.count.is_some_and(|own| Some(own) != settings.gtsm.count) {
        warn("a later line of its peer-group overwrites its own ttl-security; put its own last");
    }
    let Name::Word(interface) = neighbour.name else { return };
    // Given a /30 or /31, bgpd peers with that subnet's other address instead.
    if neighbour.kind == Kind::Unnumbered && interfaces.has_ipv4_pair(interface) {
        warn(
            "its interface has an IPv4 /30 or /31, over which FRR peers unless `v6only` is set; add that peer by hand",
        );
    }
    bgp.comments.push(format!(
        "Unnumbered, on {interface}. Until `link` or `vlan` binds it, this covers every link-local peer."
    ));
}
