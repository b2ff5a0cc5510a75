import multiprocessing
import os
import signal
from dataclasses import replace

import pytest
import torch

import diffoid
from diffoid.learning.objectives import _error_of_sum
from tests.learning.tiny import tiny_examples, tiny_feeder

QUICK = {"scenarios": 16, "learning_rate": 0.05, "batch_size": 16}


class Biased(torch.nn.Module):
    """A user's own module. It knows the truth, and at first forecasts too little."""

    def __init__(self, dropout=0.0):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(0.7))
        self.dropout = torch.nn.Dropout(dropout)

    def forward(self, truth):
        mean = self.gain.abs() * truth
        return mean, 0.02 * mean * (1 + self.dropout(torch.ones_like(mean)))


def case(**options):
    examples = tiny_examples(10, **options)
    training, validation, _ = replace(examples, features=examples.pv.float()).split()
    return diffoid.OIDLayer(tiny_feeder(), on_failure="mask"), training, validation


def test_any_module_learns_from_the_cost_alone_and_an_infeasible_hour_does_not_stop_it():
    forecaster = Biased()
    heavy = range(20, 240, 24)
    result = diffoid.train(forecaster, *case(heavy=heavy), epochs=8, learn=(), **QUICK)
    assert forecaster.gain.item() == pytest.approx(1, abs=0.1)
    assert result.validation[result.best_epoch] < 0.6 * result.validation[0]
    assert (result.weights["c_R"], result.weights["beta"]) == (1.0, 0.95)


def test_the_layers_weights_are_learned_with_it():
    forecaster = Biased().requires_grad_(False)
    forecaster.gain.fill_(0.9)
    weights = diffoid.train(forecaster, *case(), epochs=2, weights={"c_R": 0.5}, **QUICK).weights
    assert weights["c_R"] > 0.5 and weights["beta"] != 0.95
    assert weights["surplus_weights"].std() > 0
    assert weights["surplus_weights"].mean().item() == pytest.approx(1)


def test_training_stops_early_and_keeps_the_best_epoch():
    layer, training, validation = case()
    forecaster = Biased()
    # What training teaches is wrong for these days.
    validation = replace(validation, features=1.5 * validation.features)
    result = diffoid.train(forecaster, layer, training, validation, patience=2, **QUICK)
    assert (result.best_epoch, len(result.validation)) == (0, 3)
    assert forecaster.gain == Biased().gain


def run(checkpoint, killed_in_write=None):
    writes, save = [], torch.save

    def save_and_die(content, file):
        writes.append(file)
        if len(writes) == killed_in_write:
            file.write(b"half a checkpoint")
            file.flush()
            os.kill(os.getpid(), signal.SIGKILL)
        save(content, file)

    forecaster = Biased(dropout=0.5)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch, "save", save_and_die)
        result = diffoid.train(forecaster, *case(), epochs=3, checkpoint=checkpoint, **QUICK)
    return forecaster.gain.item(), result.validation, result.weights["c_R"], len(writes)


@pytest.mark.slow
def test_a_run_killed_while_it_writes_resumes_to_the_same_result(tmp_path):
    path = tmp_path / "checkpoint.pt"
    process = multiprocessing.get_context("spawn").Process(target=run, args=(path, 2))
    process.start()
    *whole, _ = run(tmp_path / "other.pt")
    process.join()
    assert process.exitcode == -signal.SIGKILL
    saved = torch.load(path, weights_only=True)
    assert (saved["format_version"], len(saved["losses"])) == (1, 2)
    *resumed, epochs = run(path)
    assert epochs == 2
    assert resumed == whole


def test_a_checkpoint_of_another_run_is_refused_and_kept(tmp_path):
    path, (layer, *days) = tmp_path / "checkpoint.pt", case()
    settings = {"epochs": 1, "checkpoint": path, **QUICK}
    diffoid.train(Biased(), layer, *days, **settings)
    content = path.read_bytes()
    with pytest.raises(ValueError, match="differs in seed"):
        diffoid.train(Biased(), layer, *days, seed=1, **settings)
    with pytest.raises(ValueError, match="differs in data"):
        diffoid.train(Biased(), layer, *days[::-1], **settings)
    with pytest.raises(ValueError, match="another forecaster"):
        diffoid.train(torch.nn.Sequential(Biased()), layer, *days, **settings)
    assert path.read_bytes() == content
    path.write_bytes(content[:500])
    with pytest.raises(ValueError, match="damaged"):
        diffoid.train(Biased(), layer, *days, **settings)


@pytest.mark.parametrize(
    ("forecaster", "change", "message"),
    [
        (torch.nn.Linear(4, 4), {}, r"must return \(mean, sigma\)"),
        (abs, {}, "not a torch.nn.Module"),
        (Biased(), {"learn": ["c_P"]}, "an entry of learn"),
        (Biased(), {"learning_rate": 0}, "learning_rate"),
        (Biased(), {"weights": {"beta": 1.5}}, "beta"),
        (Biased(), {"likelihood_weight": -1}, "likelihood_weight"),
    ],
)
def test_bad_input_is_named(forecaster, change, message):
    with pytest.raises(ValueError, match=message):
        diffoid.train(forecaster, *case(), **change)


class WithBeta(Biased):
    """Sets β for each step itself."""

    def forward(self, truth):
        scenarios = truth[:, None] * torch.linspace(0.6, 1.05, 16)[:, None]
        beta = (self.gain - 1).sigmoid().expand(len(truth))
        return {"forecast": truth, "scenarios": scenarios, "beta": beta}


def test_envelopes_teach_a_beta_for_each_step_and_a_weight_for_each_home():
    forecaster, layer = WithBeta(), diffoid.EnvelopeLayer(tiny_feeder(), on_failure="mask")
    result = diffoid.train(forecaster, layer, *case()[1:], learn="weights", epochs=1, **QUICK)
    assert forecaster.gain > 0.7 and result.validation[1] < result.validation[0]
    assert result.weights["weights"].std() > 0


def test_a_gain_in_one_spell_of_weather_is_within_its_standard_error():
    day = torch.arange(120).repeat_interleave(3)
    for gain, counts in (day < 10, False), (day % 10 == 0, True):
        error = _error_of_sum(gain.double(), day)
        assert (gain.sum() > 1.001 * error) == counts
