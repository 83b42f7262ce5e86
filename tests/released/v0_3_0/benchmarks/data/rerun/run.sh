cd "$(dirname "$0")"
pgdot benchmark logger=none device=cpu threads=1 tuning_runs=2 problem=dataset problem._target_=module_030.blobs problem.n_hidden=3 initialization=pytorch optimizer=adamw,schedule_free epochs=2 final_seeds=2 select=val_accuracy baseline=schedule_free --config-dir=plugins "$@"
