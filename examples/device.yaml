# A camera that should be there, and the Service that leads to it. `kubectl lanyard declare` prints a first match.
apiVersion: lanyard.dev/v1alpha1
kind: Device
metadata:
  name: studio-a-wide
  labels: {owner: news, rack: b4}
spec:
  match:
    - {protocol: onvif, attributes: {serial: "X123"}}
    # The spare on the shelf.
    - {name: "rtsp:Spare*"}
---
apiVersion: v1
kind: Service
metadata:
  name: studio-a-wide
  annotations:
    lanyard.dev/peer-selector: lanyard.dev/device=studio-a-wide
spec:
  ports: [{name: rtsp, port: 554}]
