# A Ray head and workers on a private network that publishes no port. See docs/clusters.md.
name: cfisac

x-node: &node
  build:
    context: ..
    dockerfile: docker/Dockerfile
  init: true
  shm_size: 512mb
  networks: [fronthaul]
  environment:
    RAY_AUTH_MODE: token
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set RAY_AUTH_TOKEN to a long random secret}

services:
  head:
    <<: *node
    command: ray start --head --port=6379 --num-cpus=1 --object-store-memory=200000000
      --include-dashboard=false --disable-usage-stats --block
    volumes:
      - results:/results
    healthcheck:
      test: [CMD, ray, health-check, "--address=127.0.0.1:6379"]
      interval: 5s
      timeout: 20s
      retries: 20

  worker:
    <<: *node
    command: ray start --address=head:6379 --num-cpus=2 --object-store-memory=200000000 --block
    restart: on-failure
    depends_on:
      head:
        condition: service_healthy

networks:
  fronthaul:
    internal: true

volumes:
  results:
