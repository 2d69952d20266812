# Checkpoints on S3, an etcd that you run, and mutual TLS on every link. Replace each value that says "example", and
# make the secrets that docs/operations.md lists.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: floodmark
resources:
  - ../base
images:
  - { name: floodmark, newName: registry.example.com/floodmark, newTag: 0.1.0 }
configMapGenerator:
  - name: floodmark-settings
    behavior: merge
    literals:
      - FLOODMARK_ETCD=https://etcd.example.com:2379
      - FLOODMARK_CHECKPOINT_DIR=s3://example-bucket/floodmark/checkpoints
      - FLOODMARK_ALLOW_PATH=s3://example-bucket/floodmark
      - FLOODMARK_TLS_CA=/etc/floodmark/tls/ca.crt
      - FLOODMARK_TLS_CERT=/etc/floodmark/tls/tls.crt
      - FLOODMARK_TLS_KEY=/etc/floodmark/tls/tls.key
      - FLOODMARK_TLS_MUTUAL=true
      # Pods are dialled by their addresses, which no certificate can foresee.
      - FLOODMARK_TLS_NAME=floodmark
patches:
  - path: servers.yaml
    target: { kind: Deployment }
  - path: coordinator.yaml
