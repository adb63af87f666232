//! `router bgp`.

use hashbrown::HashMap;
use hopguard_packet::{Family, Prefix};

use super::{InterfaceAddress, Interfaces, Line, Understood, default_locals, network, small_number, vrf_comment};
use crate::import::{BFD, BFD_MULTIHOP, BGP, bgp_services, floor};
use crate::{Draft, Proposal, Standing, parse_address};

/// What a neighbour sets, or inherits from its peer-group.
#[derive(Clone, Default)]
struct Settings {
    remote_as: Option<String>,
    local_as: Option<String>,
    gtsm_hops: Option<u8>,
    ebgp_hops: Option<u8>,
    source: Option<String>,
    port: Option<u16>,
    bfd: Option<()>,
}

impl Settings {
    fn or(self, group: &Self) -> Self {
        let group = group.clone();
        Self {
            remote_as: self.remote_as.or(group.remote_as),
            local_as: self.local_as.or(group.local_as),
            gtsm_hops: self.gtsm_hops.or(group.gtsm_hops),
            ebgp_hops: self.ebgp_hops.or(group.ebgp_hops),
            source: self.source.or(group.source),
            port: self.port.or(group.port),
            bfd: self.bfd.or(group.bfd),
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Kind {
    /// Not an address, and not yet declared to be anything else.
    #[default]
    Word,
    Group,
    Unnumbered,
    Peer(Prefix),
}

#[derive(Default)]
struct Neighbour {
    name: String,
    kind: Kind,
    group: Option<String>,
    settings: Settings,
    source: String,
    removed: bool,
}

pub(super) struct Instance {
    asn: Option<String>,
    pub(super) vrf: Option<String>,
    neighbours: Vec<Neighbour>,
    by_name: HashMap<String, usize>,
}

impl Instance {
    pub(super) fn new(asn: Option<&str>, vrf: Option<String>) -> Self {
        Self { asn: asn.map(String::from), vrf, neighbours: Vec::new(), by_name: HashMap::new() }
    }

    pub(super) fn read(&mut self, line: &Line<'_>) -> Understood {
        let on = !line.negated;
        let (name, command) = match line.words[..] {
            ["bgp", "listen", "range", range, "peer-group", group] => {
                let range = network(range).ok_or("this listen range cannot be read")?;
                let neighbour = self.neighbour(&format!("{group}-{range}"), line);
                (neighbour.kind, neighbour.group, neighbour.removed) = (Kind::Peer(range), Some(group.into()), !on);
                return Ok(());
            }
            ["neighbor", name, ref command @ ..] => (name, command),
            _ => return Ok(()),
        };
        let neighbour = self.neighbour(name, line);
        let text = |word: &str| on.then(|| word.to_owned());
        match command {
            [] | ["peer-group"] | ["interface", ..] if !on => {
                *neighbour = Neighbour {
                    removed: true,
                    name: std::mem::take(&mut neighbour.name),
                    kind: neighbour.kind,
                    ..Neighbour::default()
                }
            }
            ["peer-group"] => neighbour.kind = Kind::Group,
            ["peer-group", group] => {
                (neighbour.group, neighbour.removed) = (text(group), !on);
                // Joining a group replaces these with the group's, even where it has none.
                if neighbour.settings.gtsm_hops.take().is_some() && on {
                    return Err(
                        "joining a peer-group discards the ttl-security set before it; put that line after this one",
                    );
                }
            }
            ["interface", ..] if matches!(neighbour.kind, Kind::Word | Kind::Unnumbered) => {
                (neighbour.kind, neighbour.removed) = (Kind::Unnumbered, false);
                neighbour.group = line.after("peer-group").map(String::from).or(neighbour.group.take());
                neighbour.settings.remote_as =
                    line.after("remote-as").map(String::from).or(neighbour.settings.remote_as.take());
            }
            ["remote-as", asn] => {
                (neighbour.settings.remote_as, neighbour.removed) = (text(asn), !on && neighbour.kind != Kind::Group)
            }
            ["local-as", rest @ ..] => neighbour.settings.local_as = rest.first().and_then(|asn| text(asn)),
            ["ttl-security", ..]
                if on
                    && neighbour.settings.ebgp_hops.is_some_and(|hops| hops > 1)
                    && neighbour.settings.gtsm_hops.is_none() =>
            {
                return Err("FRR refuses ttl-security after ebgp-multihop, so this line is ignored");
            }
            ["ttl-security", rest @ ..] => {
                neighbour.settings.gtsm_hops = on.then(|| small_number(rest.get(1))).transpose()?
            }
            ["ebgp-multihop"] => neighbour.settings.ebgp_hops = on.then_some(u8::MAX),
            ["ebgp-multihop", rest @ ..] => {
                neighbour.settings.ebgp_hops = on.then(|| small_number(rest.first())).transpose()?
            }
            ["update-source", rest @ ..] => neighbour.settings.source = rest.first().and_then(|source| text(source)),
            ["port", rest @ ..] => neighbour.settings.port = on.then(|| small_number(rest.first())).transpose()?,
            ["bfd"] => neighbour.settings.bfd = on.then_some(()),
            ["bfd", ..] if on => neighbour.settings.bfd = Some(()),
            _ => {}
        }
        Ok(())
    }

    fn neighbour(&mut self, name: &str, line: &Line<'_>) -> &mut Neighbour {
        let address = parse_address(name).ok();
        let name = address.map_or_else(|| name.to_owned(), |address| address.to_string());
        let index = *self.by_name.entry_ref(&name).or_insert(self.neighbours.len());
        if index == self.neighbours.len() {
            let kind = address.map_or(Kind::Word, |address| Kind::Peer(address.into()));
            self.neighbours.push(Neighbour { name, kind, source: line.source(), ..Neighbour::default() });
        }
        &mut self.neighbours[index]
    }

    pub(super) fn propose(&self, interfaces: &Interfaces, draft: &mut Draft) {
        for neighbour in self.neighbours.iter().filter(|neighbour| !neighbour.removed) {
            let peer = match neighbour.kind {
                Kind::Group => continue,
                Kind::Word => {
                    draft.warnings.push(format!(
                        "{}: this neighbor is not an address, an interface or a peer-group, so it is left out",
                        neighbour.source
                    ));
                    continue;
                }
                Kind::Unnumbered => Prefix::link_local(Family::V6),
                Kind::Peer(peer) => peer,
            };
            let group = neighbour.group.as_ref().map(|name| {
                self.by_name.get(name).map(|index| &self.neighbours[*index]).filter(|group| group.kind == Kind::Group)
            });
            let settings = group
                .flatten()
                .map_or_else(|| neighbour.settings.clone(), |group| neighbour.settings.clone().or(&group.settings));
            let mut bgp = self.bgp(neighbour, peer, &settings, interfaces, draft);
            if matches!(group, Some(None)) && settings.gtsm_hops.is_none() {
                bgp.standing = Standing::Unresolved("its peer-group is not defined in this file".into());
            }
            let bfd = settings.bfd.map(|()| self.bfd(&bgp, &settings, interfaces));
            draft.proposals.extend([bgp].into_iter().chain(bfd));
        }
    }

    fn bgp(
        &self,
        neighbour: &Neighbour,
        peer: Prefix,
        settings: &Settings,
        interfaces: &Interfaces,
        draft: &mut Draft,
    ) -> Proposal {
        let vrf = self.vrf.as_deref();
        let name = format!("bgp-{}{}", vrf.map(|vrf| format!("{vrf}-")).unwrap_or_default(), neighbour.name);
        let mut proposal = Proposal::new(name, BGP, peer, neighbour.source.clone());
        proposal.services = bgp_services([179, settings.port.unwrap_or(179)]);
        proposal.comments.extend(vrf_comment(vrf));
        match settings.gtsm_hops {
            Some(hops) => proposal.min_ttl = floor(hops),
            None => proposal.standing = Standing::Unprotected("it has no ttl-security".into()),
        }
        proposal.locals = match settings.source.as_deref().map(|source| (source, parse_address(source))) {
            Some((_, Ok(address))) => vec![address.into()],
            Some((interface, Err(_))) => interfaces.of(interface, peer),
            None => default_locals(interfaces, peer, vrf, draft),
        };
        if settings.source.is_some()
            && proposal.locals.is_empty()
            && settings.gtsm_hops.is_some()
            && !peer.is_link_local()
        {
            let unknown = "its update-source interface has no address in this file, so any address given with --router stands for it";
            draft.warnings.push(format!("{}: {}: {unknown}", neighbour.source, proposal.name));
        }
        if neighbour.kind == Kind::Unnumbered {
            proposal.comments.push(format!(
                "Unnumbered, on {}. Until `link` or `vlan` binds it, this covers every link-local peer.",
                neighbour.name
            ));
            // Given a /30 or /31, and without v6only, bgpd peers with that subnet's other address instead.
            let is_pair = |own: &InterfaceAddress| {
                own.interface == neighbour.name && own.subnet.family() == Family::V4 && own.subnet.length() >= 30
            };
            if interfaces.0.iter().any(is_pair) {
                let doubt = "its interface has an IPv4 /30 or /31, over which FRR peers unless `v6only` is set; add that peer by hand";
                draft.warnings.push(format!("{}: {}: {doubt}", neighbour.source, proposal.name));
            }
        }
        proposal
    }

    /// bgpd hands bfdd its own outgoing TTL as the hop count, and `ttl-security` makes that 255.
    fn bfd(&self, bgp: &Proposal, settings: &Settings, interfaces: &Interfaces) -> Proposal {
        let remote = settings.remote_as.as_deref();
        let is_internal = remote == Some("internal")
            || (remote.is_some() && remote == settings.local_as.as_deref().or(self.asn.as_deref()));
        let is_adjacent = bgp.peer.is_link_local() || !interfaces.facing(bgp.peer, self.vrf.as_deref()).is_empty();
        let hops = if settings.gtsm_hops.is_some() { u8::MAX } else { settings.ebgp_hops.unwrap_or(1) };
        let mut proposal = Proposal::new(bgp.name.replacen("bgp", "bfd", 1), BFD, bgp.peer, bgp.source.clone());
        proposal.locals.clone_from(&bgp.locals);
        if is_internal && !is_adjacent {
            proposal.standing = Standing::Unresolved(
                "iBGP uses single-hop BFD only on a shared subnet, and this file shows none".into(),
            );
        } else if !is_internal && hops > 1 {
            (proposal.services, proposal.min_ttl) = (vec![BFD_MULTIHOP], floor(hops));
            if hops == u8::MAX {
                let why = "with ttl-security or a bare ebgp-multihop, FRR runs multihop BFD (udp/4784) and accepts any TTL; `hopguard audit` shows what the peer sends";
                proposal.standing = Standing::Unprotected(why.into());
            }
        }
        proposal
    }
}
