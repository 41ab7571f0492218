# Gives each ONVIF camera a MediaMTX relay, so that many viewers cost the camera one connection. Each pod serves
# rtsp://POD:8554/camera to anyone who can reach it. It uses the Secret of recorder.yaml.
apiVersion: lanyard.dev/v1alpha1
kind: PeerWorkload
metadata:
  name: relay
spec:
  selector: {matchLabels: {lanyard.dev/protocol: onvif}}
  template:
    spec:
      automountServiceAccountToken: false
      containers:
        - name: mediamtx
          image: bluenviron/mediamtx:1
          env:
            - {name: USERNAME, valueFrom: {secretKeyRef: {name: camera-login, key: username}}}
            - {name: PASSWORD, valueFrom: {secretKeyRef: {name: camera-login, key: password}}}
            - {name: MTX_PATHS_CAMERA_SOURCE, value: "rtsp://$(USERNAME):$(PASSWORD)@$(PEER_LOCATION)"}
            - {name: MTX_PATHS_CAMERA_RTSPTRANSPORT, value: tcp}
          ports: [{name: rtsp, containerPort: 8554}]
          readinessProbe: {tcpSocket: {port: rtsp}, periodSeconds: 2}
