# What scripts/checks/compose-test lays over compose.yaml: a network with no way out, and on it a lone
# node whose own zone stands in for an upstream.

services:
  upstream:
    image: ${BEEHIVE_IMAGE}
    depends_on: [secret]
    command: [serve, --upstream, "127.0.0.1:9", --zone, /upstream.test.zone]
    sysctls:
      net.ipv4.ip_unprivileged_port_start: 53
    volumes: ["${TEST_DIR}/upstream.test.zone:/upstream.test.zone:ro"]
    networks:
      default:
        ipv4_address: ${TEST_NET}.250

networks:
  default:
    internal: true
    ipam:
      config: [{subnet: "${TEST_NET}.0/24"}]
