apiVersion: v1
kind: ConfigMap
metadata:
  name: hearth-executor
data:
  hearth.yaml: |
    # On cgroup v2, Kubernetes ends the whole container when it runs out of memory. With a limit of its own, a greedy
    # action ends only itself. Keep slots times this, plus workers.memory, below the container's limit.
    limits: { memory: 2GiB }
    workers: { memory: 12GiB }
---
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
      # Root can make cgroups, and needs no user namespace, which Ubuntu 24.04 denies to others. Actions run as nobody.
      securityContext: { runAsUser: 0 }
      containers:
        - name: hearth
          image: hearth
          args:
            [
              executor,
              --config,
              /etc/hearth/hearth.yaml,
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
            requests: { cpu: "8", memory: 32Gi }
            limits: { memory: 32Gi }
          volumeMounts:
            - { name: config, mountPath: /etc/hearth }
            - { name: data, mountPath: /data }
      volumes:
        - { name: config, configMap: { name: hearth-executor } }
        - { name: data, emptyDir: {} }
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
