apiVersion: apps/v1
kind: Deployment
metadata:
  name: floodmark-coordinator
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: floodmark
      app.kubernetes.io/component: coordinator
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      # They would add variables whose names start with FLOODMARK_.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: floodmark
          image: floodmark:local
          args:
            - coordinator
            - --listen=0.0.0.0:7410
            - --advertise=$(POD_IP):7410
            - --http=0.0.0.0:7411
          env:
            - name: POD_IP
              valueFrom:
                fieldRef: { fieldPath: status.podIP }
          envFrom:
            - configMapRef: { name: floodmark-settings }
          ports:
            - { name: grpc, containerPort: 7410 }
            - { name: http, containerPort: 7411 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests: { cpu: 250m, memory: 256Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: token, mountPath: /etc/floodmark/token, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: token
          secret: { secretName: floodmark-token }
        - name: tmp
          emptyDir: {}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: floodmark-coordinator
spec:
  maxUnavailable: 1
  # No pod is ready while etcd is down, and that must not block the draining of a node.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: floodmark
      app.kubernetes.io/component: coordinator
---
# Any coordinator will do: a follower names the leader to workers and clients, and asks it for the UI.
apiVersion: v1
kind: Service
metadata:
  name: floodmark
spec:
  selector:
    app.kubernetes.io/name: floodmark
    app.kubernetes.io/component: coordinator
  ports:
    - { name: grpc, port: 7410, targetPort: grpc }
    - { name: http, port: 7411, targetPort: http }
