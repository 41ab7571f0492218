package v1alpha1

import (
	"slices"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// PeerNode is one peer, as heard on one network.
//
// +kubebuilder:object:root=true
type PeerNode struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitzero"`

	Spec   PeerNodeSpec   `json:"spec"`
	Status PeerNodeStatus `json:"status,omitzero"`
}

// PeerNodeList is a list of PeerNodes.
//
// +kubebuilder:object:root=true
type PeerNodeList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitzero"`

	Items []PeerNode `json:"items"`
}

// PeerNodeSpec is what is known of the peer. A sidecar writes it, or a person does. All of it is the peer's own word.
type PeerNodeSpec struct {
	// Protocol is an open string, such as "announce", "mdns" or "static".
	Protocol string `json:"protocol,omitempty"`
	// ID stays the same when the peer restarts or moves.
	ID string `json:"id,omitempty"`
	// Name is "namespace:instance", as the peer spelled it.
	Name    string `json:"name"`
	Network string `json:"network,omitempty"`
	// SiteID is the one that the peer announces. 0 leaves the choice to the operator.
	SiteID int32 `json:"siteId,omitempty"`
	// Via lists the sites that gateways have carried it out of. Unless it is empty, the addresses are a gateway's.
	Via       []int32   `json:"via,omitempty"`
	Addresses []string  `json:"addresses,omitempty"`
	Services  []Service `json:"services,omitempty"`
	Roles     []Role    `json:"roles,omitempty"`
	// Session changes when the peer restarts. It is empty where the protocol cannot tell.
	Session    string            `json:"session,omitempty"`
	Attributes map[string]string `json:"attributes,omitempty"`
	Presence   Presence          `json:"presence,omitempty"`
	// Observer is nil on a hand-written object.
	Observer *Observer     `json:"observer,omitempty"`
	Pod      *PodReference `json:"pod,omitempty"`
	// Streams says where the peer's media is, in a stable order.
	Streams []Stream `json:"streams,omitempty"`
}

// Stream is one stream of media that a peer offers.
type Stream struct {
	// Name is unique in the peer.
	Name string `json:"name"`
	// URL is what a player opens, or where the SDP is. It never holds a credential.
	URL string `json:"url,omitempty"`
	// SDP is the session description, where the protocol carries one.
	SDP        string            `json:"sdp,omitempty"`
	Attributes map[string]string `json:"attributes,omitempty"`
}

// Service is a port that a peer offers.
type Service struct {
	Name string `json:"name"`
	// Port is 0 for a service that only its own host can reach, at the attribute "address".
	Port       int32             `json:"port"`
	Transport  Transport         `json:"transport,omitempty"`
	Attributes map[string]string `json:"attributes,omitempty"`
}

// Observer is the sidecar that vouches for a peer.
type Observer struct {
	Name string `json:"name"`
	Node string `json:"node,omitempty"`
}

// PodReference is the pod that a peer says it runs in.
type PodReference struct {
	Namespace string `json:"namespace"`
	Name      string `json:"name"`
}

// PeerNodeStatus is what the operator makes of the peer.
type PeerNodeStatus struct {
	Phase      Phase       `json:"phase,omitempty"`
	PhaseSince metav1.Time `json:"phaseSince,omitzero"`
	Site       string      `json:"site,omitempty"`
	// Address is "site_id:namespace:instance".
	Address string `json:"address,omitempty"`
	// DNSName resolves to the peer while it is Ready.
	DNSName            string             `json:"dnsName,omitempty"`
	Restarts           int32              `json:"restarts,omitempty"`
	Session            string             `json:"session,omitempty"`
	ObservedGeneration int64              `json:"observedGeneration,omitempty"`
	Conditions         []metav1.Condition `json:"conditions,omitempty"`
}

// Role is something that a peer does.
type Role string

// The roles.
const (
	RoleSource     Role = "source"
	RoleRelay      Role = "relay"
	RoleSink       Role = "sink"
	RoleController Role = "controller"
	RoleGateway    Role = "gateway"
)

// Transport is a port's transport protocol.
type Transport string

// The transports.
const (
	TransportTCP Transport = "TCP"
	TransportUDP Transport = "UDP"
)

// Presence is whether the observer hears the peer.
type Presence string

// Lost follows silence, and Departed a goodbye.
const (
	PresencePresent  Presence = "Present"
	PresenceLost     Presence = "Lost"
	PresenceDeparted Presence = "Departed"
)

// Phase is where a peer is in its life.
type Phase string

// A peer is Ready in every phase but Offline.
const (
	PhaseOnline  Phase = "Online"
	PhaseSuspect Phase = "Suspect"
	PhaseUnknown Phase = "Unknown"
	PhaseOffline Phase = "Offline"
)

// IsReady reports whether the peer is served. It stays true through a sidecar's restart, as the phase Online does not.
func (p *PeerNode) IsReady() bool {
	return meta.IsStatusConditionTrue(p.Status.Conditions, ConditionReady)
}

// HasRole reports whether the peer has a role.
func (p *PeerNode) HasRole(role Role) bool {
	return slices.Contains(p.Spec.Roles, role)
}
