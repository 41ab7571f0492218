//! Where this host's publishers can be reached.

use std::net::IpAddr;

use crate::net::Attached;

const MAX_ADDRESSES: usize = 8;

/// This host's addresses, on the first few of its networks.
pub fn own_addresses(attached: &Attached) -> Vec<IpAddr> {
    attached.values().flatten().take(MAX_ADDRESSES).map(|up| up.address.addr().into()).collect()
}
