"""The links and plans that most rows share."""

import numpy as np

import jaxpur as jp

TARGET = 0.9


def links(count: int) -> np.ndarray:
    return np.linspace(0.7, 0.85, count)


def paper_links(count: int) -> np.ndarray:
    """The paper's whole range. The poor ones need deep rounds, and give few outputs."""
    return np.linspace(0.55, 0.89, count)


def best_plan(link_fidelity: np.ndarray | float, rounds: int = 16) -> jp.Plan:
    return jp.max_rate(jp.dejmps(jp.werner(link_fidelity), rounds), TARGET)
