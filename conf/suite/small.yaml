# Six small workloads, with tuned rivals. See docs/suite.md.
# Stored results depend on all of this, and on the files that it names: a change needs a new version.
version: 1
problems:
  - small/transformer
  - small/cnn
  - small/lstm
  - small/autoencoder
  - small/pinn
  - small/factorization
rivals: [adamw, sgd, momentum, muon, schedule_free, rivals/soap, rivals/lion, pgdot, pagdot]
overrides:
  - studies=10
  - tuning_runs=12
  - final_seeds=3
  - scheduler=warmup_cosine
  - device=cpu  # they are too small to gain from a GPU, or from threads
  - threads=1
  # About where a pilot's tuned AdamW ended.
  - target.transformer.val_loss=2.45
  - target.cnn.val_loss=0.4
  - target.lstm.val_loss=0.35
  - target.autoencoder.val_loss=1.1
  - target.pinn.val_loss=0.001
  - target.factorization.val_loss=0.0001
  # AdamW's four decades, moved up: the pilot's best rates of SGD were from 0.3 to 3.
  - search.sgd.lr=tag(log, interval(3e-3, 30))
  - search.momentum.lr=tag(log, interval(3e-3, 30))
  - search.pgdot.lr=tag(log, interval(3e-3, 30))
  - search.pagdot.lr=tag(log, interval(3e-3, 30))
