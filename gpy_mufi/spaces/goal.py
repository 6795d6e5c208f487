"""The question that a campaign is to answer."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from gpy_mufi.checks import require_choice
from gpy_mufi.spaces.design_space import DesignSpace
from gpy_mufi.spaces.expressions import Expression, Inequality

KINDS = ("minimize", "maximize", "mean", "probability")


class Goal:
    """A checked goal, such as `{"minimize": "drag", "subject_to": ["lift >= 0.8"]}`.

    Attributes:
        kind: One of `KINDS`.
        spec: The goal as plain data.
        formula: What is optimised or averaged, or the event whose probability is wanted.
        subject_to: The constraints on the outputs that an optimum must meet.
    """

    def __init__(self, given: object) -> None:
        if not isinstance(given, Mapping):
            raise ValueError(f'goal must be a table such as {{"minimize": "drag"}}, not {given!r}.')
        for key in given:
            require_choice("key of goal", key, (*KINDS, "subject_to"))
        kinds = [kind for kind in KINDS if kind in given]
        if len(kinds) != 1:
            raise ValueError(f"goal needs exactly one of {', '.join(KINDS)}.")
        self.kind = kinds[0]
        limits = given.get("subject_to") or []
        if limits and self.kind not in ("minimize", "maximize"):
            raise ValueError("subject_to goes with minimize or maximize. Limits on inputs go under constraints.")
        self.formula: Any = (Inequality if self.kind == "probability" else Expression)(given[self.kind])
        self.subject_to = [Inequality(text) for text in (limits if isinstance(limits, list | tuple) else [limits])]
        self.spec: dict[str, Any] = {self.kind: self.formula.text}
        if self.subject_to:
            self.spec["subject_to"] = [limit.text for limit in self.subject_to]

    def outputs(self, space: DesignSpace) -> list[str]:
        """The names in the goal that are not inputs."""
        names = {name for formula in (self.formula, *self.subject_to) for name in formula.names}
        return sorted(names - set(space.inputs))

    def check(self, space: DesignSpace, outputs: Sequence[str] | None, fields: Collection[str] = ()) -> None:
        """Refuse names that are neither inputs nor outputs, as far as the outputs are known, and those of `fields`."""
        for name in set(fields).intersection(self.outputs(space)):
            raise ValueError(
                f"A goal needs numbers, and {name} is a field. Return its maximum or mean as an output too."
            )
        if not self.outputs(space):
            raise ValueError(f"The goal {self.spec} names no output, so no run can help with it.")
        for formula in (self.formula, *self.subject_to):
            try:
                space.check_names(formula, self.outputs(space) if outputs is None else outputs)
            except ValueError as error:
                raise ValueError(f"The goal does not match the outputs and inputs. {error}") from None

    def __str__(self) -> str:
        words = {
            "minimize": "The least",
            "maximize": "The greatest",
            "mean": "The mean of",
            "probability": "The probability that",
        }
        limits = " and ".join(limit.text for limit in self.subject_to)
        question = f"{words[self.kind]} {self.formula.text}"
        return f"{question} with {limits}" if limits else question
