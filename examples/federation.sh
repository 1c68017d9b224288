#!/usr/bin/env bash
# A study between three hospitals, from keys to a passed audit. North, the largest, also coordinates, from a second
# home folder. Each role is a process of its own. The patients are synthetic.
#
# Usage: examples/federation.sh [MAILBOX_URL]      (the default mailbox is a temporary folder)
set -euo pipefail

command -v secure-fedcr >/dev/null || PATH="$(cd "$(dirname "$0")/.." && pwd)/.venv/bin:$PATH"
work=$(mktemp -d)
mailbox=${1:-$work/mailbox}
trap 'kill $(jobs -p) 2>/dev/null || true' EXIT

echo "== Made-up patients for three hospitals"
secure-fedcr demo --out "$work/demo" >/dev/null 2>&1
plan=$work/demo/plan.toml
mkdir "$work/data"
cp "$work/demo/sites/site-03.csv" "$work/data/east.csv"
cp "$work/demo/sites/site-01.csv" "$work/data/north.csv"
cp "$work/demo/sites/site-02.csv" "$work/data/south.csv"

echo "== Each role makes its keys"
for party in east north south auditor; do
    secure-fedcr keygen "$party" --home "$work/$party"
done
secure-fedcr keygen north --home "$work/north-coordinator"

echo "== North proposes the study"
secure-fedcr propose "$plan" "$work"/{east,north,south}/public.card \
    --auditor "$work/auditor/public.card" --mailbox "$mailbox" --home "$work/north-coordinator" | tee "$work/proposal.txt"
fingerprint=$(awk '$1 == "Fingerprint:" { print $2 }' "$work/proposal.txt")

echo "== The officer approves it before any data are read"
secure-fedcr decide "$work"/north-coordinator/studies/*/log/000-coordinator.json approve \
    --key "$work/auditor/identity.key" --out "$work/approval.json" | tail -n 1

echo "== Each site checks its file and approves"
for site in east north south; do
    secure-fedcr join "$work/data/$site.csv" --mailbox "$mailbox" --approve "$fingerprint" \
        --decision "$work/approval.json" --home "$work/$site" | tail -n 4
done

echo "== Everybody steps until the study ends"
sites=()
for site in east north south; do
    secure-fedcr step --watch --interval 0.3 --home "$work/$site" >"$work/$site.txt" &
    sites+=($!)
done
secure-fedcr step --watch --interval 0.3 --home "$work/north-coordinator"
for site in "${sites[@]}"; do wait "$site"; done

echo "== The result equals that of one process with all the files"
study=$work/north/studies/${fingerprint:0:12}
secure-fedcr run "$plan" "$work"/data/*.csv --out "$work/one-process" 2>/dev/null
cmp "$study/estimates.csv" "$work/one-process/estimates.csv"

echo "== East checks what it sent, and what it could work out about the others"
secure-fedcr site-audit --home "$work/east"

echo "== The auditor replays one site's copy of the log"
secure-fedcr audit "$study/log" --key "$work/auditor/identity.key" --fingerprint "$fingerprint" \
    --decision "$work/approval.json" --out "$work/audit"
