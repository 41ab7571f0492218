package v1alpha1

import (
	"maps"
	"slices"

	"k8s.io/apimachinery/pkg/runtime"
)

// DeepCopy returns a copy that shares no memory with the original.
func (in *PeerNode) DeepCopy() *PeerNode {
	if in == nil {
		return nil
	}
	out := *in
	in.ObjectMeta.DeepCopyInto(&out.ObjectMeta)
	spec := &out.Spec
	spec.Via, spec.Addresses, spec.Roles = slices.Clone(spec.Via), slices.Clone(spec.Addresses), slices.Clone(spec.Roles)
	spec.Attributes, spec.Observer, spec.Pod = maps.Clone(spec.Attributes), clone(spec.Observer), clone(spec.Pod)
	spec.Services = slices.Clone(spec.Services)
	for n := range spec.Services {
		spec.Services[n].Attributes = maps.Clone(spec.Services[n].Attributes)
	}
	spec.Streams = slices.Clone(spec.Streams)
	for n := range spec.Streams {
		spec.Streams[n].Attributes = maps.Clone(spec.Streams[n].Attributes)
	}
	out.Status.Conditions = slices.Clone(in.Status.Conditions)
	return &out
}

// DeepCopyObject implements runtime.Object.
func (in *PeerNode) DeepCopyObject() runtime.Object { return in.DeepCopy() }

// DeepCopyObject implements runtime.Object.
func (in *PeerNodeList) DeepCopyObject() runtime.Object {
	return &PeerNodeList{in.TypeMeta, *in.ListMeta.DeepCopy(), cloneAll(in.Items, (*PeerNode).DeepCopy)}
}

// DeepCopy returns a copy that shares no memory with the original.
func (in *Site) DeepCopy() *Site {
	if in == nil {
		return nil
	}
	out := *in
	in.ObjectMeta.DeepCopyInto(&out.ObjectMeta)
	out.Spec.ID, out.Status.ID = clone(in.Spec.ID), clone(in.Status.ID)
	out.Spec.CIDRs, out.Spec.NodeSelector = slices.Clone(in.Spec.CIDRs), maps.Clone(in.Spec.NodeSelector)
	out.Status.Conditions = slices.Clone(in.Status.Conditions)
	return &out
}

// DeepCopyObject implements runtime.Object.
func (in *Site) DeepCopyObject() runtime.Object { return in.DeepCopy() }

// DeepCopyObject implements runtime.Object.
func (in *SiteList) DeepCopyObject() runtime.Object {
	return &SiteList{in.TypeMeta, *in.ListMeta.DeepCopy(), cloneAll(in.Items, (*Site).DeepCopy)}
}

// DeepCopy returns a copy that shares no memory with the original.
func (in *SiteLink) DeepCopy() *SiteLink {
	if in == nil {
		return nil
	}
	out := *in
	in.ObjectMeta.DeepCopyInto(&out.ObjectMeta)
	out.Spec.Interfaces, out.Spec.NodeSelector = slices.Clone(in.Spec.Interfaces), maps.Clone(in.Spec.NodeSelector)
	out.Spec.Export = ExportFilter{Roles: slices.Clone(in.Spec.Export.Roles), Names: slices.Clone(in.Spec.Export.Names)}
	out.Status.Conditions = slices.Clone(in.Status.Conditions)
	return &out
}

// DeepCopyObject implements runtime.Object.
func (in *SiteLink) DeepCopyObject() runtime.Object { return in.DeepCopy() }

// DeepCopyObject implements runtime.Object.
func (in *SiteLinkList) DeepCopyObject() runtime.Object {
	return &SiteLinkList{in.TypeMeta, *in.ListMeta.DeepCopy(), cloneAll(in.Items, (*SiteLink).DeepCopy)}
}

// DeepCopy returns a copy that shares no memory with the original.
func (in *Device) DeepCopy() *Device {
	if in == nil {
		return nil
	}
	out := *in
	in.ObjectMeta.DeepCopyInto(&out.ObjectMeta)
	out.Spec.Match = slices.Clone(in.Spec.Match)
	for n := range out.Spec.Match {
		out.Spec.Match[n].Attributes = maps.Clone(in.Spec.Match[n].Attributes)
	}
	out.Status.Peers = slices.Clone(in.Status.Peers)
	out.Status.Conditions = slices.Clone(in.Status.Conditions)
	return &out
}

// DeepCopyObject implements runtime.Object.
func (in *Device) DeepCopyObject() runtime.Object { return in.DeepCopy() }

// DeepCopyObject implements runtime.Object.
func (in *DeviceList) DeepCopyObject() runtime.Object {
	return &DeviceList{in.TypeMeta, *in.ListMeta.DeepCopy(), cloneAll(in.Items, (*Device).DeepCopy)}
}

func clone[T any](value *T) *T {
	if value == nil {
		return nil
	}
	return new(*value)
}

func cloneAll[T any](items []T, deepCopy func(*T) *T) []T {
	copies := slices.Clone(items)
	for n := range copies {
		copies[n] = *deepCopy(&items[n])
	}
	return copies
}
