package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
)

// PeerWorkload runs one Deployment for each Ready peer that it selects, on a Node near that peer. It is namespaced.
//
// +kubebuilder:object:root=true
type PeerWorkload struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitzero"`

	Spec   PeerWorkloadSpec   `json:"spec"`
	Status PeerWorkloadStatus `json:"status,omitzero"`
}

// PeerWorkloadList is a list of PeerWorkloads.
//
// +kubebuilder:object:root=true
type PeerWorkloadList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitzero"`

	Items []PeerWorkload `json:"items"`
}

// PeerWorkloadSpec says which peers get a pod, and what that pod is.
type PeerWorkloadSpec struct {
	// Selector selects PeerNodes by their labels.
	Selector metav1.LabelSelector `json:"selector"`
	// MaxPeers is the most Deployments to make. Zero stands for the default, 50.
	MaxPeers int32 `json:"maxPeers,omitempty"`
	// GracePeriod is how long a Deployment outlasts its peer, such as "90s". Empty stands for the default, "1m".
	GracePeriod string `json:"gracePeriod,omitempty"`
	// Template is a PodTemplateSpec as JSON, so that this module needs no k8s.io/api.
	Template runtime.RawExtension `json:"template"`
}

// PeerWorkloadStatus says how many of the selected peers have a running pod.
type PeerWorkloadStatus struct {
	// MatchingPeers counts the Ready peers that match. The peers of one Device count once.
	MatchingPeers int32 `json:"matchingPeers,omitempty"`
	// Deployments includes those whose peer is away.
	Deployments        int32              `json:"deployments,omitempty"`
	ReadyDeployments   int32              `json:"readyDeployments,omitempty"`
	ObservedGeneration int64              `json:"observedGeneration,omitempty"`
	Conditions         []metav1.Condition `json:"conditions,omitempty"`
}

// IsReady reports whether some peers match, and each has a Ready pod of the current spec.
func (w *PeerWorkload) IsReady() bool {
	return w.Status.ObservedGeneration == w.Generation && meta.IsStatusConditionTrue(w.Status.Conditions, ConditionReady)
}
