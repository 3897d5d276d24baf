# Ports are published on this machine's loopback only. Set SPARSESTREAM_TOKEN before you publish them further.
x-access: &access
  SPARSESTREAM_TOKEN: ${SPARSESTREAM_TOKEN:-}
  SPARSESTREAM_READ_TOKEN: ${SPARSESTREAM_READ_TOKEN:-}
  SPARSESTREAM_NO_AUTH: "true"  # lets it start with no token; one that is set is still enforced
  SPARSESTREAM_ALLOW_HOST: ${SPARSESTREAM_ALLOW_HOST:-server}

x-cluster: &cluster
  <<: *access
  SPARSESTREAM_STORE: postgresql://sparsestream:${CLUSTER_SECRET:-}@postgres/sparsestream
  SPARSESTREAM_RAY: ray-head:6379
  RAY_AUTH_MODE: token
  RAY_AUTH_TOKEN: ${CLUSTER_SECRET:-}
  RAY_USAGE_STATS_ENABLED: "0"
  RAY_USAGE_STATS_REPORT_URL: "off"
  RAY_health_check_period_ms: "500"
  RAY_health_check_timeout_ms: "5000"
  RAY_health_check_failure_threshold: "3"

# Whoever has the secret can run code on the nodes, so they do not start without one. (Compose's own check, a variable
# marked with :?, would stop the single server too.)
x-node: &node
  build: .
  profiles: [cluster]
  environment: *cluster
  networks: [cluster]
  entrypoint:
    - sh
    - -c
    - ': "$${RAY_AUTH_TOKEN:?set CLUSTER_SECRET, say to the output of openssl rand -hex 24}" && exec sh -c "$$0"'
  shm_size: 2gb
  restart: unless-stopped

# A Ray driver must be on a node, so each API server joins as one with no CPU.
x-api: &api
  <<: *node
  networks: [cluster, default]
  command: ["ray start --address ray-head:6379 --num-cpus 0 && exec sparsestream serve --host 0.0.0.0"]
  stop_grace_period: 60s
  depends_on:
    postgres:
      condition: service_healthy
    ray-head:
      condition: service_healthy

services:
  server:
    build: .
    environment: *access
    ports:
      - "127.0.0.1:8000:8000"
    volumes:
      - sessions:/data
    restart: unless-stopped
    stop_grace_period: 60s

  sensor:
    build: .
    command: ["sensor", "intel", "--url", "http://server:8000"]
    environment:
      SPARSESTREAM_TOKEN: ${SPARSESTREAM_TOKEN:-}
      no_proxy: server  # Docker may hand each container a proxy, which cannot reach the others
    healthcheck:
      disable: true
    depends_on:
      server:
        condition: service_healthy

  postgres:
    image: postgres:17
    profiles: [cluster]
    environment:
      POSTGRES_USER: sparsestream
      POSTGRES_PASSWORD: ${CLUSTER_SECRET:-}
    networks: [cluster]
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      test: ["CMD", "pg_isready", "--host", "127.0.0.1", "--username", "sparsestream"]
      interval: 2s
      retries: 30
    restart: unless-stopped

  ray-head:
    <<: *node
    command:
      - >-
        echo 'provider: {type: local}' > ~/ray_bootstrap_config.yaml &&
        exec ray start --head --block --port 6379 --num-cpus 0 --include-dashboard false
    healthcheck:
      test: ["CMD", "python", "-c", "import socket; socket.create_connection(('ray-head', 6379), 2)"]
      interval: 2s
      retries: 30

  ray-worker:
    <<: *node
    command: ["exec ray start --block --address ray-head:6379 --num-cpus 1"]
    deploy:
      replicas: 2
    healthcheck:
      disable: true
    depends_on:
      ray-head:
        condition: service_healthy

  api-1:
    <<: *api
    ports:
      - "127.0.0.1:8001:8000"

  api-2:
    <<: *api
    ports:
      - "127.0.0.1:8002:8000"

networks:
  cluster:
    internal: true  # no way in from other machines; on Linux, this machine's users can still reach it

volumes:
  sessions:
  postgres:
