import pickle

import numpy as np
import pytest

import mfinv
from mfinv.models import Estimating, ForwardModel, PointwiseModel, Response, as_model


class Squared:
    """Written against the protocols alone."""

    instrument = mfinv.Instrument(60.0)

    def respond(self, field, survey):
        return Response(field + 0.1 * field**2, 1 + 0.2 * field)

    @property
    def derived_fields(self):
        return {"twice": lambda field: 2 * field}


class SquaredOnTheBase(Squared, ForwardModel):
    pass


def test_a_model_fits_alike_with_and_without_the_base_class():
    z = np.arange(20.0)
    survey = mfinv.Survey.from_arrays([[0, 0]], z, np.sin(z / 3)[None], 0.1)
    prior = mfinv.SeparablePrior(1.0, mfinv.Gaussian(2.0))
    plain = Squared()
    fits = [mfinv.invert(survey, model, prior) for model in (plain, SquaredOnTheBase())]
    assert fits[0].model is plain
    np.testing.assert_array_equal(fits[0].on_pixels(), fits[1].on_pixels())
    np.testing.assert_allclose(fits[0].on_pixels(field="twice"), 2 * fits[1].on_pixels())
    assert pickle.loads(pickle.dumps(as_model(plain))).instrument == plain.instrument


def test_the_base_class_gives_no_ability_that_a_model_lacks():
    assert not isinstance(mfinv.Thermal(1.0), PointwiseModel)
    assert not isinstance(mfinv.Linear(), Estimating)
    with pytest.raises(mfinv.InputError, match="with a method respond"):
        mfinv.forward(ForwardModel(), [0.0, 1.0], [0.0, 0.0])
