"""The priors that were fitted without each public source, and without each run of our own."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

# The prior is not a setting that users have, so this reaches past the public API.
from lrplan.analysis.forecast.loss_model import Shape
from lrplan.analysis.forecast.prior import PRIOR, Prior

FITTED = Path(__file__).with_name("priors.json")  # written by fit_prior.py
ALL = "nothing left out"


def prior_of(values: dict[str, float]) -> Prior:
    shape = PRIOR.shape._replace(**{name: values[name] for name in values if name in Shape._fields})
    return PRIOR._replace(shape=shape, **{name: values[name] for name in values if name in Prior._fields})


def stored() -> dict[str, list]:
    return json.loads(FITTED.read_text())


def fitted(left_out: str) -> Prior:
    return prior_of(dict(zip(stored()["constants"], stored()[left_out], strict=True)))


@contextmanager
def without(left_out: str | None) -> Iterator[None]:
    """Forecast with the prior that a source or a run had no say in. None keeps the one in use."""
    with patch("lrplan.analysis.forecast.predict.PRIOR", fitted(left_out) if left_out else PRIOR):
        yield
