"""The kinds of value that settings have, as forgiving as a command line needs."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field


def _no_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _text(value: Any) -> Any:
    return str(value) if isinstance(value, int | float) else value


def one_or_all(names: list[str]) -> Any:
    return names[0] if len(names) == 1 else names


_Number = BeforeValidator(_no_bool)
Count = Annotated[int, _Number, Field(ge=1)]
Index = Annotated[int, _Number, Field(ge=0)]
Finite = Annotated[float, _Number, Field(allow_inf_nan=False)]
Positive = Annotated[Finite, Field(gt=0)]
NonNegative = Annotated[Finite, Field(ge=0)]
Limit = Annotated[float, _Number, Field(ge=0)]  # may be infinite
Text = Annotated[str, BeforeValidator(_text)]
Folder = Annotated[
    Path, BeforeValidator(_text), AfterValidator(lambda path: path.expanduser().absolute())
]
Names = Annotated[list[Text], BeforeValidator(lambda v: v if isinstance(v, list) else [v])]
PythonNone = BeforeValidator(lambda value: None if value in ("None", "none") else value)
