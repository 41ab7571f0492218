# A pod whose Cortex topics can be subscribed to from other pods. It needs no host network.
apiVersion: v1
kind: Pod
metadata:
  name: robot
  annotations:
    lanyard.dev/inject: "true"
    lanyard.dev/protocols: cortex
    lanyard.dev/cortex-relay: "true"
spec:
  securityContext: {runAsUser: 1000}
  containers:
    - name: app
      image: busybox
      command: [sleep, inf]
