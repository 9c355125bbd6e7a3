# A ring of five. From the project's root:  docker compose -f docker/compose.yaml up -d
# See docs/deploy.md.

x-hardened: &hardened
  image: ${BEEHIVE_IMAGE:-beehive-dns:local}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-settings: &settings
  BEEHIVE_CLUSTER_LISTEN: 0.0.0.0:5301
  BEEHIVE_JOIN: ring:5301
  BEEHIVE_SECRET_FILE: /secret/ring.secret
  BEEHIVE_ZONE: /zones
  BEEHIVE_HISTORY: 10000
  # Empty means Docker's own resolver, which asks the host's.
  BEEHIVE_UPSTREAM: ${BEEHIVE_UPSTREAM:-}

x-node: &node
  <<: *hardened
  pull_policy: never
  restart: unless-stopped
  sysctls:
    net.ipv4.ip_unprivileged_port_start: 53
  networks:
    default:
      aliases: [ring]
  depends_on:
    secret:
      condition: service_completed_successfully

services:
  # Makes the ring's secret on the first start, and leaves it alone after that. It alone builds the
  # image, since builds of one tag in parallel can collide.
  secret:
    <<: *hardened
    build:
      context: ..
      dockerfile: docker/Dockerfile
      target: ${BEEHIVE_STAGE:-release}
    command: [keygen, --keep, /secret/ring.secret]
    network_mode: none
    healthcheck: {disable: true}
    volumes: ["secret:/secret"]

  node1:
    <<: *node
    hostname: node1
    environment: {<<: *settings, BEEHIVE_PAGE_URL: "http://127.0.0.1:5380/"}
    volumes: ["node1:/data", "secret:/secret:ro", "../zones:/zones:ro"]
    ports: ["127.0.0.1:5300:53/udp", "127.0.0.1:5300:53/tcp", "127.0.0.1:5380:5380"]

  node2:
    <<: *node
    hostname: node2
    environment: {<<: *settings, BEEHIVE_PAGE_URL: "http://127.0.0.1:5381/"}
    volumes: ["node2:/data", "secret:/secret:ro", "../zones:/zones:ro"]
    ports: ["127.0.0.1:5301:53/udp", "127.0.0.1:5301:53/tcp", "127.0.0.1:5381:5380"]

  node3:
    <<: *node
    hostname: node3
    environment: {<<: *settings, BEEHIVE_PAGE_URL: "http://127.0.0.1:5382/"}
    volumes: ["node3:/data", "secret:/secret:ro", "../zones:/zones:ro"]
    ports: ["127.0.0.1:5302:53/udp", "127.0.0.1:5302:53/tcp", "127.0.0.1:5382:5380"]

  node4:
    <<: *node
    hostname: node4
    environment: {<<: *settings, BEEHIVE_PAGE_URL: "http://127.0.0.1:5383/"}
    volumes: ["node4:/data", "secret:/secret:ro", "../zones:/zones:ro"]
    ports: ["127.0.0.1:5303:53/udp", "127.0.0.1:5303:53/tcp", "127.0.0.1:5383:5380"]

  node5:
    <<: *node
    hostname: node5
    environment: {<<: *settings, BEEHIVE_PAGE_URL: "http://127.0.0.1:5384/"}
    volumes: ["node5:/data", "secret:/secret:ro", "../zones:/zones:ro"]
    ports: ["127.0.0.1:5304:53/udp", "127.0.0.1:5304:53/tcp", "127.0.0.1:5384:5380"]

  # More nodes, with no published port and no volume. Each gets own records from the ring.
  extra:
    <<: *node
    deploy: {replicas: "${BEEHIVE_EXTRA:-0}"}
    volumes: ["secret:/secret:ro"]
    tmpfs: ["/data:uid=65532,gid=65532,mode=0700"]
    environment:
      <<: *settings
      BEEHIVE_ZONE: ""
      # The container's own address, which a Linux host can reach.
      BEEHIVE_PAGE_URL: http://0.0.0.0:5380/

volumes:
  secret:
  node1:
  node2:
  node3:
  node4:
  node5:
