//! The settings in which dnsmasq gives a machine a fixed address and a name.

use std::net::IpAddr;

use super::Reason;

const INCOMPLETE: Reason = "a reservation needs both a whole address and a name to give one";
const OTHER_SETTING: Reason = "a setting other than dhcp-host and host-record";

/// Whether the line is a setting, or a reservation as `dhcp-hostsfile` has it, without `dhcp-host=`.
pub fn is_setting(line: &str) -> bool {
    let mut words = line.split_whitespace();
    words.next().is_some_and(|first| first.contains(['=', ',']))
        || words.next().is_some_and(|second| second.starts_with('='))
}

pub fn read(line: &str) -> Result<(Vec<&str>, Vec<IpAddr>), Reason> {
    let (setting, value) = line.split_once('=').unwrap_or(("dhcp-host", line));
    if !matches!(setting.trim(), "dhcp-host" | "host-record") {
        return Err(OTHER_SETTING);
    }
    let is_record = setting.trim() == "host-record";
    let is_time = |it: &str| {
        let it = it.to_ascii_lowercase();
        it == "infinite" || it.trim_end_matches(['s', 'm', 'h', 'd', 'w']).parse::<u32>().is_ok()
    };
    let is_byte = |it: &str| it == "*" || (it.len() == 2 && u8::from_str_radix(it, 16).is_ok());
    let is_hardware = |it: &str| it.split('-').count() >= 6 && it.split('-').all(is_byte);
    let (mut names, mut addrs) = (Vec::new(), Vec::new());
    for field in value.split(',').map(|field| field.trim().trim_matches('"')) {
        let bracketed = field.strip_prefix('[').and_then(|it| it.strip_suffix(']'));
        match bracketed.unwrap_or(field).parse() {
            // `[::56]` is only the end of an address, and eight bytes in hex are a hardware address.
            Ok(IpAddr::V6(ip)) if ip.segments()[0] == 0 || !(is_record || bracketed.is_some()) => {}
            Ok(addr) => addrs.push(addr),
            Err(_) if field == "ignore" => return Ok((Vec::new(), Vec::new())),
            // Client ids, tags and most hardware addresses have a colon.
            Err(_) if field.is_empty() || field.contains(':') || is_time(field) => {}
            Err(_) if is_hardware(field) => {}
            Err(_) => names.push(field),
        }
    }
    if names.is_empty() || addrs.is_empty() { Err(INCOMPLETE) } else { Ok((names, addrs)) }
}
