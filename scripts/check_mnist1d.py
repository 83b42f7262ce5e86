"""Train MNIST-1D's three published models with their makers' settings, and compare the accuracy."""

import tempfile

from torch import Tensor, nn

import pgdot

SETTINGS = (
    "problem=small/cnn problem.batch_size=100 steps=8000 log_every=1000 optimizer=adam "
    "optimizer.lr=0.01 seed=0,1,2 logger=none threads=1"
)


class Perceptron(nn.Module):
    """Theirs has a skip connection around its second layer."""

    def __init__(self) -> None:
        super().__init__()
        self.first = nn.Sequential(nn.Flatten(), nn.Linear(40, 100), nn.ReLU())
        self.second, self.last = nn.Sequential(nn.Linear(100, 100), nn.ReLU()), nn.Linear(100, 10)

    def forward(self, signals: Tensor) -> Tensor:
        hidden = self.first(signals)
        return self.last(hidden + self.second(hidden))


def linear() -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(40, 10))


OTHER = "~model.channels ~model.batch_norm model._target_=__main__"
PUBLISHED = {
    "logistic regression": (f"{OTHER}.linear", 32),
    "MLP": (f"{OTHER}.Perceptron", 68),
    "CNN": ("model.batch_norm=false", 94),
}

if __name__ == "__main__":
    for name, (model, published) in PUBLISHED.items():
        with tempfile.TemporaryDirectory() as folder:
            results = pgdot.run(*f"{SETTINGS} {model}".split(), f"output_dir={folder}")
        found = 100 * results.summary["test_accuracy"]
        print(f"{name}: {found.mean():.1f}% over {len(found)} seeds, published {published}%")
