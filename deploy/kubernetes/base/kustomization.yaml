# Coordinators and workers. An overlay adds the settings FLOODMARK_ETCD, FLOODMARK_CHECKPOINT_DIR and
# FLOODMARK_ALLOW_PATH. The secret floodmark-token is made by hand, as docs/operations.md shows.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - namespace.yaml
  - coordinator.yaml
  - worker.yaml
  - network-policy.yaml
configMapGenerator:
  - name: floodmark-settings
    literals:
      - FLOODMARK_COORDINATOR=floodmark:7410
      - FLOODMARK_TOKEN_FILE=/etc/floodmark/token/token
      - FLOODMARK_LOG_FORMAT=json
