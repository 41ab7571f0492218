# lanyard-sidecar run --config examples/sidecar.yaml
interface: [eth1]
name: encoder:studio-a
port: 9000
roles: [source, relay]
attribute:
  format: 1080p50
api: /tmp/lanyard.sock
standalone: true
