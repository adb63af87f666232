//! A kernel interface, as `ip link` shows and sets it.

use std::io;

use netlink_packet_core::{Emitable, NLM_F_CREATE, NLM_F_EXCL, Nla, NlasIterator, ParseableParametrized};
use netlink_packet_route::RouteNetlinkMessage::{DelLink, DelLinkProp, GetLink, NewLinkProp, SetLink};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVxlan, LinkAttribute, LinkFlags, LinkHeader, LinkInfo, LinkMessage, LinkXdp, Prop,
    XdpAttached,
};

use crate::netlink;

/// An interface as it was when it was read. Changes go by its index, so they never reach another of the same name.
#[derive(Clone, Debug, Default)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    pub mac: [u8; 6],
    pub mtu: u32,
    /// It is set up, whether or not it has a carrier.
    pub is_up: bool,
    /// It is set up, and has a carrier.
    pub is_running: bool,
    /// Its flag is set. A socket's request for every frame does not show here.
    pub is_promiscuous: bool,
    /// It is a tap that stays when no process has it open.
    pub persists: bool,
    /// How many queues of a multi-queue tap are being read, and how many are open but suspended.
    pub(crate) tap_queues: u32,
    pub(crate) suspended_tap_queues: u32,
    pub(crate) alias: String,
    pub(crate) other_names: Vec<String>,
    pub(crate) tx_queue_len: u32,
    /// The index of the interface that it is stacked on, as a VLAN is.
    pub(crate) lower: Option<u32>,
    /// The id of that one's namespace, if it is in another than this interface.
    pub(crate) lower_namespace: Option<i32>,
    /// It is a port of a bridge, a bond or a VRF.
    pub(crate) is_enslaved: bool,
    pub(crate) xdp_program: Option<u32>,
    has_generic_xdp: bool,
    pub(crate) tx_dropped: u64,
    pub(crate) rx_fifo_errors: u64,
    pub(crate) rx_missed_errors: u64,
}

impl Interface {
    /// `None` if this network namespace has no such interface.
    pub fn named(name: &str) -> Option<Self> {
        Self::get(message(0, vec![LinkAttribute::IfName(name.into())])).ok()
    }

    pub fn at(index: u32) -> io::Result<Self> {
        Self::get(message(index, Vec::new()))
    }

    /// Reads it again.
    pub fn now(&self) -> io::Result<Self> {
        Self::at(self.index)
    }

    /// Whether it has been deleted, or moved to another namespace.
    pub fn is_gone(&self) -> bool {
        self.now().is_err_and(|error| error.raw_os_error() == Some(libc::ENODEV))
    }

    pub fn all() -> io::Result<Vec<Self>> {
        Self::list(Vec::new())
    }

    /// Those of the namespace that this one knows by `id`. They are only to be read, since their indexes mean
    /// other interfaces here.
    pub(crate) fn all_in(id: i32) -> io::Result<Vec<Self>> {
        Self::list(vec![LinkAttribute::IfNetnsId(id)])
    }

    fn list(attributes: Vec<LinkAttribute>) -> io::Result<Vec<Self>> {
        netlink::dump(GetLink(message(0, attributes)))?.iter().map(|payload| Self::parse(payload)).collect()
    }

    fn get(request: LinkMessage) -> io::Result<Self> {
        Self::parse(netlink::request(GetLink(request), 0)?.first().ok_or(io::ErrorKind::NotFound)?)
    }

    fn parse(payload: &[u8]) -> io::Result<Self> {
        let header = LinkHeader::parse(payload).map_err(io::Error::other)?;
        let mut interface = Self {
            index: header.index,
            is_up: header.flags.contains(LinkFlags::Up),
            is_running: header.flags.contains(LinkFlags::Running),
            is_promiscuous: header.flags.contains(LinkFlags::Promisc),
            ..Self::default()
        };
        let mut details = Vec::new();
        for attribute in NlasIterator::new(&payload[header.buffer_len()..]).map_while(Result::ok) {
            match LinkAttribute::parse_with_param(&attribute, header.interface_family) {
                Ok(LinkAttribute::IfName(name)) => interface.name = name,
                Ok(LinkAttribute::IfAlias(alias)) => interface.alias = alias,
                Ok(LinkAttribute::Address(mac)) => interface.mac = mac.try_into().unwrap_or_default(),
                Ok(LinkAttribute::Mtu(mtu)) => interface.mtu = mtu,
                Ok(LinkAttribute::TxQueueLen(length)) => interface.tx_queue_len = length,
                Ok(LinkAttribute::Link(lower)) => interface.lower = Some(lower),
                Ok(LinkAttribute::LinkNetNsId(id)) => interface.lower_namespace = Some(id),
                Ok(LinkAttribute::LinkInfo(found)) => details = found,
                Ok(LinkAttribute::PropList(properties)) => properties.into_iter().for_each(|property| {
                    if let Prop::AltIfName(name) = property {
                        interface.other_names.push(name);
                    }
                }),
                Ok(LinkAttribute::Controller(_)) => interface.is_enslaved = true,
                Ok(LinkAttribute::Xdp(facts)) => facts.into_iter().for_each(|fact| match fact {
                    LinkXdp::ProgId(id) => interface.xdp_program = Some(id),
                    LinkXdp::Attached(mode) => interface.has_generic_xdp = mode == XdpAttached::SocketBuffer,
                    _ => {}
                }),
                Ok(LinkAttribute::Stats64(counts)) => {
                    interface.tx_dropped = counts.tx_dropped;
                    interface.rx_fifo_errors = counts.rx_fifo_errors;
                    interface.rx_missed_errors = counts.rx_missed_errors;
                }
                _ => {}
            }
        }
        details.iter().for_each(|detail| interface.take_in(detail));
        Ok(interface)
    }

    fn take_in(&mut self, detail: &LinkInfo) {
        const TUN_PERSIST: u16 = 6;
        const TUN_NUM_QUEUES: u16 = 8;
        const TUN_NUM_DISABLED_QUEUES: u16 = 9;
        match detail {
            // The ends of a pair name each other, and neither is stacked on the other.
            LinkInfo::Kind(InfoKind::Veth | InfoKind::Netkit) => self.lower = None,
            LinkInfo::Data(InfoData::Vxlan(facts)) => {
                self.lower =
                    facts.iter().find_map(|fact| if let InfoVxlan::Link(at) = fact { Some(*at) } else { None });
            }
            LinkInfo::Data(InfoData::Tun(facts)) => {
                for fact in facts.iter().filter(|fact| fact.value_len() <= 4) {
                    let mut value = [0; 4];
                    fact.emit_value(&mut value[..fact.value_len()]);
                    match fact.kind() {
                        TUN_PERSIST => self.persists = value[0] != 0,
                        TUN_NUM_QUEUES => self.tap_queues = u32::from_ne_bytes(value),
                        TUN_NUM_DISABLED_QUEUES => self.suspended_tap_queues = u32::from_ne_bytes(value),
                        _ => {}
                    }
                }
            }
            _ => {}
        }
    }

    /// Needs `CAP_NET_ADMIN` even if nothing changes.
    pub fn set_up(&self, up: bool) -> io::Result<()> {
        let mut request = message(self.index, Vec::new());
        request.header.change_mask = LinkFlags::Up;
        request.header.flags.set(LinkFlags::Up, up);
        netlink::change(SetLink(request), 0)
    }

    pub(crate) fn set(&self, attribute: LinkAttribute) -> io::Result<()> {
        netlink::change(SetLink(message(self.index, vec![attribute])), 0)
    }

    pub(crate) fn add_name(&self, name: &str) -> io::Result<()> {
        netlink::change(NewLinkProp(self.naming(name)), NLM_F_CREATE | NLM_F_EXCL)
    }

    pub(crate) fn remove_name(&self, name: &str) -> io::Result<()> {
        netlink::change(DelLinkProp(self.naming(name)), 0)
    }

    fn naming(&self, name: &str) -> LinkMessage {
        message(self.index, vec![LinkAttribute::PropList(vec![Prop::AltIfName(name.into())])])
    }

    pub(crate) fn remove_xdp_program(&self) -> io::Result<()> {
        const GENERIC_MODE: u32 = 1 << 1;
        let mode = if self.has_generic_xdp { GENERIC_MODE } else { 0 };
        self.set(LinkAttribute::Xdp(vec![LinkXdp::Fd(-1), LinkXdp::Flags(mode)]))
    }

    pub(crate) fn delete(&self) -> io::Result<()> {
        netlink::change(DelLink(message(self.index, Vec::new())), 0)
    }
}

fn message(index: u32, attributes: Vec<LinkAttribute>) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.header.index = index;
    message.attributes = attributes;
    message
}
