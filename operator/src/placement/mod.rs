//! Puts pods on Nodes that are near their peers. Like the index, it does no I/O.
//!
//! ```text
//! a lasting observer's Lease --> NodeLabels --> the Node's labels <-- a pod's node affinity
//!                                                                        ^            ^
//!                                      its peers are Ready: the webhook -+            +- they come later: WaitingPods
//! ```

mod node_labels;
pub mod pod;
mod waiting;

pub use node_labels::NodeLabels;
pub use waiting::WaitingPods;
