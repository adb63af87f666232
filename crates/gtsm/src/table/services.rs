//! Which service a packet is, in a few loads whatever the configuration.

use std::collections::BTreeMap;

use hopguard_packet::{Address, Prefix, Transport, protocol};

use super::AddressSet;
use super::index::Index;
use crate::{BuiltinService, CustomService, MAX_CUSTOM_SERVICES, Service, ServiceId};

/// A packet has a *slot* for each of its ends: its protocol number, or if it has ports one from here on.
pub(crate) const FIRST_PORT_SLOT: u32 = 256;

/// The bits above a built-in service's number say how well it fits, and the least value wins. A match by
/// source port yields to one by destination port, so that choosing a source port evades no service's rate.
const BY_SOURCE: u8 = 0x40;
const BY_PROTOCOL: u8 = 0x80;
const NUMBER: u8 = BY_SOURCE - 1;

/// A bit for each custom service, in order.
type Customs = u64;

pub(crate) struct Services {
    /// No service names this port or a higher one, so they all share its slots.
    pub(crate) last_port: u32,
    /// By slot: as a destination, and as a source.
    builtin: Box<[[u8; 2]]>,
    /// By slot, a place in `custom_sets`. Empty if there is no custom service.
    custom: Box<[u16]>,
    custom_sets: Vec<[Customs; 2]>,
    from_anyone: Customs,
    /// For each `from` prefix, the services that list it or one around it.
    from: Index,
    pub(crate) sources: AddressSet,
    /// Beside `Rules::services`.
    pub(super) ids: Vec<ServiceId>,
    /// The id that was given out last.
    latest: u8,
}

impl Services {
    /// A service that `previous` has under the same name keeps its id.
    pub(super) fn new(services: &[CustomService], previous: Option<(&Self, &[CustomService])>) -> Self {
        let services = &services[..services.len().min(MAX_CUSTOM_SERVICES)];
        let builtin_protocols = BuiltinService::ALL.iter().flat_map(|service| service.protocols());
        let named = builtin_protocols.chain(services.iter().flat_map(|service| &service.protocols));
        let last_port = named.filter_map(|service| service.port()).max().map_or(0, |port| u32::from(port) + 1);
        let (custom, custom_sets) = custom_slots(services, last_port);
        let (ids, latest) = ids(services, previous);
        Self {
            last_port,
            builtin: builtin_slots(last_port),
            custom,
            custom_sets,
            from_anyone: those(services, |service| service.from.is_empty()),
            from: from_index(services),
            sources: AddressSet::new(services.iter().flat_map(|service| &service.from).copied()),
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
    pub(crate) fn builtin(&self, [to, from]: [u32; 2]) -> ServiceId {
        ServiceId(self.builtin[to as usize][0].min(self.builtin[from as usize][1]) & NUMBER)
    }

    #[inline(always)]
    pub(crate) fn has_custom(&self) -> bool {
        !self.ids.is_empty()
    }

    /// The first custom service that fits. `source` may be left out if it is not among [`Self::sources`].
    #[inline(always)]
    pub(crate) fn custom(&self, [to, from]: [u32; 2], source: Option<Address>) -> Option<ServiceId> {
        let set = |slot: u32| self.custom.get(slot as usize).map_or([0; 2], |set| self.custom_sets[usize::from(*set)]);
        let by_source = self.from_anyone | source.map_or(0, |source| self.listing(source));
        self.ids.get(((set(to)[0] | set(from)[1]) & by_source).trailing_zeros() as usize).copied()
    }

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
fn slots_of(service: Service, last_port: u32) -> (Vec<u32>, bool) {
    let number = service.protocol();
    let slots = match service.port() {
        Some(port) => vec![port_slot(number, port.into())],
        None if matches!(number, protocol::TCP | protocol::UDP) => {
            (0..=last_port).map(|port| port_slot(number, port)).chain([number.into()]).collect()
        }
        None => vec![number.into()],
    };
    (slots, matches!(service, Service::Tcp(_) | Service::Udp(_)))
}

fn builtin_slots(last_port: u32) -> Box<[[u8; 2]]> {
    let mut slots = vec![[BY_PROTOCOL | BuiltinService::Other as u8, u8::MAX]; slot_count(last_port)];
    for &builtin in BuiltinService::ALL {
        for &service in builtin.protocols() {
            let (fitting, either_end) = slots_of(service, last_port);
            let number = builtin as u8;
            let to = if service.port().is_some() { number } else { BY_PROTOCOL | number };
            let from = if either_end { BY_SOURCE | number } else { u8::MAX };
            for slot in fitting {
                let held = &mut slots[slot as usize];
                *held = [held[0].min(to), held[1].min(from)];
            }
        }
    }
    slots.into()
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

fn from_index(services: &[CustomService]) -> Index {
    let listed: BTreeMap<Prefix, Customs> = (services.iter().flat_map(|service| &service.from))
        .map(|prefix| {
            let is_around = |other: &Prefix| other.length() <= prefix.length() && other.contains(prefix.network());
            (*prefix, those(services, |service| service.from.iter().any(is_around)))
        })
        .collect();
    Index::new(listed.into_iter().map(|(prefix, set)| (prefix, [set as u32, (set >> 32) as u32, 0])).collect())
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
