apiVersion: apps/v1
kind: Deployment
metadata:
  name: hearth-executor
spec:
  selector:
    matchLabels: { app: hearth-executor }
  template:
    metadata:
      labels: { app: hearth-executor }
    spec:
      # SIGTERM starts the drain, which may take executor.drainTimeout: 10 minutes.
      terminationGracePeriodSeconds: 660
      securityContext: { runAsUser: 1000, fsGroup: 1000 }
      containers:
        - name: hearth
          image: hearth
          args:
            [
              executor,
              --scheduler,
              "grpc://hearth:8980",
              --http,
              "0.0.0.0:8981",
              --data-dir,
              /data,
              --slots,
              "8",
              --sandbox,
              namespaces,
            ]
          ports: [{ name: http, containerPort: 8981 }]
          # A rollout goes on only when the new executor has joined.
          readinessProbe:
            httpGet: { path: /readyz, port: http }
          env:
            - name: HEARTH_API_KEY
              valueFrom: { secretKeyRef: { name: hearth, key: EXECUTOR_KEY } }
          # The sandbox makes namespaces and mounts /proc, which a container's defaults forbid.
          securityContext: { privileged: true }
          resources:
            requests: { cpu: "8", memory: 16Gi }
            limits: { memory: 16Gi }
          volumeMounts: [{ name: data, mountPath: /data }]
      volumes: [{ name: data, emptyDir: {} }]
---
# Needs an adapter that offers Hearth's /metrics as external metrics. Every server reports the whole farm's
# figure, so have the adapter take their maximum.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: hearth-executor
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: hearth-executor }
  minReplicas: 1
  maxReplicas: 50
  metrics:
    - type: External
      external:
        metric: { name: hearth_queued_actions }
        target: { type: AverageValue, averageValue: "16" }
    - type: External
      external:
        metric: { name: hearth_running_actions }
        target: { type: AverageValue, averageValue: "6" }
  behavior:
    # An executor that leaves takes its warm workers with it.
    scaleDown: { stabilizationWindowSeconds: 1800 }
