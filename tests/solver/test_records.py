"""The records that pass between folders have the shapes that their annotations say."""

import typing

import jax
import jaxtyping
import numpy as np
import pytest

import jaxpur as jp
from jaxpur._menus.menu import protocols
from jaxpur._numerics.lanes import lanes_last
from jaxpur._pool.exact import Infidelity
from jaxpur._solver.law import law_of
from jaxpur._tails.tails import tails


def mismatches(record):
    """The fields whose shape or kind is wrong, with each named size the same throughout the record."""
    wrong, inner = [], []
    with jaxtyping.jaxtyped("context"):
        for name, kind in typing.get_type_hints(type(record)).items():
            if hasattr(value := getattr(record, name), "_fields"):
                inner.append(value)
            elif (
                kind is not bool
                and hasattr(value, "dtype")
                and not isinstance(np.zeros(value.shape, value.dtype), kind)
            ):
                wrong.append(f"{type(record).__name__}.{name}")
    return wrong + [name for each in inner for name in mismatches(each)]


@pytest.mark.parametrize("timing", [None, jp.timing(1e-4, 0.1, 1.0)])
def test_records_have_the_shapes_that_they_say(timing, x64):
    def records(plan):
        law = lanes_last(jax.vmap(law_of)(plan)[0])
        question = Infidelity().ask(law, Infidelity().begin(law, np.zeros(8, int), np.ones((3, 8))), False)
        return protocols(plan[0].menu), law, question, tails(law.nodes, question)

    plan = jp.max_rate(jp.dejmps(jp.werner(np.full(8, 0.8)), 2, timing=timing), 0.9)
    found = jax.eval_shape(records, plan)
    assert [name for record in found for name in mismatches(record)] == []
    assert mismatches(found[-1]._replace(log_error=np.zeros(3))) == ["Tails.log_error"]
