# A pod that registers as an NMOS Node. First:
#   kubectl create configmap test-card --from-file=node.json=examples/nmos-node.json
apiVersion: v1
kind: Pod
metadata:
  name: test-card
  annotations:
    lanyard.dev/inject: "true"
    lanyard.dev/nmos-node: test-card
spec:
  hostNetwork: true
  containers:
    - name: app
      image: busybox
      command: [sleep, inf]
