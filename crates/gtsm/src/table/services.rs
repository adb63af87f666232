//! Which custom service a packet is, in a few loads whatever the configuration.

use std::collections::BTreeMap;

use hopguard_packet::{Address, Prefix, Transport, protocol};

use super::addresses::Net;
use super::index::Index;
use crate::{BuiltinService, CustomService, MAX_CUSTOM_SERVICES, Protocol, ServiceId};

/// A packet has a *slot* for each of its ends: its protocol number, or if it has ports one from here on.
pub(crate) const FIRST_PORT_SLOT: u32 = 256;

const FEW_PREFIXES: usize = 16;

/// A bit for each custom service, in order.
type Customs = u64;

pub(crate) struct Services {
    /// No custom service names this port or a higher one, so they all share its slots.
    pub(crate) last_port: u32,
    /// By slot, an index into `custom_sets`. Empty if there is no custom service.
    custom: Box<[u16]>,
    custom_sets: Vec<[Customs; 2]>,
    from_anyone: Customs,
    /// For each `from` prefix, the services that list it or one around it.
    pub(crate) from: Index,
    /// The prefixes of `from`, the shortest first, if they are so few that comparing is quicker than hashing.
    pub(crate) few_from: Vec<(Net, Customs)>,
    /// The id of each of `Rules::services`.
    pub(super) ids: Vec<ServiceId>,
    /// The id for each bit of a set of services, and last `None` for the empty set.
    padded_ids: [Option<ServiceId>; MAX_CUSTOM_SERVICES + 1],
    /// The id that was given out last.
    latest: u8,
}

impl Services {
    /// A service that `previous` has under the same name keeps its id.
    pub(super) fn new(services: &[CustomService], previous: Option<(&Self, &[CustomService])>) -> Self {
        let services = &services[..services.len().min(MAX_CUSTOM_SERVICES)];
        let named = services.iter().flat_map(|service| &service.protocols);
        let last_port = named.filter_map(|service| service.port()).max().map_or(0, |port| u32::from(port) + 1);
        let (custom, custom_sets) = custom_slots(services, last_port);
        let (ids, latest) = ids(services, previous);
        let mut from = listings(services);
        from.sort_by_key(|(prefix, _)| prefix.length());
        Self {
            last_port,
            custom,
            custom_sets,
            from_anyone: those(services, |service| service.from.is_empty()),
            few_from: from
                .iter()
                .filter(|_| from.len() <= FEW_PREFIXES)
                .map(|(prefix, set)| (Net::of(*prefix), *set))
                .collect(),
            from: Index::new(
                from.into_iter().map(|(prefix, set)| (prefix, [set as u32, (set >> 32) as u32, 0])).collect(),
            ),
            padded_ids: std::array::from_fn(|at| ids.get(at).copied()),
            ids,
            latest,
        }
    }

    /// The slots of a packet's destination and source.
    #[inline]
    pub(crate) fn slots(&self, transport: Transport) -> [u32; 2] {
        match transport {
            Transport::Ports { protocol, source, destination } => {
                [destination, source].map(|port| port_slot(protocol, u32::from(port).min(self.last_port)))
            }
            Transport::Portless { protocol } | Transport::PortsHidden { protocol } => [protocol.into(); 2],
            // No service can name an extension header.
            Transport::Hidden => [protocol::HOP_BY_HOP.into(); 2],
        }
    }

    #[inline(always)]
    pub(crate) fn has_custom(&self) -> bool {
        !self.ids.is_empty()
    }

    /// Whether a custom service would take a packet from `source` with this transport.
    pub(crate) fn has_custom_for(&self, source: Address, transport: Transport) -> bool {
        self.custom(self.slots(transport), Some(source)).is_some()
    }

    /// The first custom service that fits.
    #[inline(always)]
    pub(crate) fn custom(&self, slots: [u32; 2], source: Option<Address>) -> Option<ServiceId> {
        self.has_custom().then(|| self.first_custom(slots, source.map_or(0, |source| self.listing(source))))?
    }

    /// The first custom service that fits these slots and the source's [`Self::listing`].
    #[inline(always)]
    pub(crate) fn first_custom(&self, [to, from]: [u32; 2], listing: Customs) -> Option<ServiceId> {
        let set = |slot: u32| self.custom.get(slot as usize).map_or([0; 2], |set| self.custom_sets[usize::from(*set)]);
        let first = ((set(to)[0] | set(from)[1]) & (self.from_anyone | listing)).trailing_zeros();
        self.padded_ids[first as usize]
    }

    /// The custom services whose `from` holds `source`.
    fn listing(&self, source: Address) -> Customs {
        let longest = self.from.levels(source.family()).iter().find_map(|level| level.find(source));
        longest.map_or(0, |([low, high, _], _)| Customs::from(high) << 32 | Customs::from(low))
    }
}

#[inline(always)]
fn port_slot(protocol: u8, port: u32) -> u32 {
    FIRST_PORT_SLOT + 2 * port + u32::from(protocol == protocol::UDP)
}

fn slot_count(last_port: u32) -> usize {
    port_slot(protocol::UDP, last_port) as usize + 1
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

fn custom_slots(services: &[CustomService], last_port: u32) -> (Box<[u16]>, Vec<[Customs; 2]>) {
    let count = if services.is_empty() { 0 } else { slot_count(last_port) };
    let mut slots = vec![[those(services, |service| service.protocols.is_empty()), 0]; count];
    for (at, custom) in services.iter().enumerate() {
        for (fitting, either_end) in custom.protocols.iter().map(|service| slots_of(*service, last_port)) {
            for slot in fitting {
                slots[slot as usize][0] |= 1 << at;
                slots[slot as usize][1] |= Customs::from(either_end) << at;
            }
        }
    }
    let mut sets = slots.clone();
    sets.sort_unstable();
    sets.dedup();
    sets.shrink_to_fit();
    (slots.iter().map(|set| sets.partition_point(|other| other < set) as u16).collect(), sets)
}

fn listings(services: &[CustomService]) -> Vec<(Prefix, Customs)> {
    let listed: BTreeMap<Prefix, Customs> = (services.iter().flat_map(|service| &service.from))
        .map(|prefix| {
            let is_around = |other: &Prefix| other.length() <= prefix.length() && other.contains(prefix.network());
            (*prefix, those(services, |service| service.from.iter().any(is_around)))
        })
        .collect();
    listed.into_iter().collect()
}

fn those(services: &[CustomService], is_one: impl Fn(&CustomService) -> bool) -> Customs {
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
