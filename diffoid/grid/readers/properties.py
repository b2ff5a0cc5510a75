"""The form of a reader's table of properties, which says what becomes of each."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from diffoid.grid.circuit import FeederError
from diffoid.grid.readers.common import some


@dataclass(frozen=True)
class Rule:
    """For a property that is not modelled."""

    harmless: Callable[[Any], object]  # whether an element with this value is read right anyway
    advice: str  # what happens instead, or what to do


@dataclass(frozen=True)
class Properties:
    """Those of one kind of element. Texts are lists of names.

    A `whole` element is built by the source tool itself, so that no property can be dropped.
    """

    modelled: str = ""
    inert: str = ""  # they do not change one power flow
    warned: Mapping[str, Rule] = field(default_factory=dict)
    refused: Mapping[str, Rule | None] = field(default_factory=dict)  # None: where it is read
    whole: bool = False

    @property
    def names(self) -> list[str]:
        return [*self.modelled.split(), *self.inert.split(), *self.warned, *self.refused]

    @property
    def rules(self) -> dict[str, Rule]:
        return {name: rule for name, rule in {**self.refused, **self.warned}.items() if rule}

    def check(self, values: Callable[[str], Iterable[tuple[str, Any]]]) -> None:
        """Refuse or warn. `values` gives each element in service with its value of a property."""
        for name, rule in self.rules.items():
            found = {element: value for element, value in values(name) if not rule.harmless(value)}
            if found and name in self.refused:
                element, value = next(iter(found.items()))
                raise FeederError(
                    f"diffoid cannot model {element} with {name}={value!s:.40}; {rule.advice}"
                )
            if found:
                warnings.warn(f"{name} of {some([*found])} is ignored: {rule.advice}", stacklevel=2)
