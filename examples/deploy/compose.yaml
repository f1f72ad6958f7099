# BUILD_KEY=... EXECUTOR_KEY=... docker compose up --scale executor=2
services:
  server:
    build: &build
      context: ../..
      dockerfile: examples/deploy/Dockerfile
    command: [serve, --config, /etc/hearth.yaml]
    environment:
      BUILD_KEY: ${BUILD_KEY:?a secret of 16 characters or more}
      EXECUTOR_KEY: ${EXECUTOR_KEY:?a secret of 16 characters or more}
    ports: ["127.0.0.1:8980:8980", "127.0.0.1:8981:8981"]
    volumes: ["./server.yaml:/etc/hearth.yaml:ro", "cache:/data"]
    stop_grace_period: 90s
    init: true

  executor:
    build: *build
    command: [executor, --scheduler, "grpc://server:8980", --data-dir, /data, --sandbox, namespaces]
    environment:
      HEARTH_API_KEY: ${EXECUTOR_KEY}
    # The sandbox makes namespaces and mounts /proc, which Docker's defaults forbid.
    privileged: true
    # Root needs no user namespace, which Ubuntu 24.04 denies to others. Actions run as nobody.
    user: root
    stop_grace_period: 11m
    depends_on: [server]
    init: true

volumes:
  cache:
