apiVersion: apps/v1
kind: Deployment
metadata:
  name: each
spec:
  template:
    spec:
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: floodmark }
          matchLabelKeys: [pod-template-hash]
      containers:
        - name: floodmark
          envFrom:
            - configMapRef: { name: floodmark-settings }
            # The AWS_* variables. Leave this out where a service account gives the rights.
            - secretRef: { name: floodmark-s3 }
          livenessProbe:
            httpGet: { scheme: HTTPS }
          readinessProbe:
            httpGet: { scheme: HTTPS }
          volumeMounts:
            - { name: tls, mountPath: /etc/floodmark/tls, readOnly: true }
      volumes:
        - name: tls
          secret: { secretName: floodmark-tls }
