# What the test scripts share.
# shellcheck shell=bash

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

conclude() {
    echo "$passed passed, $failed failed"
    ((failed == 0))
}
