{{- include "lanyard.values" . }}
# Nobody holds this Lease. It owns what the daemons make, so that an uninstall leaves nothing behind.
apiVersion: coordination.k8s.io/v1
kind: Lease
metadata: {{- include "lanyard.metadata" (list . "operator" "lanyard") | nindent 2 }}
---
# This takes its place under Argo CD, which applies no Lease.
apiVersion: v1
kind: ConfigMap
metadata: {{- include "lanyard.metadata" (list . "operator" "lanyard") | nindent 2 }}
