apiVersion: apps/v1
kind: Deployment
metadata:
  name: sfilter
spec:
  replicas: 2
  strategy:
    rollingUpdate:
      maxUnavailable: 0
  selector:
    matchLabels:
      app.kubernetes.io/name: sfilter
  template:
    metadata:
      labels:
        app.kubernetes.io/name: sfilter
    spec:
      automountServiceAccountToken: false
      # Kubernetes would otherwise add SFILTER_* variables of its own for the service.
      enableServiceLinks: false
      # Above the server's 20 s of draining.
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: sfilter
      # The writable volume would hide the kernels that the image has compiled.
      initContainers:
        - name: copy-kernels
          image: sfilter
          command: [cp, -R, /cache/., /copy]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: cache, mountPath: /copy }
      containers:
        - name: sfilter
          image: sfilter
          env:
            - name: SFILTER_STORE
              valueFrom:
                secretKeyRef: { name: sfilter, key: store }
            - name: SFILTER_TOKEN
              valueFrom:
                secretKeyRef: { name: sfilter, key: token }
            - name: SFILTER_READ_TOKEN
              valueFrom:
                secretKeyRef: { name: sfilter, key: read-token }
            # Threads that resample a group. The default counts the node's cores.
            - { name: SFILTER_WORKERS, value: "2" }
          ports:
            - { name: grpc, containerPort: 50051 }
            - { name: http, containerPort: 9464 }
          # These probes cannot speak TLS, so end TLS at an ingress or a mesh.
          startupProbe:
            grpc: { port: 50051 }
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            grpc: { port: 50051 }
            periodSeconds: 2
            timeoutSeconds: 2
          # Stays serving while the database is away, which a restart would not mend.
          livenessProbe:
            grpc: { port: 50051, service: liveness }
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: cache, mountPath: /cache }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: cache, emptyDir: {} }
        - { name: tmp, emptyDir: {} }
