//! Which custom service a packet is, in a few loads whatever the configuration.

use hopguard_packet::{Address, Transport, ethertype, protocol};

use super::builtin::Builtins;
use super::listing::Listing;
use crate::packet::Flow;
use crate::{BuiltinService, CustomService, MAX_CUSTOM_SERVICES, Protocol, Rules, ServiceId};

/// A packet has a *slot* for each of its ends: its protocol number, or if it has ports one from here on.
pub(crate) const FIRST_PORT_SLOT: u32 = 256;

/// A bit for each custom service, in order.
pub(crate) type Customs = u64;

/// The services that fit a slot.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Fits {
    as_destination: Customs,
    as_source: Customs,
    /// The slot is a built-in service's port, which these do not name. They make no packet to it transit.
    barred: Customs,
}

pub(crate) struct Services {
    pub(crate) builtins: Builtins,
    /// No custom service tells this port from a higher one, so they all share its slots.
    pub(crate) last_port: u32,
    /// By slot, an index into `fits`. Empty if there is no custom service.
    slots: Box<[u16]>,
    fits: Vec<Fits>,
    /// The services that name each ethertype.
    ethertypes: Vec<(u16, Customs)>,
    any_protocol: Customs,
    /// These take no share. A frame that one does not make transit goes on to the next service that fits.
    transit: Customs,
    pub(crate) from: Listing,
    pub(crate) to: Listing,
    /// The id of each of `Rules::services`.
    pub(super) ids: Vec<ServiceId>,
    /// The id for each bit of a set of services, and last `None` for the empty set.
    padded_ids: [Option<ServiceId>; MAX_CUSTOM_SERVICES + 1],
    /// The id that was given out last.
    latest: u8,
}

impl Services {
    /// A service that `previous` has under the same name keeps its id.
    pub(super) fn new(rules: &Rules, previous: Option<(&Self, &[CustomService])>) -> Self {
        let services = &rules.services[..rules.services.len().min(MAX_CUSTOM_SERVICES)];
        let transit = those(services, |service| service.is_transit);
        let named = services.iter().flat_map(|service| &service.protocols).copied();
        let ports = named.chain(builtin_ports().filter(|_| transit != 0)).filter_map(Protocol::port);
        let ports = ports.chain(services.iter().flat_map(|service| &service.ranges).map(|range| range.last));
        let last_port = ports.max().map_or(0, |port| u32::from(port) + 1);
        let (slots, fits) = slots(services, last_port);
        let (ids, latest) = ids(services, previous);
        let naming = |kind: &u16| (*kind, those(services, |service| service.ethertypes.contains(kind)));
        let mut ethertypes: Vec<_> = services.iter().flat_map(|service| &service.ethertypes).map(naming).collect();
        ethertypes.sort_unstable();
        ethertypes.dedup();
        Self {
            builtins: Builtins::new(rules),
            last_port,
            slots,
            fits,
            ethertypes,
            any_protocol: those(services, CustomService::has_any_protocol),
            transit,
            from: Listing::new(services, |service| &service.from),
            to: Listing::new(services, |service| &service.to),
            padded_ids: std::array::from_fn(|at| ids.get(at).copied()),
            ids,
            latest,
        }
    }

    #[inline(always)]
    pub(crate) fn has_custom(&self) -> bool {
        !self.ids.is_empty()
    }

    #[inline(always)]
    pub(crate) fn has_transit(&self) -> bool {
        self.transit != 0
    }

    /// The slots of a packet's destination and source.
    #[inline]
    fn slots(&self, transport: Transport) -> [u32; 2] {
        match transport {
            Transport::Ports { protocol, source, destination } => {
                [destination, source].map(|port| port_slot(protocol, u32::from(port).min(self.last_port)))
            }
            Transport::Portless { protocol } | Transport::PortsHidden { protocol } => [protocol.into(); 2],
            // No service can name an extension header.
            Transport::Hidden => [protocol::HOP_BY_HOP.into(); 2],
        }
    }

    /// The services whose `from` and `to` hold these addresses.
    #[inline]
    fn admitting(&self, source: Address, destination: Address) -> Customs {
        self.from.of(source) & self.to.of(destination)
    }

    #[inline(always)]
    fn fits(&self, slot: u32) -> Fits {
        self.slots.get(slot as usize).map_or(Fits::default(), |at| self.fits[usize::from(*at)])
    }

    /// The custom service whose share a packet with these slots and this [`Self::admitting`] draws on.
    #[inline(always)]
    pub(crate) fn custom(&self, [to, from]: [u32; 2], admitting: Customs) -> Option<ServiceId> {
        self.first((self.fits(to).as_destination | self.fits(from).as_source) & admitting)
    }

    #[inline(always)]
    pub(crate) fn custom_of_flow(&self, flow: &Flow) -> Option<ServiceId> {
        let find = || self.custom(self.slots(flow.transport), self.admitting(flow.source, flow.destination));
        self.has_custom().then(find)?
    }

    /// The custom service of a frame that holds no IP packet, and has this type or length field.
    #[inline(always)]
    pub(crate) fn custom_of_type(&self, kind: u16) -> Option<ServiceId> {
        self.has_custom().then(|| self.first((self.any_protocol | self.naming(kind)) & self.without_addresses()))?
    }

    #[inline(always)]
    fn first(&self, fitting: Customs) -> Option<ServiceId> {
        self.padded_ids[(fitting & !self.transit).trailing_zeros() as usize]
    }

    /// Whether the first service that fits these slots and this [`Self::admitting`] makes a packet transit.
    #[inline(always)]
    pub(crate) fn forwards(&self, [to, from]: [u32; 2], admitting: Customs) -> bool {
        let to = self.fits(to);
        self.starts_with_transit((to.as_destination | self.fits(from).as_source) & admitting & !to.barred)
    }

    pub(crate) fn forwards_flow(&self, flow: &Flow) -> bool {
        flow.transport != Transport::Hidden
            && self.forwards(self.slots(flow.transport), self.admitting(flow.source, flow.destination))
    }

    /// A link's own protocols are made transit only by name.
    #[inline(always)]
    pub(crate) fn forwards_type(&self, kind: u16) -> bool {
        self.has_transit() && {
            let is_listed = BuiltinService::ETHERTYPES.iter().any(|(known, _)| *known == kind);
            let barred =
                if is_listed || kind < ethertype::FIRST || kind == ethertype::PPPOE { self.transit } else { 0 };
            self.starts_with_transit((self.any_protocol & !barred | self.naming(kind)) & self.without_addresses())
        }
    }

    #[inline(always)]
    fn starts_with_transit(&self, fitting: Customs) -> bool {
        fitting & fitting.wrapping_neg() & self.transit != 0
    }

    fn naming(&self, kind: u16) -> Customs {
        self.ethertypes.binary_search_by_key(&kind, |(named, _)| *named).map_or(0, |at| self.ethertypes[at].1)
    }

    fn without_addresses(&self) -> Customs {
        self.from.anyone & self.to.anyone
    }
}

#[inline(always)]
fn port_slot(protocol: u8, port: u32) -> u32 {
    FIRST_PORT_SLOT + 2 * port + u32::from(protocol == protocol::UDP)
}

fn builtin_ports() -> impl Iterator<Item = Protocol> {
    BuiltinService::ALL.iter().flat_map(|service| service.protocols()).copied().filter(|it| it.port().is_some())
}

/// The slots that fit `service` as a destination, and whether they do as a source too.
fn slots_of(service: Protocol, last_port: u32) -> (Vec<u32>, bool) {
    let number = service.protocol();
    let slots = match service.port() {
        Some(port) => vec![port_slot(number, port.into())],
        None if matches!(number, protocol::TCP | protocol::UDP) => {
            (0..=last_port).map(|port| port_slot(number, port)).chain([number.into()]).collect()
        }
        None => vec![number.into()],
    };
    (slots, matches!(service, Protocol::Tcp(_) | Protocol::Udp(_)))
}

fn slots(services: &[CustomService], last_port: u32) -> (Box<[u16]>, Vec<Fits>) {
    let count = if services.is_empty() { 0 } else { port_slot(protocol::UDP, last_port) as usize + 1 };
    let mut slots =
        vec![Fits { as_destination: those(services, CustomService::has_any_protocol), ..Fits::default() }; count];
    for (at, custom) in services.iter().enumerate() {
        for (fitting, either_end) in custom.protocols.iter().map(|service| slots_of(*service, last_port)) {
            for slot in fitting {
                slots[slot as usize].as_destination |= 1 << at;
                slots[slot as usize].as_source |= Customs::from(either_end) << at;
            }
        }
        // In order, so that ranges that overlap cost no more than one.
        let (mut ranges, mut next) = (custom.ranges.clone(), (0, 0));
        ranges.sort_unstable();
        for range in ranges {
            let first = next.max((range.protocol, range.first.into())).1;
            (first..=range.last.into())
                .for_each(|port| slots[port_slot(range.protocol, port) as usize].as_destination |= 1 << at);
            next = next.max((range.protocol, u32::from(range.last) + 1));
        }
    }
    for builtin in builtin_ports() {
        let (protocol, port) = (builtin.protocol(), builtin.port().unwrap_or_default());
        let barred = those(services, |service| service.is_transit && !service.names_port(protocol, port));
        if barred != 0 {
            slots[port_slot(protocol, port.into()) as usize].barred = barred;
        }
    }
    let mut fits = slots.clone();
    fits.dedup();
    fits.sort_unstable();
    fits.dedup();
    fits.shrink_to_fit();
    (slots.iter().map(|its| fits.partition_point(|other| other < its) as u16).collect(), fits)
}

pub(super) fn those(services: &[CustomService], is_one: impl Fn(&CustomService) -> bool) -> Customs {
    services.iter().enumerate().map(|(at, service)| Customs::from(is_one(service)) << at).sum()
}

/// New services get their ids in rotation, so that none inherits the frames that a removed one left waiting.
fn ids(services: &[CustomService], previous: Option<(&Services, &[CustomService])>) -> (Vec<ServiceId>, u8) {
    let first = BuiltinService::ALL.len() as u8;
    let (old_ids, old) = previous.map_or((&[][..], &[][..]), |(index, old)| (&index.ids, old));
    let mut latest = previous.map_or(u8::MAX, |(index, _)| index.latest);
    let id = |service: &CustomService| {
        if let Some((id, _)) = old_ids.iter().zip(old).find(|(_, was)| was.name == service.name) {
            return *id;
        }
        loop {
            latest = latest.checked_add(1).unwrap_or(first);
            if !old_ids.contains(&ServiceId(latest)) {
                return ServiceId(latest);
            }
        }
    };
    (services.iter().map(id).collect(), latest)
}
