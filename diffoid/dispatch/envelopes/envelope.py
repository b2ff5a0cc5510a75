"""The result of `EnvelopeLayer`."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from diffoid._record import Record
from diffoid.dispatch.response import ExportLimit


@dataclass(frozen=True, eq=False, kw_only=True)
class Envelope(Record):
    """A batch (...) of operating envelopes. `envelope[index]` indexes the batch of every field.

    An element that failed has every limit at `min_export`, and carries no gradient.

    Attributes:
        export_limit: (..., H) the most kW that each home's output may exceed its load by.
        curtailed: (..., H) the kW that each home loses, as a mean over the scenarios. It includes
            what the feeder's own curves shed.
        objective: (...) the sum of `curtailed`, by the weights.
        voltage_cvar: (..., N) the CVaR of each voltage over the scenarios, in pu.
        loading_cvar: (..., B) the same for each of `feeder.branch_names`; 1 is its rating. It is 0
            if the layer keeps no ratings.
        v_max_price: (..., N) about how much the objective would fall for each pu by which that
            bus's limit were eased. It is positive where the limit binds. No graph.
        loading_price: (..., B) the same for each whole rating more that a branch could carry.
        max_loading: (...) the share of the ratings that it keeps to; 0 if it ignores them.
        solved, status, optimal, solves: as in `Plan`. A step that needs no limit takes no solve.
    """

    export_limit: Tensor
    curtailed: Tensor
    objective: Tensor
    voltage_cvar: Tensor
    loading_cvar: Tensor
    v_max_price: Tensor
    loading_price: Tensor
    max_loading: Tensor
    solved: Tensor
    status: Any
    optimal: Tensor
    solves: Tensor

    @property
    def _batch(self) -> Tensor:
        return self.solved

    @property
    def _response(self) -> ExportLimit:
        return ExportLimit(self.export_limit)
