# A sidecar without the webhook. Its namespace must be in the chart's value sidecar.namespaces.
apiVersion: v1
kind: Pod
metadata:
  name: recorder
spec:
  hostNetwork: true
  dnsPolicy: ClusterFirstWithHostNet
  enableServiceLinks: false
  volumes: [{name: lanyard, emptyDir: {}}]
  initContainers:
    - name: lanyard-sidecar
      restartPolicy: Always
      image: REGISTRY/lanyard:0.1.0
      command: [lanyard-sidecar, run]
      args: [--namespace=lanyard, --interface=eth1, "--name=recorder:main", --port=9100, --roles=sink]
      env:
        - {name: LANYARD_API, value: /run/lanyard/api.sock}
        - {name: LANYARD_NODE, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
        - {name: LANYARD_POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
        - {name: LANYARD_POD_NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
      startupProbe: {exec: {command: [lanyard-sidecar, health]}, periodSeconds: 1, failureThreshold: 60}
      lifecycle: {preStop: {exec: {command: [lanyard-sidecar, leave]}}}
      volumeMounts: [{name: lanyard, mountPath: /run/lanyard}]
  containers:
    - name: recorder
      image: busybox
      command: [httpd, -f, -p, "9100"]
      volumeMounts: [{name: lanyard, mountPath: /run/lanyard}]
