# Nothing comes in but what these allow. Outgoing traffic is open, since jobs name their own brokers and buckets.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: floodmark-coordinator
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: floodmark, app.kubernetes.io/component: coordinator }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: floodmark }
      ports:
        - port: grpc
    # Label the namespaces of clients, of an ingress controller and of Prometheus so.
    - from:
        - namespaceSelector:
            matchLabels: { floodmark-client: "true" }
      ports:
        - port: grpc
        - port: http
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: floodmark-worker
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: floodmark, app.kubernetes.io/component: worker }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: floodmark, app.kubernetes.io/component: worker }
      ports:
        - port: grpc
