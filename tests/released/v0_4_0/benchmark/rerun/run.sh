cd "$(dirname "$0")"
pgdot benchmark logger=none device=cpu threads=1 suite=lab optimizer=pgdot vary.pgdot.alpha=0 --config-dir=plugins "$@"
