# What the tests of docker/compose.yaml share: a project of their own on an internal network.
# shellcheck shell=bash

[[ -x docker/bin/beehive ]] || { echo "run scripts/build-static first" >&2 && exit 2; }
project=beehive-test-$$
TEST_DIR=$(mktemp -d)
TEST_NET=10.213.$((RANDOM % 250))
while [[ -n $(ip route show root "$TEST_NET.0/24") ]]; do TEST_NET=10.213.$((RANDOM % 250)); done
export TEST_DIR TEST_NET BEEHIVE_NET=$TEST_NET BEEHIVE_IMAGE=$project BEEHIVE_STAGE=prebuilt BEEHIVE_UPSTREAM=$TEST_NET.250

tool=(docker compose)
docker compose version >/dev/null 2>&1 || tool=(docker-compose)
files=(-f docker/compose.yaml -f docker/compose.test.yaml)
compose() {
    "${tool[@]}" -p "$project" "${files[@]}" "$@" >"$TEST_DIR/compose.log" 2>&1 ||
        { cat "$TEST_DIR/compose.log" >&2 && return 1; }
}
clean_up() {
    docker rm --force "$project-squatter" >/dev/null 2>&1 || true
    compose down --volumes --timeout 1 || true
    docker image rm "$project" "$project-before" >/dev/null 2>&1 || true
    rm -rf "$TEST_DIR"
}
trap clean_up EXIT

container() { docker ps -aq --filter "label=com.docker.compose.project=$project" --filter "label=com.docker.compose.service=$1"; }
inspect() { docker inspect --format "$2" "$(container "$1")"; }
address() { inspect "$1" '{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}'; }
beehive() { docker exec "$(container "$1")" beehive "${@:2}"; }
firewall() { nsenter --net --target "$(inspect "$1" '{{.State.Pid}}')" nft "$2"; }
ask() {
    local server
    server=$(address "$1")
    [[ -n $server ]] && dig "@$server" +short +tries=1 +time=4 "${@:2}"
}
ring_of() { local node; for node in "${@:2}"; do eventually "\"ring_size\": $1," beehive "$node" status --json; done; }
everywhere() { local node; for node in "${@:3}"; do check "^$1\$" ask "$node" "$2"; done; }

printf '%s\n' '@ 3600 SOA ns admin 1 1 1 1 300' ' NS ns' '* A 192.0.2.99' >"$TEST_DIR/upstream.test.zone"
chmod -R a+rX "$TEST_DIR"
