//! hopguard's one tc filter on an interface's ingress, and the qdisc that holds it.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, Parseable};
use netlink_packet_route::RouteNetlinkMessage::{
    DelQueueDiscipline, DelTrafficFilter, GetTrafficFilter, NewQueueDiscipline, NewTrafficFilter,
};
use netlink_packet_route::tc::{TcAttribute, TcBpfFlags, TcFilterBpfOption, TcHandle, TcMessage, TcOption};

use crate::{Interface, netlink};

const INGRESS: TcHandle = TcHandle { major: u16::MAX, minor: TcHandle::MIN_INGRESS };
const EGRESS: TcHandle = TcHandle { major: u16::MAX, minor: TcHandle::MIN_EGRESS };
/// "hg".
const HANDLE: TcHandle = TcHandle { major: 0, minor: 0x6867 };
/// The first priority, since an earlier filter could let a frame in, and every protocol.
const PRIORITY_AND_PROTOCOL: u32 = 1 << 16 | (libc::ETH_P_ALL as u16).to_be() as u32;

/// Returns whether it added one. The interface may have it already.
pub(super) fn add_qdisc(interface: &Interface) -> io::Result<bool> {
    match netlink::change(NewQueueDiscipline(qdisc(interface)), NLM_F_CREATE | NLM_F_EXCL) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        added => added.map(|()| true),
    }
}

pub(super) fn remove_qdisc_if_empty(interface: &Interface) -> io::Result<()> {
    if filters(interface, INGRESS)?.is_empty() && filters(interface, EGRESS)?.is_empty() {
        netlink::change(DelQueueDiscipline(qdisc(interface)), 0)?;
    }
    Ok(())
}

/// Adds the filter, or replaces it.
pub(super) fn set(interface: &Interface, program: BorrowedFd<'_>, name: String) -> io::Result<()> {
    let options = [
        TcFilterBpfOption::ProgFd(program.as_raw_fd() as u32),
        TcFilterBpfOption::ProgName(name),
        TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
    ];
    let mut message = filter(interface);
    message.attributes.push(TcAttribute::Options(options.map(TcOption::Bpf).into()));
    netlink::change(NewTrafficFilter(message), NLM_F_CREATE | NLM_F_REPLACE)
}

pub(super) fn remove(interface: &Interface) -> io::Result<()> {
    netlink::change(DelTrafficFilter(filter(interface)), 0)
}

/// The filter's name, if the interface has the filter.
pub(super) fn name(interface: &Interface) -> io::Result<Option<String>> {
    let filters = filters(interface, INGRESS)?;
    let ours = (filters.iter().filter_map(|payload| TcMessage::parse(&payload[..]).ok()))
        .filter(|found| (found.header.handle, found.header.info) == (HANDLE, PRIORITY_AND_PROTOCOL));
    let mut options = ours.flat_map(|found| found.attributes).flat_map(|attribute| match attribute {
        TcAttribute::Options(options) => options,
        _ => Vec::new(),
    });
    Ok(options.find_map(|option| match option {
        TcOption::Bpf(TcFilterBpfOption::ProgName(name)) => Some(name),
        _ => None,
    }))
}

fn filters(interface: &Interface, parent: TcHandle) -> io::Result<Vec<Vec<u8>>> {
    let mut message = TcMessage::with_index(interface.index as i32);
    message.header.parent = parent;
    netlink::dump(GetTrafficFilter(message))
}

fn qdisc(interface: &Interface) -> TcMessage {
    let mut message = TcMessage::with_index(interface.index as i32);
    message.header.parent = TcHandle::CLSACT;
    message.header.handle = TcHandle { major: u16::MAX, minor: 0 };
    message.attributes.push(TcAttribute::Kind("clsact".into()));
    message
}

fn filter(interface: &Interface) -> TcMessage {
    let mut message = TcMessage::with_index(interface.index as i32);
    message.header.parent = INGRESS;
    message.header.handle = HANDLE;
    message.header.info = PRIORITY_AND_PROTOCOL;
    message.attributes.push(TcAttribute::Kind("bpf".into()));
    message
}
