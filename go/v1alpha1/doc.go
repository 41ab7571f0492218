// Package v1alpha1 has the Go types of Lanyard's API, lanyard.dev/v1alpha1. Only PeerWorkload is namespaced.
//
// `kubectl explain` describes each field in full. A test holds these types to the CRDs.
//
// +kubebuilder:object:generate=true
package v1alpha1

//go:generate go run sigs.k8s.io/controller-tools/cmd/controller-gen@v0.23.0 object paths=.

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

// GroupVersion is the API's group and version.
var GroupVersion = schema.GroupVersion{Group: "lanyard.dev", Version: "v1alpha1"}

// AddToScheme registers every kind and its list.
func AddToScheme(scheme *runtime.Scheme) error {
	scheme.AddKnownTypes(GroupVersion, &PeerNode{}, &PeerNodeList{}, &Site{}, &SiteList{}, &SiteLink{}, &SiteLinkList{})
	scheme.AddKnownTypes(GroupVersion, &Device{}, &DeviceList{}, &PeerWorkload{}, &PeerWorkloadList{})
	metav1.AddToGroupVersion(scheme, GroupVersion)
	return nil
}

// The types of conditions.
const (
	ConditionReady         = "Ready"
	ConditionNameConflict  = "NameConflict"
	ConditionConnected     = "Connected"
	ConditionConflict      = "Conflict"
	ConditionLabelConflict = "LabelConflict"
	ConditionTooManyPeers  = "TooManyPeers"
)

// The labels of a PeerNode.
const (
	LabelProtocol = "lanyard.dev/protocol"
	LabelSite     = "lanyard.dev/site"
	LabelRelayed  = "lanyard.dev/relayed"
	LabelDevice   = "lanyard.dev/device"
	// LabelRolePrefix is followed by a role. The value is "true".
	LabelRolePrefix = "role.lanyard.dev/"
)

// The labels of a PeerWorkload's Deployments and pods.
const (
	LabelWorkload = "lanyard.dev/workload"
	LabelPeer     = "lanyard.dev/peer"
)
