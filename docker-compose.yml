services:
  server:
    build: .
    ports:
      - "127.0.0.1:8000:8000"

  sensor:
    build: .
    command: ["sensor", "intel", "--url", "http://server:8000"]
    healthcheck:
      disable: true
    depends_on:
      server:
        condition: service_healthy
