# Nobody holds this Lease. It owns those that the daemons make, so that an uninstall leaves none behind.
apiVersion: coordination.k8s.io/v1
kind: Lease
metadata: {{- include "lanyard.metadata" (list . "operator" "lanyard") | nindent 2 }}
