# Lets the ring of compose.yaml hold floating addresses. From the project's root:
#
#   docker compose -f docker/compose.yaml -f docker/compose.address.yaml up -d
#   docker compose -f docker/compose.yaml exec node1 beehive address add 172.30.53.53
#
# Other containers on this network can then use that address for DNS, and so can a Linux host.

x-holder: &holder
  # Docker grants capabilities only to root. The program keeps those of the network, and becomes the usual user.
  user: "0"
  cap_add: [NET_ADMIN, NET_RAW, SETGID, SETUID]
  environment:
    BEEHIVE_USER: "65532:65532"

services:
  node1: *holder
  node2: *holder
  node3: *holder
  node4: *holder
  node5: *holder

networks:
  default:
    ipam:
      # Docker gives containers only the upper half, so the lower is free for floating addresses.
      config: [{subnet: "${BEEHIVE_NET:-172.30.53}.0/24", ip_range: "${BEEHIVE_NET:-172.30.53}.128/25"}]
