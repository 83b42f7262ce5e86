cd "$(dirname "$0")"
pgdot benchmark logger=none device=cpu threads=1 suite=lab optimizer=pgdot search.pgdot.ties=left,split vary.pgdot.alpha=0 --config-dir=plugins "$@"
