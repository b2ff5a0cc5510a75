"""Train a forecaster of your own through the layer.

python training/own_forecaster.py FEEDER HISTORY
"""

import sys

import torch
from torch import Tensor, nn

import diffoid


class Forecaster(nn.Module):
    """Scales the reference forecast, with a spread that grows after an unsettled sky."""

    def __init__(self, names: tuple[str, ...], correlation: Tensor) -> None:
        super().__init__()
        self.reference = names.index("reference")
        self.inputs = [names.index(name) for name in ("feeder_index_1h", "feeder_error_size_3h")]
        self.head = nn.Linear(len(self.inputs), 2)
        nn.init.zeros_(self.head.weight)
        self.head.bias.data = torch.tensor([0.0, -2.0])
        self.register_buffer("correlation", correlation)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        reference = features[..., self.reference]
        gain, spread = self.head(features[..., self.inputs]).exp().unbind(-1)
        return gain * reference, spread * (reference + 0.1), self.correlation


feeder = diffoid.read_feeder(sys.argv[1])
history = diffoid.read_history(sys.argv[2], feeder)
examples = diffoid.Examples.from_history(history, feeder)
training, validation, _ = examples.split()

forecaster = Forecaster(examples.feature_names, feeder.correlation(300.0))
diffoid.fit_likelihood(forecaster, training, validation, epochs=10, progress=True)
layer = diffoid.OIDLayer(feeder, on_failure="mask")
result = diffoid.train(
    forecaster, layer, training, validation, epochs=3, learning_rate=0.01, progress=True
)

print(f"validation cost: {result.validation[0]:.3f} to {min(result.validation):.3f}")
torch.save(forecaster.state_dict(), "forecaster.pt")
diffoid.save_weights("weights.json", result.weights, feeder)
