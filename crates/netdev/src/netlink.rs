//! One request to the kernel's routing netlink, in the calling thread's network namespace.

use std::io;

use netlink_packet_core::{
    ErrorBuffer, NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NetlinkMessage,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

/// Returns the payload of each answer. They are left for the caller to parse, since one attribute that the crate
/// cannot read, as from a newer kernel, must not hide the others.
pub(crate) fn request(message: RouteNetlinkMessage, flags: u16) -> io::Result<Vec<Vec<u8>>> {
    exchange(&Socket::new(NETLINK_ROUTE)?, message, flags)
}

fn exchange(socket: &Socket, message: RouteNetlinkMessage, flags: u16) -> io::Result<Vec<Vec<u8>>> {
    let mut message = NetlinkMessage::from(message);
    message.header.flags = NLM_F_REQUEST | NLM_F_ACK | flags;
    message.finalize();
    let mut bytes = vec![0; message.buffer_len()];
    message.serialize(&mut bytes);
    socket.send(&bytes, 0)?;

    let mut payloads = Vec::new();
    loop {
        let datagram = match socket.recv_from_full() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            received => received?.0,
        };
        let mut rest = &datagram[..];
        while !rest.is_empty() {
            let answer = NetlinkBuffer::new_checked(rest).map_err(io::Error::other)?;
            match answer.message_type() {
                NLMSG_DONE => return Ok(payloads),
                // An acknowledgement is an error with no code.
                NLMSG_ERROR => {
                    let code = ErrorBuffer::new_checked(answer.payload()).map_err(io::Error::other)?.code();
                    return code.map_or(Ok(payloads), |code| Err(io::Error::from_raw_os_error(-code.get())));
                }
                _ => payloads.push(answer.payload().to_vec()),
            }
            rest = rest.get((answer.length() as usize).next_multiple_of(4)..).unwrap_or_default();
        }
    }
}

pub(crate) fn dump(message: RouteNetlinkMessage) -> io::Result<Vec<Vec<u8>>> {
    request(message, NLM_F_DUMP)
}

/// A dump that the kernel filters by the attributes of `message`.
pub(crate) fn dump_matching(message: RouteNetlinkMessage) -> io::Result<Vec<Vec<u8>>> {
    let socket = Socket::new(NETLINK_ROUTE)?;
    socket.set_netlink_get_strict_chk(true)?;
    exchange(&socket, message, NLM_F_DUMP)
}

pub(crate) fn change(message: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
    request(message, flags).map(drop)
}
