# Only coordinators get etcd's credentials.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: floodmark-coordinator
spec:
  template:
    spec:
      containers:
        - name: floodmark
          env:
            - { name: FLOODMARK_ETCD_CA, value: /etc/floodmark/etcd/ca.crt }
            - { name: FLOODMARK_ETCD_CERT, value: /etc/floodmark/etcd/tls.crt }
            - { name: FLOODMARK_ETCD_KEY, value: /etc/floodmark/etcd/tls.key }
          volumeMounts:
            - { name: etcd, mountPath: /etc/floodmark/etcd, readOnly: true }
      volumes:
        - name: etcd
          secret: { secretName: floodmark-etcd }
