apiVersion: v2
name: lanyard
description: Makes devices that announce themselves on a media LAN visible to Kubernetes, as PeerNodes and DNS names.
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.33.0-0"
keywords: [discovery, multicast, broadcast, media, dns]
