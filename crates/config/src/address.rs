//! Addresses as people write them. Errors name the cause and the fix.

use std::net::IpAddr;

use hopguard_packet::{Address, Prefix};

/// An address in either case, with or without an IPv6 zone, which is ignored.
pub fn parse_address(text: &str) -> Result<Address, String> {
    let text = text.trim();
    let bare = match text.split_once('%') {
        Some((address, zone)) if address.contains(':') && !zone.is_empty() => address,
        _ => text,
    };
    match bare.parse::<IpAddr>() {
        Ok(address) if address.to_canonical() != address => {
            let v4 = address.to_canonical();
            Err(format!("{text} is an IPv4 address in IPv6 form, which never appears on the wire; write {v4}"))
        }
        Ok(address) => Ok(address.into()),
        Err(_) => Err(without_leading_zeros(bare).map_or_else(
            || format!("\"{text}\" is not an IP address; write one like 192.0.2.2 or 2001:db8::2"),
            |fixed| format!("{text} has a leading zero, which some tools read as octal; for decimal, write {fixed}"),
        )),
    }
}

/// An address, or a prefix with its host bits clear.
pub fn parse_prefix(text: &str) -> Result<Prefix, String> {
    let Some((address, length)) = text.rsplit_once('/') else {
        return parse_address(text).map(Prefix::from);
    };
    let address = parse_address(address)?;
    let (family, text) = (address.family(), text.trim());
    let length = length.split('%').next().and_then(|digits| digits.trim().parse::<u8>().ok());
    let length = length.filter(|length| *length <= family.width()).ok_or_else(|| {
        format!("{text} has a bad prefix length; for {family} write a number from 0 to {}", family.width())
    })?;
    let prefix = Prefix::around(address, length);
    if prefix.network() != address {
        return Err(format!(
            "{text} has host bits set, so it is ambiguous; write {address} for the one address or {prefix} for the whole network"
        ));
    }
    Ok(prefix)
}

/// A unicast MAC address, with colons or dashes.
pub fn parse_mac(text: &str) -> Result<[u8; 6], String> {
    let octet = |digits: &str| u8::from_str_radix(digits, 16).ok().filter(|_| digits.len() == 2);
    let octets: Option<Vec<u8>> = text.split([':', '-']).map(octet).collect();
    let mac =
        octets.and_then(|octets| <[u8; 6]>::try_from(octets).ok()).filter(|mac| mac[0] & 1 == 0 && *mac != [0; 6]);
    mac.ok_or_else(|| format!("\"{text}\" is not a unicast MAC address; write one like 02:00:00:00:00:01"))
}

fn without_leading_zeros(text: &str) -> Option<IpAddr> {
    let octet = |part: &str| part.parse::<u8>().ok().filter(|_| !part.starts_with('+'));
    let octets: Vec<u8> = text.split('.').map(octet).collect::<Option<_>>()?;
    <[u8; 4]>::try_from(octets).ok().map(IpAddr::from)
}
