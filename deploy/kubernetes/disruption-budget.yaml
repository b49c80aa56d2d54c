apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: sfilter
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: sfilter
