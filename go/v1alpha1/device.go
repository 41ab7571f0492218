package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// Device is a machine that should be there. It gives its name and its labels to the peers that it matches.
//
// +kubebuilder:object:root=true
type Device struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitzero"`

	Spec   DeviceSpec   `json:"spec"`
	Status DeviceStatus `json:"status,omitzero"`
}

// DeviceList is a list of Devices.
//
// +kubebuilder:object:root=true
type DeviceList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitzero"`

	Items []Device `json:"items"`
}

// DeviceSpec says which peers the Device is.
type DeviceSpec struct {
	// Match has the ways to recognise the machine. A peer matches if it fits every field of any one entry.
	Match []DeviceMatch `json:"match"`
}

// DeviceMatch is one way to recognise a machine. In text, * is any run of characters, and letter case is ignored.
type DeviceMatch struct {
	Protocol string `json:"protocol,omitempty"`
	ID       string `json:"id,omitempty"`
	Name     string `json:"name,omitempty"`
	Site     string `json:"site,omitempty"`
	// CIDR is a subnet that holds one of the peer's addresses, or one address.
	CIDR       string            `json:"cidr,omitempty"`
	Attributes map[string]string `json:"attributes,omitempty"`
}

// DeviceStatus says which peers the Device has, and whether it is there.
type DeviceStatus struct {
	// Peer is the PeerNode that answers for the Device's name. It is empty while the Device is not Ready.
	Peer string `json:"peer,omitempty"`
	// Peers lists every PeerNode of the Device's machine. Some may be Offline.
	Peers []string `json:"peers,omitempty"`
	// Address is the IP address that it has, or had when it was last Ready.
	Address string `json:"address,omitempty"`
	DNSName string `json:"dnsName,omitempty"`
	// LastReadyTime is when it stopped being Ready, or while it is Ready, when it became so.
	LastReadyTime      metav1.Time        `json:"lastReadyTime,omitzero"`
	ObservedGeneration int64              `json:"observedGeneration,omitempty"`
	Conditions         []metav1.Condition `json:"conditions,omitempty"`
}

// IsReady reports whether the Device has a Ready peer.
func (d *Device) IsReady() bool {
	return meta.IsStatusConditionTrue(d.Status.Conditions, ConditionReady)
}
