import numpy as np
import pytest

import jaxpur as jp


def test_join_broadcasts_and_keeps_each_protocol():
    parts = [
        jp.pumping(jp.werner([0.7, 0.8]), 6),
        jp.custom([0.9, 0.95], cost_distribution=[[0, 0, 1], [0, 0.5, 0, 0.5]]),
        jp.double_selection(jp.werner([[0.75], [0.85], [0.9]]), 6),
    ]
    menu = jp.join(*parts)
    assert menu.shape == (3, 2)
    assert menu.names == menu[2, 1].names == tuple(name for part in parts for name in part.names)
    expected = [np.broadcast_to(part.cost, (3, 2, len(part.names))) for part in parts]
    np.testing.assert_allclose(menu.cost, np.concatenate(expected, axis=-1), rtol=1e-14)


def test_join_refuses_what_it_cannot_join():
    with pytest.raises(ValueError, match="at least one menu"):
        jp.join()
    with pytest.raises(TypeError, match="must be a Menu"):
        jp.join(jp.werner(0.8))
    with pytest.raises(ValueError, match=r"menu 0 \(2,\), menu 1 \(3,\)"):
        jp.join(jp.dejmps(jp.werner([0.7, 0.8])), jp.dejmps(jp.werner([0.7, 0.8, 0.9])))
