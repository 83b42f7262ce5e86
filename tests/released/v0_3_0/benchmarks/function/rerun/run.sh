cd "$(dirname "$0")"
pgdot benchmark logger=none device=cpu threads=1 tuning_runs=2 problem=staircase optimizer=pgdot,adam steps=60 log_every=20 final_seeds=6 search.pgdot.ties=left,split 'search.adam.lr=interval(0.01,0.1)' target.loss=20 --config-dir=plugins "$@"
