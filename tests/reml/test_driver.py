"""The driver on models whose maxima are known in closed form."""

import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose

from detkit_cy._reml import Derivatives, Model, Point, maximize


class Large:
    """Stands for an n-by-n matrix."""


class Hills(Model):
    """The logarithm of a sum of unit Gaussian bumps, with the given centres and log-heights."""

    def __init__(self, centres, heights, starts, cheap=None):
        self.centres, self.heights = np.array(centres, float), np.array(heights, float)
        self.lower, self.upper = np.full(2, -50.0), np.full(2, 50.0)
        self._starts, self._cheap = np.array(starts, float), cheap
        self.visits, self.alive = 0, weakref.WeakSet()

    def at(self, theta):
        assert not self.alive, "an earlier point still holds its state"
        self.visits += 1
        self.alive.add(state := Large())
        logs = self.heights - ((theta - self.centres) ** 2).sum(axis=1) / 2
        value = np.logaddexp.reduce(logs)

        def differentiate():
            assert state in self.alive
            return Derivatives(np.exp(logs - value) @ (self.centres - theta), np.eye(2))

        return Point(theta, value, differentiate, 100, state=state)

    def starts(self):
        return self._starts

    def surrogate(self):
        return self._cheap


CENTRES = [[1, 2], [20, -10]]


def test_the_highest_end_wins_and_has_its_state():
    model = Hills(CENTRES, [0, 1], [[0, 0], [15, -5], [3, 3]])
    outcome = maximize(model)
    assert_allclose(outcome.point.theta, CENTRES[1])
    assert outcome.point.state in model.alive
    assert outcome.message.startswith("Converged")


def test_a_quadratic_takes_one_step_and_a_second_start_stops_on_joining_it():
    model = Hills(CENTRES[:1], [0], [[2, 3]])
    assert maximize(model).iterations == 1
    assert model.visits == 2
    model = Hills(CENTRES[:1], [0], [[2, 3], [3, 2]])
    maximize(model)
    assert model.visits == 4  # the second start, and the winner's state once more


def test_given_starts_replace_the_models_own_and_its_surrogate():
    model = Hills(CENTRES, [0, 1], [[15, -5]], Hills(CENTRES, [0, 1], [[15, -5]]))
    model.further_starts = lambda best, region: [np.array([15.0, -5])]
    assert_allclose(maximize(model, starts=np.zeros((1, 2))).point.theta, CENTRES[0])


def test_the_model_overrules_its_surrogate():
    cheap = Hills(np.add(CENTRES, 0.5), [5, 0], [[0, 0], [15, -5]])
    model = Hills(CENTRES, [0, 5], [], cheap)
    assert_allclose(maximize(model).point.theta, CENTRES[1])
    # Each of the two starts is valued, differentiated and stepped from, then the best valued.
    assert model.visits == 2 * 3 + 1


def test_a_converged_maximum_outranks_a_failure_that_is_barely_higher():
    for lead, expected in (0.03, 1), (0.3, 0):
        model = Hills(CENTRES, [lead, 0], [np.add(CENTRES[0], 0.01), CENTRES[1]])
        assert_allclose(maximize(model, max_iter=0).point.theta, CENTRES[expected], atol=0.02)


@pytest.mark.parametrize(("probes", "expected"), [(False, 0), (True, 1)])
def test_a_saddle_is_left_unless_the_model_wants_no_probes(probes, expected):
    class Well(Model):
        """-(θ² - 1)², whose score and information both vanish at 0."""

        lower, upper, probes_plateaus = np.zeros(1), np.full(1, 5.0), probes

        def at(self, theta):
            (t,) = theta
            found = Derivatives(-4 * theta * (t * t - 1), np.array([[8 * t * t]]))
            return Point(theta, -((t * t - 1) ** 2), lambda: found, 100)

    assert_allclose(maximize(Well(), starts=np.zeros((1, 1))).point.theta, expected, atol=1e-4)


def test_refused_starts_are_skipped_and_other_exceptions_pass():
    class Fenced(Hills):
        def at(self, theta):
            if theta[0] < 0:
                raise self.error
            return super().at(theta)

    Fenced.error = np.linalg.LinAlgError("singular")
    assert_allclose(maximize(Fenced(CENTRES, [0, 1], [[-1, 0], [2, 2]])).point.theta, CENTRES[0])
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        maximize(Fenced(CENTRES, [0, 1], [[-1, 0]]))
    Fenced.error = ValueError("a bug")
    with pytest.raises(ValueError, match="a bug"):
        maximize(Fenced(CENTRES, [0, 1], [[-1, 0], [2, 2]]))
