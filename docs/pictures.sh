#!/usr/bin/env bash
# Makes the README's two pictures from real runs, in about two minutes. It needs Chromium and a built `assent`.
set -euo pipefail
docs=$(cd "$(dirname "$0")" && pwd)
assent=${ASSENT:-$docs/../target/debug/assent}
XDG_STATE_HOME=$(mktemp -d)
export XDG_STATE_HOME
cd "$XDG_STATE_HOME"
unset ASSENT_CONFIG

clean_up() {
    jobs -p | xargs --no-run-if-empty kill
    wait
    rm -rf "$XDG_STATE_HOME"
}
trap clean_up EXIT

photograph() {
    chromium --headless --no-sandbox --disable-gpu --hide-scrollbars --user-data-dir=profile \
        --disable-background-networking --disable-component-update --no-proxy-server \
        --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' \
        --window-size="1200,$3" --screenshot="$docs/$1" "$2" 2>chromium.log
}

# Tries an overdraft now and then, for this many seconds.
overdraw_for() {
    local until=$((SECONDS + $1))
    while [ $SECONDS -lt $until ]; do
        "$assent" tx 'a: add alice -1000 min 0' 'b: add bob 1000' >/dev/null || true
        sleep $((RANDOM % 4))
    done
}

"$assent" dev --backups 2 --participants 2 >dev.txt &
until grep -q Ready dev.txt; do
    kill -0 $!
    sleep 0.2
done
"$assent" bench --config assent/dev.toml --participants 2 --clients 4 --duration 70s >bench.txt &
overdraw_for 35
kill -9 "$(awk '$1 == "tm1" { print $4 }' dev.txt)"
overdraw_for 19
photograph console.png "http://$(awk '$1 == "tm2" { print $3 }' dev.txt)/" 1130
wait $!

"$assent" chaos --seed 1 --duration 30s --report chaos.html
photograph chaos.png "file://$PWD/chaos.html" 760
