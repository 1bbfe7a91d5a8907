"""Splines where ties put a knot on a boundary, against R 4.2."""

import numpy as np

from clbart._formulas.functions import ns

RAIN = np.array([0, 0, 0, 0, 0, 1, 2, 3, 5, 8, 13, 21.0])


def test_a_knot_on_the_lower_boundary_leaves_the_curve_that_r_fits():
    # fitted(lm(sqrt(x) ~ splines::ns(x, 4)))
    from_r = [
        0.0276600575,
        0.7705056086,
        1.3808530762,
        1.8139979680,
        2.3248535348,
        2.8177335613,
        3.5509049682,
        4.6017374377,
    ]
    *columns, empty = ns(RAIN, 4).values()
    basis = np.column_stack([np.ones(len(RAIN)), *columns])
    fitted = basis @ np.linalg.lstsq(basis, np.sqrt(RAIN))[0]
    np.testing.assert_allclose(fitted[4:], from_r, atol=1e-9)
    assert not empty.any()


def test_boundary_knots_may_come_in_either_order():
    upward, downward = (ns(RAIN, 2, boundary_knots=ends) for ends in ([1, 13], [13, 1]))
    np.testing.assert_array_equal(list(downward.values()), list(upward.values()))
