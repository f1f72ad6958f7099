listen: 0.0.0.0:8980
http: 0.0.0.0:8981
dataDir: /data
slots: 0
auth:
  apiKeys:
    - name: builds
      key: ${BUILD_KEY}
      grants: [{ roles: [execute] }]
    - name: executors
      key: ${EXECUTOR_KEY}
      grants: [{ roles: [executor] }]
