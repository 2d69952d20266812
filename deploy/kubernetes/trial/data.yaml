apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: floodmark-data
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: { storage: 5Gi }
