//! The filters that the commands which list peers share.

use kube::ResourceExt;
use kube::core::{Selector, SelectorExt};
use lanyard_crds::PeerNode;

use crate::cli::Filters;
use crate::peer::{is_at, phase_of};

/// Whether the peer passes every filter that was given.
pub fn is_wanted(peer: &PeerNode, filters: &Filters) -> bool {
    passes(&filters.site, |site| is_at(peer, site.trim()))
        && passes(&filters.protocol, |protocol| peer.spec.protocol.eq_ignore_ascii_case(protocol.trim()))
        && passes(&filters.role, |role| peer.spec.roles.contains(role))
        && passes(&filters.phase, |&phase| phase_of(peer) == Some(phase))
        && is_selected(peer, filters.selector.as_ref())
}

/// Whether an object's labels match the selector, if one was given.
pub fn is_selected(object: &impl ResourceExt, selector: Option<&Selector>) -> bool {
    selector.is_none_or(|selector| selector.matches(object.labels()))
}

/// Whether any filter was given.
pub fn is_narrowed(Filters { site, role, protocol, phase, selector }: &Filters) -> bool {
    !site.is_empty() || !role.is_empty() || !protocol.is_empty() || !phase.is_empty() || selector.is_some()
}

/// Whether any of a filter's values matches. A filter with no values lets everything pass.
fn passes<T>(values: &[T], matches: impl Fn(&T) -> bool) -> bool {
    values.is_empty() || values.iter().any(matches)
}
