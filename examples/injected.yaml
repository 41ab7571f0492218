# Its namespace must be in the chart's value sidecar.namespaces.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: encoder
spec:
  replicas: 2
  selector:
    matchLabels: {app: encoder}
  template:
    metadata:
      labels: {app: encoder}
      annotations:
        lanyard.dev/inject: "true"
        lanyard.dev/name: encoder:{node}
        lanyard.dev/port: media
        lanyard.dev/roles: source, relay
    spec:
      hostNetwork: true
      automountServiceAccountToken: false
      containers:
        - name: encoder
          image: busybox
          command: [httpd, -f, -p, "9000"]
          ports: [{name: media, containerPort: 9000}]
