# Ports are published on this machine's loopback only. Set SPARSESTREAM_TOKEN before you publish them further.
x-access: &access
  SPARSESTREAM_TOKEN: ${SPARSESTREAM_TOKEN:-}
  SPARSESTREAM_READ_TOKEN: ${SPARSESTREAM_READ_TOKEN:-}
  SPARSESTREAM_NO_AUTH: "true"  # lets it start with no token; one that is set is still enforced
  SPARSESTREAM_ALLOW_HOST: ${SPARSESTREAM_ALLOW_HOST:-server}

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
    healthcheck:
      disable: true
    depends_on:
      server:
        condition: service_healthy

volumes:
  sessions:
