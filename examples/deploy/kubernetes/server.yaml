# Needs a Secret named hearth, with BUILD_KEY, EXECUTOR_KEY, REDIS_URL, S3_KEY_ID and S3_SECRET.
apiVersion: v1
kind: ConfigMap
metadata:
  name: hearth-server
data:
  hearth.yaml: |
    listen: 0.0.0.0:8980
    http: 0.0.0.0:8981
    dataDir: /data
    slots: 0
    redis:
      url: ${REDIS_URL}
    # Long enough for a new executor's machine to start.
    execution: { waitForExecutor: 10m }
    store: main
    stores:
      main: { type: tiered, fast: local, slow: bucket }
      bucket:
        type: s3
        bucket: build-cache
        credentials:
          accessKeyId: ${S3_KEY_ID}
          secretAccessKey: ${S3_SECRET}
    auth:
      apiKeys:
        - name: builds
          key: ${BUILD_KEY}
          grants: [{ roles: [execute] }]
        - name: executors
          key: ${EXECUTOR_KEY}
          grants: [{ roles: [executor] }]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: hearth-server
spec:
  replicas: 2
  selector:
    matchLabels: { app: hearth-server }
  template:
    metadata:
      labels: { app: hearth-server }
    spec:
      # SIGTERM starts the drain, which may take executor.drainTimeout: a minute.
      terminationGracePeriodSeconds: 90
      securityContext: { runAsUser: 1000, fsGroup: 1000 }
      containers:
        - name: hearth
          image: hearth
          args: [serve, --config, /etc/hearth/hearth.yaml]
          envFrom: [{ secretRef: { name: hearth } }]
          ports:
            - { name: grpc, containerPort: 8980 }
            - { name: http, containerPort: 8981 }
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
            timeoutSeconds: 3
            # A failover of Redis should not take every server out of the Service.
            failureThreshold: 8
          # The Service needs a moment to stop sending connections here.
          lifecycle: { preStop: { exec: { command: [sleep, "5"] } } }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
            initialDelaySeconds: 10
          volumeMounts:
            - { name: config, mountPath: /etc/hearth }
            - { name: data, mountPath: /data }
      volumes:
        - { name: config, configMap: { name: hearth-server } }
        - { name: data, emptyDir: {} }
---
apiVersion: v1
kind: Service
metadata:
  name: hearth
spec:
  selector: { app: hearth-server }
  ports:
    - { name: grpc, port: 8980, targetPort: grpc }
    - { name: http, port: 8981, targetPort: http }
