"""What can be differentiated or swept for each kind of control, and what its entries belong to."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from diffoid import _checks as checks
from diffoid import _defaults as defaults
from diffoid.grid.feeder import Feeder, internals

TOTAL = "total_"  # in front of an output for each inverter, it names their sum


class Quantities(NamedTuple):
    """`outputs` and `inputs` are the defaults, and `totals` those where the others are too many."""

    outputs: tuple[str, ...]
    totals: tuple[str, ...]
    further_outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    further_inputs: tuple[str, ...]
    swept: tuple[str, ...]

    def choose(
        self, outputs: Iterable[str] | None, inputs: Iterable[str] | None
    ) -> tuple[list[str], list[str]]:
        return (
            _chosen("outputs", outputs, self.outputs, self.totals + self.further_outputs),
            _chosen("inputs", inputs, self.inputs, self.further_inputs),
        )


NAMES = {
    "dispatch": Quantities(
        outputs=defaults.OUTPUTS,
        totals=("total_curtailment", "total_reactive", "cost"),
        further_outputs=("total_presumed", *defaults.FURTHER_OUTPUTS),
        inputs=defaults.INPUTS,
        further_inputs=defaults.FURTHER_INPUTS,
        swept=("c_R", "beta", "c_L", "c_P", "c_z", "c_F"),
    ),
    "envelopes": Quantities(
        outputs=("export_limit", "curtailed", "voltage_cvar", "cost"),
        totals=("total_export_limit", "total_curtailed", "cost"),
        further_outputs=("loading_cvar", "objective"),
        inputs=("beta", "sigma", "forecast", "load_p", "load_q"),
        further_inputs=("weights", "min_export", "max_export"),
        swept=("beta", "min_export", "max_export"),
    ),
}
BY_INVERTER = {
    *("presumed", "curtailment", "reactive", "surplus_weights", "group_weights"),
    *("export_limit", "curtailed", "weights", "min_export", "max_export"),
    *("sigma", "forecast"),
}


def labels(feeder: Feeder, name: str) -> Sequence[str]:
    """What each entry of an output or an input belongs to."""
    if name.startswith("voltage"):
        return feeder.bus_names
    if name.startswith("loading"):
        return feeder.branch_names
    if name.startswith("load_"):
        return internals(feeder).load_names
    return feeder.inverter_names if name in BY_INVERTER else ("",)


def count_derivatives(feeder: Feeder, outputs: Iterable[str], inputs: Iterable[str]) -> int:
    """Of one instance."""
    rows, columns = (sum(len(labels(feeder, n)) for n in names) for names in (outputs, inputs))
    return rows * columns


def _chosen(
    argument: str, names: Iterable[str] | None, default: Sequence[str], others: Sequence[str]
) -> list[str]:
    if names is None:
        return list(default)
    choices = dict.fromkeys([*default, *others])
    chosen = [names] if isinstance(names, str) else list(dict.fromkeys(names))
    if not chosen:
        raise ValueError(f"{argument} is empty; choose from {', '.join(choices)}")
    for name in chosen:
        checks.require_choice(f"an entry of {argument}", name, choices)
    return chosen
