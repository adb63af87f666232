//! Random configurations.

use std::sync::Arc;

use hopguard_config::parse_prefix;
use hopguard_gtsm::{
    CustomService, DangerousPolicy, Elsewhere, FragmentMode, IcmpErrors, MplsModel, Policy, PortRange, Protocol, Rules,
    SendPolicy, Session, TcpResets, Unresolved,
};
use hopguard_packet::{Family, Prefix, Ttl, Vlans};
use hopguard_tests::ip;

use super::{Dice, OPENS, POOLS, TUNNEL_HEADS};

const PROTOCOLS: &[Protocol] = &[
    Protocol::BGP,
    Protocol::BGP,
    Protocol::BGP,
    Protocol::Tcp(646),
    Protocol::Udp(646),
    Protocol::BFD,
    Protocol::BFD,
    Protocol::BFD_MULTIHOP,
    Protocol::MICRO_BFD,
    Protocol::Udp(3785),
    Protocol::VRRP,
    Protocol::Ip(1),
    Protocol::Ip(58),
    Protocol::Ip(6),
    Protocol::Ip(17),
    Protocol::Ip(47),
    Protocol::Ip(4),
    Protocol::Ip(41),
    Protocol::Ip(50),
    Protocol::Ip(143),
    Protocol::Udp(4789),
];

impl Dice {
    pub fn rules(&mut self) -> Rules {
        let mut rules = Rules::default();
        rules.router_addresses = self.router_addresses();
        if self.one_in(2) {
            rules.router_tunnels =
                ["203.0.113.8/31", "2001:db8:bad::/48"].map(|text| parse_prefix(text).unwrap()).into();
        }
        if self.one_in(2) {
            let subnets =
                ["192.0.2.0/24", "203.0.113.80/31", "2001:db8::/64", "2001:db8:bad::/64", "2001:db8:bad::80/127"];
            rules.router_subnets = self.prefixes(&subnets, 2);
            rules.unresolved = self.pick(Unresolved::ALL);
        }
        if self.one_in(2) {
            rules.router_opens = OPENS.into_iter().filter(|_| !self.one_in(6)).collect();
        }
        rules.services = (0..self.pick(&[0, 0, 0, 1, 2, 3])).map(|index| self.service(index)).collect();
        rules.fragments = self.pick(&[FragmentMode::Pass, FragmentMode::Pass, FragmentMode::Drop]);
        rules.dangerous = self.pick(DangerousPolicy::ALL);
        rules.sessions = (0..self.0.usize(..14)).map(|index| self.session(index)).collect();
        if self.one_in(4) {
            self.crowd(&mut rules.sessions);
        }
        while !rules.sessions.is_empty() && self.one_in(2) {
            self.overlap(&mut rules.sessions);
        }
        // As in a file, some sessions name no `local` and get the router's addresses.
        for family in [Family::V4, Family::V6] {
            let list: Arc<[_]> = rules.router_addresses.iter().copied().filter(|own| own.family() == family).collect();
            let of_family = rules.sessions.iter_mut().filter(|session| session.peer.family() == family);
            of_family.filter(|_| !list.is_empty() && self.one_in(3)).for_each(|session| session.locals = list.clone());
            rules.default_locals[family as usize] = Some(list);
        }
        rules
    }

    pub fn router_addresses(&mut self) -> Vec<Prefix> {
        let mut texts = Vec::new();
        if self.one_in(4) {
            // Enough that the set is hashed rather than scanned.
            texts.extend((100..120).flat_map(|host| [format!("198.51.100.{host}"), format!("2001:db8:2::{host}")]));
        }
        texts.extend(["198.51.100.1", "fe80::1"].map(String::from).into_iter().filter(|_| self.one_in(8)));
        if !self.one_in(4) {
            texts.extend(["192.0.2.1", "2001:db8::1"].map(String::from));
        }
        texts.iter().map(|text| parse_prefix(text).unwrap()).collect()
    }

    fn prefixes(&mut self, texts: &[&str], odds: u8) -> Vec<Prefix> {
        self.some(texts, odds).into_iter().map(|text| parse_prefix(text).unwrap()).collect()
    }

    pub fn service(&mut self, index: usize) -> CustomService {
        use Protocol::{Ip, Tcp, Udp, UdpTo};
        let mut service = CustomService::default();
        (service.name, service.is_transit) = (format!("c{index}"), self.one_in(2));
        if !self.one_in(4) {
            service.protocols = self.some(&[Tcp(22), Udp(179), UdpTo(3784), Ip(1), Ip(17), Ip(50), Ip(58)], 4);
            let ranges = [(6, 32_768, 65_535), (6, 100, 646), (17, 1024, 40_000), (17, 3785, 49_151)];
            service.ranges = self.some(&ranges.map(|(protocol, first, last)| PortRange { protocol, first, last }), 5);
            service.ethertypes = self.some(&[0x88b8, 0x0806, 0x88f7], 5);
        }
        if self.one_in(2) {
            service.from =
                self.prefixes(&["192.0.2.0/24", "192.0.2.2", "203.0.113.8/31", "2001:db8::/32", "2001:db8::2"], 3);
            service.to = self.prefixes(&["192.0.2.1", "198.51.100.0/28", "224.0.0.0/4", "2001:db8::1"], 4);
        }
        service
    }

    /// Adds a session with another's peer and binding, which shares a local address that may come late in a long list.
    fn overlap(&mut self, sessions: &mut Vec<Session>) {
        let (model, other) = (self.0.choice(&sessions[..]).unwrap(), self.session(sessions.len()));
        let mut policy = Policy::clone(&other.policy);
        policy.binding = model.policy.binding;
        policy.services.push(self.pick(&model.policy.services));
        policy.services.dedup();
        let stem = if model.peer.family() == Family::V4 { "198.18.0." } else { "2001:2::" };
        let unused = (0..self.pick(&[0, 0, 4, 9, 70])).map(|host| parse_prefix(&format!("{stem}{host}")).unwrap());
        let locals = unused.chain([*model.locals.last().unwrap()]).collect();
        let session = Session { name: other.name, peer: model.peer, locals, policy: Arc::new(policy) };
        sessions.insert(self.0.usize(..=sessions.len()), session);
    }

    /// Gives one peer more sessions, each on a VLAN and most like its first.
    fn crowd(&mut self, sessions: &mut Vec<Session>) {
        let model = self.session(0);
        for _ in 0..self.pick(&[2, 3, 12, 20]) {
            let other = self.session(sessions.len());
            let mut policy = Policy::clone(if self.one_in(4) { &other.policy } else { &model.policy });
            let ids = [self.pick(&[100, 200, 7, 8, 9, 10]), self.pick(&[0, 0, 0, 100, 200])];
            policy.binding.vlans = Some(ids.iter().fold(Vlans::UNTAGGED, |vlans, id| vlans.with_inner(*id)));
            let has_own_locals = other.peer.family() == model.peer.family() && self.one_in(4);
            let locals = if has_own_locals { other.locals } else { model.locals.clone() };
            sessions.push(Session { name: other.name, peer: model.peer, locals, policy: Arc::new(policy) });
        }
    }

    fn session(&mut self, index: usize) -> Session {
        let pool = &POOLS[self.0.usize(..2)];
        let mut policy = Policy::new((0..self.0.usize(1..3)).map(|_| self.pick(PROTOCOLS)).collect());
        policy.min_ttl = Ttl(self.pick(&[255, 255, 254, 250]));
        policy.binding.link = self.link().filter(|_| self.one_in(3));
        policy.binding.vlans = self.one_in(4).then(|| {
            self.pick(&[&[][..], &[100], &[100, 200]]).iter().fold(Vlans::UNTAGGED, |vlans, id| vlans.with_inner(*id))
        });
        policy.binding.tunnel = self.one_in(8).then(|| ip(self.pick(TUNNEL_HEADS)).into());
        (policy.dangerous, policy.icmp_errors) = (self.pick(DangerousPolicy::ALL), self.pick(IcmpErrors::ALL));
        (policy.tcp_resets, policy.mpls, policy.send) =
            (self.pick(TcpResets::ALL), self.pick(MplsModel::ALL), self.pick(SendPolicy::ALL));
        policy.elsewhere = if self.one_in(4) { Elsewhere::Ignore } else { Elsewhere::Dangerous };
        let locals = (0..self.0.usize(1..3)).map(|_| parse_prefix(self.pick(pool.locals)).unwrap()).collect();
        Session {
            name: format!("s{index}"),
            peer: parse_prefix(self.pick(pool.peers)).unwrap(),
            locals,
            policy: Arc::new(policy),
        }
    }
}
