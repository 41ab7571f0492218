# A device that does not announce itself. It is served as stage-left.ptz.<site>.peers.internal.
apiVersion: lanyard.dev/v1alpha1
kind: PeerNode
metadata:
  name: stage-left
spec:
  name: ptz:stage-left
  addresses: [192.168.1.50]
  services:
    - {name: rtsp, port: 554}
    - {name: visca, port: 52381, transport: UDP}
  roles: [source]
  streams:
    - {name: main, url: "rtsp://192.168.1.50:554/main"}
