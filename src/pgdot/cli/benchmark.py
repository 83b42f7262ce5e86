"""``pgdot benchmark``: compare optimizers fairly, and end with the table."""

import argparse
import dataclasses

from pgdot.cli.table import print_rows
from pgdot.config.composer import Composer

_KEYS = """keys, besides those of pgdot train:
  suite=small           fixed workloads with tuned rivals; only your optimizers are trained
  rivals=A,B            those of the suite's that take part; store=true trains and stores them
  studies=1             how often the whole tuning is repeated; 10 give a verdict on optimizers
  tuning_runs=20        in a study, for each optimizer on each problem
  tuning_seeds=1        in each tuning run
  final_seeds=10        fresh seeds for a study's best setting; only these count
  select=val_loss       the logged value that chooses the best setting; without data, loss
  judge=test_loss       the one that the verdict is about; by default select's on the test set
  mode=min|max          which way a value of your own improves
  baseline=NAME         the optimizer that the others are compared with; by default the first
  search.KEY=RANGE      such as 'search.lr=tag(log,interval(1e-4,1))', or of any other key,
                        such as search.problem.batch_size=32,128
  search.NAME.KEY=...   for one optimizer, such as search.pgdot.alpha=1,5,20
  vary.KEY=A,B,C        the winner with that key alone changed; also vary.NAME.KEY
  target.NAME=VALUE     such as target.val_accuracy=0.95, or target.PROBLEM.NAME=VALUE
  launcher=serial       one process; by default a long benchmark uses all cores
  output_dir=benchmark

examples:
  pgdot benchmark suite=small optimizer=adam studies=1
  pgdot benchmark problem=mnist initialization=pytorch optimizer=pgdot,momentum,adamw epochs=10"""


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="pgdot benchmark",
        description="Tune every optimizer alike, run its best setting on fresh seeds, and compare\n"
        "them. The same command again goes on where it stopped.",
        epilog=_KEYS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--config-dir", "-cd", metavar="DIR", help="your configs and plug-ins")
    parser.add_argument("-m", "--multirun", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_intermixed_args(argv)
    composer = Composer(args.config_dir)
    print("Checking the jobs.", flush=True)
    from pgdot.comparison import caveats, cells, headline, method, scores, standings, tables
    from pgdot.comparison.report import write_report
    from pgdot.comparison.run import compare

    comparison = compare(composer, args.overrides, all_cores=True)
    everything = scores.contests(comparison)
    table, varied = tables.table(everything), tables.varied(everything)
    for contest in everything:
        print(f"\n{contest.problem}: {headline.headline(contest, table)}")
        shown = [cells.results(contest, table), cells.ablation(contest, varied)]
        if not comparison.protocol.suite:  # of so many optimizers, only the page has the rest
            print(method.about(contest), method.about_the_target(contest))
            shown += [cells.costs(contest), cells.settings(contest)]
        for frame in filter(len, shown):
            print_rows(frame.to_dict("records"))
        for warning in caveats.warnings(contest, table, of_stored=False):
            print(f"Warning: {warning}")
    print(f"\n{method.statistics(comparison.protocol, table)}", flush=True)
    if standings.applies(everything):
        ranked = standings.standings(everything, table)
        print(f"\n{standings.headline(ranked, everything)}")
        print_rows(standings.cells(ranked, comparison.protocol.baseline).to_dict("records"))
        print(standings.reading(everything), flush=True)
    if comparison.protocol.suite:
        print(method.about_the_suite(everything), flush=True)
    folder = [f"--config-dir={args.config_dir}"] if args.config_dir else []
    as_typed = dataclasses.replace(comparison, command=[*args.overrides, *folder])
    if advice := caveats.for_a_verdict(as_typed):
        print(f"{caveats.ONE_STUDY} {advice[0]}\n  {advice[1]}", flush=True)
    print(f"Report: {write_report(comparison, everything)}")
    return 0
