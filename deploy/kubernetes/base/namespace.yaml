apiVersion: v1
kind: Namespace
metadata:
  name: floodmark
  labels:
    pod-security.kubernetes.io/enforce: restricted
