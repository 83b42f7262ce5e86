"""The tables in LaTeX, for booktabs. Each fits one column of a two-column paper."""

import itertools
import math
import re
import unicodedata
from collections.abc import Sequence

import pandas as pd

from pgdot.comparison import caveats, cells, method
from pgdot.comparison.record import Comparison
from pgdot.comparison.scores import Contest
from pgdot.comparison.tables import Row
from pgdot.results.columns import column

#: Under each title, each row's name and its cells by their column's heading. All is LaTeX.
Blocks = dict[str, dict[str, dict[str, str]]]

_WIDTH, _FIRST, _GAP, _WIDEST = 224, 56, 4, 80  # in points
_MOST_COLUMNS = 3  # further ones go into a table below
_MARKS = {"better": "+", "worse": "-"}
_ESCAPES = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*-`"},  # after \\, or in a pair, they mean more
    **dict(zip("<>|", (r"\textless{}", r"\textgreater{}", r"\textbar{}"), strict=True)),
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': "''",
}
_SYMBOLS = {"−": "$-$", "×": r"$\times$", "∞": r"$\infty$", "λ": r"$\lambda$"}


def escaped(text: str) -> str:
    return "".join(map(_letter, " ".join(unicodedata.normalize("NFC", text).split())))


def _letter(letter: str) -> str:
    """What pdfLaTeX cannot set without a package stands as its code."""
    if letter in _SYMBOLS:
        return _SYMBOLS[letter]
    name = unicodedata.name(letter, "")
    if " " <= letter <= "~" or (letter <= "ÿ" and re.search("LETTER (. WITH|SHARP S)", name)):
        return _ESCAPES.get(letter, letter)
    if "α" <= letter <= "ω" and letter not in "ος":
        return f"$\\{name.rpartition(' ')[2].lower()}$"
    return f"U+{ord(letter):04X}"


def _wrapping(text: str) -> str:
    """For a narrow cell: a long word may be broken, best after a sign."""
    words = []
    for word in text.split():
        pieces = re.findall(r".{0,11}[_=/,]|.{1,12}", word) if len(word) > 13 else [word]
        words.append(r"\allowbreak{}".join(map(escaped, pieces)))
    return " ".join(words)


def _name(label: str) -> str:
    return _wrapping(cells.printed(label))


def _comments(*lines: str) -> str:
    return "".join(f"% {' '.join(line.split())}\n" for line in lines)


def _tabular(blocks: Blocks, note: str = "") -> str:
    names = list(dict.fromkeys(c for rows in blocks.values() for row in rows.values() for c in row))
    count = math.ceil(len(names) / math.ceil(len(names) / _MOST_COLUMNS)) if names else 1
    width = min(_WIDEST, (_WIDTH - _FIRST) // count - _GAP)
    first = min(2 * _FIRST, _WIDTH - count * (width + _GAP))
    gap, whole = rf"@{{\hspace{{{_GAP}pt}}}}", first + count * (width + _GAP)
    columns = rf"@{{}}p{{{first}pt}}" + rf"{gap}p{{{width}pt}}" * count + "@{}"

    def line(head: str, own: Sequence[str]) -> str:
        centred = (rf"\centering {cell}" for cell in own)
        return " & ".join([rf"\raggedright {head}", *centred]) + r" \tabularnewline"

    def across(text: str) -> str:
        return rf"\multicolumn{{{count + 1}}}{{@{{}}p{{{whole}pt}}@{{}}}}{{{text}}} \\"

    lines = [rf"{{\footnotesize\begin{{tabular}}{{{columns}}}"]
    for start in range(0, len(names), count):
        shown = names[start : start + count]
        lines += [r"\midrule[\heavyrulewidth]" if start else r"\toprule"]
        lines.append(line("", shown))
        for title, rows in blocks.items():
            filled = {head: row for head, row in rows.items() if row.keys() & shown}
            if filled:
                lines.append(r"\midrule")
            if filled and title:
                lines.append(across(rf"\raggedright\em {title}"))
            lines += [line(head, [row.get(n, "") for n in shown]) for head, row in filled.items()]
    lines.append(r"\bottomrule")
    if note:
        lines.append(across(rf"\raggedright\scriptsize {escaped(note)}"))
    return _comments(r"Needs \usepackage{booktabs}") + "\n".join([*lines, r"\end{tabular}}", ""])


def _even(values: list[float], name: str) -> list[str]:
    """All with as many decimals, which leave the smallest three digits; or all with exponents."""
    sizes = [abs(value) for value in values if math.isfinite(value) and value] or [1]
    decimals = max(0, 2 - math.floor(math.log10(min(sizes))))
    is_plain = decimals <= 5 and max(sizes) < 10 ** (6 - decimals)

    def text(value: float) -> str:
        if not math.isfinite(value):
            return cells.number(value, name)
        if column(name).is_share:
            return f"{100 * value:.1f}"
        if is_plain:
            return f"{value:.{decimals}f}".replace("-", "$-$")
        digits, exponent = f"{value:.1e}".split("e")
        return f"{digits}e{int(exponent)}".replace("-", "$-$")

    return list(map(text, values))


def _estimates(rows: list[Row], contest: Contest) -> list[str]:
    """The judged value, with its mark and its interval."""
    values = [row[key] for row in rows for key in ("median", "low", "high")]
    texts = _even(values, contest.judged)
    best = {texts[3 * place] for place, row in enumerate(rows) if row.get("is_best")}
    found = []
    for place, row in enumerate(rows):
        median, low, high = texts[3 * place : 3 * place + 3]
        cell = rf"\textbf{{{median}}}" if median in best else median or "failed"
        if row["verdict"] in _MARKS:
            cell += rf"\rlap{{$^{{{_MARKS[row['verdict']]}}}$}}"
        found.append(cell if low == high else rf"{cell}\par{{\scriptsize[{low}, {high}]}}")
    return found


def _title(name: str) -> str:
    return _wrapping(cells.name_of(name) + (" (%)" if column(name).is_share else ""))


def _heading(contest: Contest) -> str:
    return rf"{_name(contest.problem)}\par{{\scriptsize\em {_title(contest.judged)}}}"


def _put(blocks: Blocks, title: str, head: str, problem: str, cell: str) -> None:
    blocks.setdefault(title, {}).setdefault(head, {})[problem] = cell


def _note(comparison: Comparison) -> tuple[str, str]:
    """After one study: comments that say how to get a verdict, and a line under the table."""
    advice = caveats.for_a_verdict(comparison)
    return (_comments(*advice), caveats.ONE_STUDY) if advice else ("", "")


def results(comparison: Comparison, everything: list[Contest], table: pd.DataFrame) -> str:
    """The problems are the columns. The accuracies come below the judged values."""
    blocks: Blocks = {}
    for contest in everything:
        rows = cells.rows_of(contest, table)
        for row, cell in zip(rows, _estimates(rows, contest), strict=True):
            _put(blocks, "", _name(row["optimizer"]), _heading(contest), cell)
    for contest, name in ((c, c.accuracy) for c in everything if c.accuracy):
        rows = cells.rows_of(contest, table)
        values = [row[name] for row in rows]
        highest = max(filter(math.isfinite, values), default=math.nan)
        best, *texts = _even([highest, *values], name)
        for row, text in zip(rows, texts, strict=True):
            cell = rf"\textbf{{{text}}}" if text == best else text
            _put(blocks, _title(name), _name(row["optimizer"]), _heading(contest), cell)
    comments, note = _note(comparison)
    return comments + _tabular(blocks, note)


def caption(comparison: Comparison, everything: list[Contest], table: pd.DataFrame) -> str:
    text = escaped(method.caption(everything, table))
    return _note(comparison)[0] + rf"\caption{{\footnotesize {text}\endgraf}}\smallskip" + "\n"


def costs(everything: list[Contest], table: pd.DataFrame) -> str:
    """Without the seconds, which belong to one machine."""
    blocks: Blocks = {}
    for contest in everything:
        title, problem = "gradients to the target", _name(contest.problem)
        _put(blocks, title, r"\emph{target}", problem, _wrapping(cells.target(contest)))
        for row in cells.rows_of(contest, table):
            head = _name(row["optimizer"])
            _put(blocks, title, head, problem, cells.count(row["grad_evals_to_target"]))
            _put(blocks, "optimizer state", head, problem, cells.size(row["state_bytes"]))
    return _tabular(blocks)


def settings(everything: list[Contest]) -> str:
    """For each optimizer the chosen values."""
    blocks: Blocks = {}
    for contest in everything:
        for one in contest.finalists:
            for key in one.tuned:
                typical, _, spread = cells.chosen(one, key).partition(" (")
                cell = _wrapping(typical)
                if spread:
                    cell += rf"\par{{\scriptsize({_wrapping(spread)}}}"
                title, problem = _name(one.entry.optimizer), _name(contest.problem)
                _put(blocks, title, _wrapping(key), problem, cell)
    return _tabular(blocks)


def ablation(everything: list[Contest], table: pd.DataFrame, varied: pd.DataFrame) -> str:
    """Each optimizer as it was tuned, and with one key changed."""
    blocks: Blocks = {}
    for contest in everything:
        winners = {row["optimizer"]: row for row in cells.rows_of(contest, table)}
        arms = itertools.groupby(cells.rows_of(contest, varied), lambda row: row["optimizer"])
        for optimizer, own in arms:
            rows = [winners[optimizer] | {"verdict": "", "is_best": False}, *own]
            heads = ["as tuned", *(_wrapping(f"{r['key']}={r['value']}") for r in rows[1:])]
            for head, cell in zip(heads, _estimates(rows, contest), strict=True):
                _put(blocks, _name(optimizer), head, _heading(contest), cell)
    note = "A raised + marks a result as better than that as tuned, and − as worse."
    return _tabular(blocks, note if everything[0].protocol.studies > 1 else f"{note} One tuning.")


def standings(shown: pd.DataFrame, note: str) -> str:
    rows = {
        _name(row.pop("optimizer")): {escaped(key): escaped(cell) for key, cell in row.items()}
        for row in shown.to_dict("records")
    }
    return _tabular({"": rows}, note)
