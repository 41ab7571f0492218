# Between them, these objects set every field of the released CRDs, and none to its default.
apiVersion: lanyard.dev/v1alpha1
kind: PeerNode
metadata: {name: camera}
spec:
  name: Régie:Caméra 1
  id: 2:camera
  protocol: announce
  network: truck/192.168.1.0/24
  siteId: 2
  via: [2, 65535]
  addresses: [192.168.1.40, "fd00::40"]
  services:
    - {name: visca, port: 52381, transport: UDP, attributes: {model: ptz}}
    - {name: /image, port: 0, transport: UDP, attributes: {address: "ipc:///tmp/image"}}
  roles: [source, relay, sink, controller, gateway]
  attributes: {lens: wide}
  session: 0badcafe
  presence: Departed
  observer: {name: sidecar-1, node: node-1}
  pod: {namespace: media, name: camera-0}
status:
  address: 2:Régie:Caméra 1
  dnsName: camera-1.regie.truck.peers.internal
  site: truck
  phase: Offline
  phaseSince: "2026-01-02T03:04:05Z"
  observedGeneration: 1
  restarts: 3
  session: 0badcafe
  conditions:
    - type: Ready
      status: "False"
      reason: Departed
      message: It said goodbye.
      observedGeneration: 1
      lastTransitionTime: "2026-01-02T03:04:05Z"
---
apiVersion: lanyard.dev/v1alpha1
kind: Site
metadata: {name: truck}
spec:
  id: 2
  cidrs: [192.168.1.0/24, "fd00::/64"]
  nodeSelector: {at: truck}
status:
  id: 2
  peers: 5
  readyPeers: 4
  conditions:
    - type: Ready
      status: "True"
      reason: Assigned
      message: It has its id.
      observedGeneration: 1
      lastTransitionTime: "2026-01-02T03:04:05Z"
---
apiVersion: lanyard.dev/v1alpha1
kind: SiteLink
metadata: {name: listening}
spec:
  localSite: lab
  remoteSite: truck
  listen: ":7400"
  secretName: link-truck
  interfaces: [eth1, media*]
  nodeSelector: {border: "true"}
  metricsPort: 9479
  export: {roles: [source, relay, sink, controller, gateway], names: ["cam:*"]}
status:
  localSiteId: 1
  remoteSiteId: 2
  importedPeers: 3
  exportedPeers: 4
  node: node-1
  lastError: The link was closed.
  conditions:
    - type: Connected
      status: "True"
      reason: Connected
      message: The link is up.
      observedGeneration: 1
      lastTransitionTime: "2026-01-02T03:04:05Z"
---
apiVersion: lanyard.dev/v1alpha1
kind: SiteLink
metadata: {name: dialling}
spec: {localSite: truck, remoteSite: lab, connect: "lab.example.org:7400", secretName: link-lab}
status: {localSiteId: 2, remoteSiteId: 1}
