# A client holds one connection, so its sessions stay on one pod without a proxy.
apiVersion: v1
kind: Service
metadata:
  name: sfilter
  labels:
    app.kubernetes.io/name: sfilter
spec:
  selector:
    app.kubernetes.io/name: sfilter
  ports:
    - { name: grpc, port: 50051, targetPort: grpc, appProtocol: kubernetes.io/h2c }
    - { name: http, port: 9464, targetPort: http }
