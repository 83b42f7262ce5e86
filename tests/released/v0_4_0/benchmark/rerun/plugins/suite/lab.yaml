version: 1
problems: [staircase]
rivals: [adam]
overrides: [studies=2, tuning_runs=2, final_seeds=2, steps=60, log_every=20]
