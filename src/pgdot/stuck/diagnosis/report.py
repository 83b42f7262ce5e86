"""``Report``: the findings of a diagnosis, and how they print."""

import html
import textwrap
from dataclasses import dataclass, field
from typing import Any, NamedTuple

_WIDTH = 96


class Finding(NamedTuple):
    """One cause of a flat loss, with the evidence for it."""

    cause: str  #: its name, such as "lr_too_high"
    seen: str  #: what was observed
    where: str  #: the names of parameters or layers, or the user's file and line
    experiment: str  #: what its cure did on a copy of the run
    change: str  #: what to do about it

    def __str__(self) -> str:
        parts = {"Where": self.where, "Experiment": self.experiment, "Change": self.change}
        lines = [_paragraph(f"  {label + ':':<12}", text, 14) for label, text in parts.items()]
        return "\n".join([_paragraph(f"{self.cause}: ", self.seen), *lines])


@dataclass(repr=False)
class Report:
    """The result of a diagnosis. Print it, or read ``causes``."""

    findings: list[Finding] = field(default_factory=list)  #: the root before its symptoms
    notes: list[str] = field(default_factory=list)  #: worth knowing, though perhaps no fault
    ruled_out: list[str] = field(default_factory=list)  #: the causes that the evidence excludes
    not_checked: dict[str, str] = field(default_factory=dict)  #: each cause, and why not
    steps: int = 0  #: how often the training step was called
    #: Whether the run learns or has learnt. None if its loss does not tell.
    is_learning: bool | None = None
    verdict: str = "It was not checked whether the run is learning."  #: the same, with the evidence

    @property
    def causes(self) -> list[str]:
        """The causes' names, the most likely root first. Empty if none was found."""
        return [finding.cause for finding in self.findings]

    def __repr__(self) -> str:
        nothing = "no fault found" if self.is_learning else "no cause found"
        title = f"Diagnosis after {self.steps} steps: {', '.join(self.causes) or nothing}."
        blocks = [f"{_paragraph('', self.verdict, 0)}\n{title}", *map(str, self.findings)]
        rest = [_paragraph("Note: ", note) for note in self.notes]
        if self.findings and self.not_checked:
            rest.append("Other causes may hide behind this one: diagnose again after the change.")
        elif not self.findings:
            rest += [_paragraph("Ruled out: ", f"{', '.join(self.ruled_out)}.")] * bool(
                self.ruled_out
            )
            for reason in dict.fromkeys(self.not_checked.values()):
                causes = ", ".join(name for name, why in self.not_checked.items() if why == reason)
                rest.append(_paragraph("Not checked: ", f"{causes}, since {reason}."))
        return "\n\n".join(filter(None, [*blocks, "\n".join(rest)]))

    def _repr_html_(self) -> str:
        text = html.escape(repr(self))
        for cause in self.causes:
            text = text.replace(f"\n{cause}:", f"\n<b>{cause}</b>:")
        return f"<pre>{text}</pre>"

    def state_dict(self) -> dict[str, Any]:
        return vars(self) | {"findings": list(map(tuple, self.findings))}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Report":
        fields: dict[str, Any] = state | {"findings": [Finding(*f) for f in state["findings"]]}
        return cls(**fields)


def _paragraph(label: str, text: str, indent: int = 2) -> str:
    options: dict[str, Any] = dict(break_long_words=False, break_on_hyphens=False)
    return textwrap.fill(
        text, _WIDTH, initial_indent=label, subsequent_indent=" " * indent, **options
    )
