apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: floodmark-etcd
spec:
  replicas: 1
  serviceName: floodmark-etcd
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: floodmark-etcd
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: etcd
          image: quay.io/coreos/etcd:v3.5.21
          command: [etcd]
          args:
            - --data-dir=/var/lib/etcd/data
            - --listen-client-urls=http://0.0.0.0:2379
            - --advertise-client-urls=http://floodmark-etcd:2379
            - --listen-peer-urls=http://127.0.0.1:2380
            # Every checkpoint is a write, and etcd keeps all revisions unless it is told otherwise.
            - --auto-compaction-retention=1h
          ports:
            - { name: client, containerPort: 2379 }
          livenessProbe:
            tcpSocket: { port: client }
            periodSeconds: 10
          readinessProbe:
            httpGet: { path: /health, port: client }
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests: { cpu: 100m, memory: 128Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: etcd, mountPath: /var/lib/etcd }
  volumeClaimTemplates:
    - metadata:
        name: etcd
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 1Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: floodmark-etcd
spec:
  selector:
    app.kubernetes.io/name: floodmark-etcd
  ports:
    - { name: client, port: 2379, targetPort: client }
---
# This etcd has no password, so only the coordinators may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: floodmark-etcd
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: floodmark-etcd }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: floodmark, app.kubernetes.io/component: coordinator }
      ports:
        - port: client
