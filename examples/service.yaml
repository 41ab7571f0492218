# cameras:80 reaches any Ready source on the LAN, at whichever port that source announces.
apiVersion: v1
kind: Service
metadata:
  name: cameras
  annotations:
    lanyard.dev/peer-selector: role.lanyard.dev/source, lanyard.dev/site=local
spec:
  ports: [{name: transport, port: 80}]
