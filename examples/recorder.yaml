# Records every ONVIF camera, in files of ten minutes. Its namespace must be in the chart's workloads.namespaces.
apiVersion: v1
kind: Secret
metadata:
  name: camera-login
# Both become part of a URL, so write a character such as @ or / as %40 or %2F.
stringData: {username: admin, password: change-me}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: recordings
spec:
  accessModes: [ReadWriteMany]
  resources: {requests: {storage: 100Gi}}
---
apiVersion: lanyard.dev/v1alpha1
kind: PeerWorkload
metadata:
  name: record
spec:
  # Any host on the LAN can pose as a camera, and is then sent the password. Where that matters, select by a label
  # that only your Devices give.
  selector: {matchLabels: {lanyard.dev/protocol: onvif}}
  gracePeriod: 1m
  template:
    spec:
      automountServiceAccountToken: false
      containers:
        - name: ffmpeg
          image: linuxserver/ffmpeg
          # Kubernetes fills in the variables. With no shell, nothing that a camera says can become a command.
          command: [ffmpeg]
          args:
            # At any higher level, ffmpeg logs the URL with its password.
            - -loglevel
            - fatal
            - -nostdin
            - -rtsp_transport
            - tcp
            # It exits after 10 s without data, and Kubernetes starts it again.
            - -timeout
            - "10000000"
            - -i
            - rtsp://$(USERNAME):$(PASSWORD)@$(PEER_LOCATION)
            - -codec
            - copy
            - -f
            - segment
            - -segment_time
            - "600"
            - -strftime
            - "1"
            - /recordings/$(PEER_OBJECT)-%Y%m%d-%H%M%S.mkv
          env:
            - {name: USERNAME, valueFrom: {secretKeyRef: {name: camera-login, key: username}}}
            - {name: PASSWORD, valueFrom: {secretKeyRef: {name: camera-login, key: password}}}
          volumeMounts: [{name: recordings, mountPath: /recordings}]
      volumes: [{name: recordings, persistentVolumeClaim: {claimName: recordings}}]
