# What the test scripts share.
# shellcheck shell=bash

export BEEHIVE=${BEEHIVE:-$PWD/target/debug/beehive}
PATH+=:/usr/sbin
passed=0
failed=0

# check PATTERN COMMAND...: counts whether the command's output matches.
check() {
    local pattern=$1 output
    shift
    output=$("$@" 2>&1) || true
    if [[ $output =~ $pattern ]]; then
        passed=$((passed + 1))
    else
        failed=$((failed + 1))
        printf 'FAIL: %s should match /%s/\n%s\n' "$*" "$pattern" "$output"
    fi
}

# eventually PATTERN COMMAND...: the same, with a minute for it to come true.
eventually() {
    local deadline=$((SECONDS + 60))
    until [[ $("${@:2}" 2>&1) =~ $1 ]] || ((SECONDS > deadline)); do
        sleep 0.2
    done
    check "$@"
}

# Prints a port that is free, as are the 300 above it.
free_ports() {
    local base
    while base=$((10000 + RANDOM % 20000)); do
        ss -Htuan "sport >= $base and sport <= $((base + 300))" | grep . >/dev/null || break
    done
    echo "$base"
}

# Makes the folder $dir. At the exit it is removed, and all that `start` has started is ended.
scratch() {
    dir=$(mktemp -d)
    pids=()
    trap 'kill "${pids[@]}" 2>/dev/null || true; wait; rm -rf "$dir"' EXIT
}

# start LOG COMMAND...
start() {
    "${@:2}" >"$dir/$1.log" 2>&1 &
    pids+=($!)
}

# node PORT FLAGS...: starts beehive, with its admin port one higher.
node() {
    start "$1" "$BEEHIVE" serve --workers 1 --listen "127.0.0.1:$1" --admin "127.0.0.1:$(($1 + 1))" \
        --data-dir "$dir/$1" "${@:2}"
    eventually 'is serving' cat "$dir/$1.log"
}

# serve_zones PORT ORIGIN...: starts NSD. Each zone is in $dir, named as its origin with `zone` added.
serve_zones() {
    local origin
    {
        printf 'server:\n  ip-address: 127.0.0.1@%s\n  zonesdir: "%s"\n  xfrdir: "%s"\n' "$1" "$dir" "$dir"
        printf '  %s: ""\n' username database pidfile xfrdfile
        printf '  zonelistfile: "list"\n  rrl-ratelimit: 0\nremote-control:\n  control-enable: no\n'
        for origin in "${@:2}"; do
            printf 'zone:\n  name: "%s"\n  zonefile: "%szone"\n' "$origin" "$origin"
        done
    } >"$dir/nsd.conf"
    start nsd nsd -d -c "$dir/nsd.conf"
    eventually NOERROR dig @127.0.0.1 -p "$1" +timeout=1 "$2" SOA
}

# forwarder PORT UPSTREAM_PORT SETTING...: starts Unbound.
forwarder() {
    {
        printf 'server:\n  interface: 127.0.0.1@%s\n' "$1"
        printf '  %s\n' 'username: ""' 'chroot: ""' 'pidfile: ""' 'use-syslog: no' 'do-ip6: no' \
            'do-not-query-localhost: no' "${@:3}"
        printf 'forward-zone:\n  name: "."\n  forward-addr: 127.0.0.1@%s\n' "$2"
    } >"$dir/unbound$1.conf"
    start "unbound$1" unbound -d -c "$dir/unbound$1.conf"
    eventually NOERROR dig @127.0.0.1 -p "$1" +timeout=1 localhost
}

conclude() {
    echo "$passed passed, $failed failed"
    ((failed == 0))
}
