"""A load that changes in time: its jumps, and how much of it the steps deliver."""

import math

import numpy as np
import pytest
import skfem
import skfem.models
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from reference import gap
from torchshot import fem
from transients import LINE, ORDERS, decay, grid


def delivered(signal, times, scheme="bdf2", sources=1):
    """∫ signal dt at each time, as the steps add it up."""
    f = np.tile(skfem.models.unit_load.assemble(LINE)[:, None], sources)
    pde = fem.Transient(decay, LINE, float, times=times, f=f, signal=signal, scheme=scheme)
    return pde.solve(0.0)[:, 0].numpy()


@settings(max_examples=20)
@given(
    scheme=st.sampled_from(list(ORDERS)),
    unit=st.sampled_from([1e-9, 1.0, 1e7]),
    is_closed=st.booleans(),
    first=st.integers(0, 5),
    length=st.integers(1, 6),
)
def test_a_pulse_between_two_times_is_delivered_exactly(scheme, unit, is_closed, first, length):
    times = unit * grid(12, is_even=False)
    on, off = times[first], times[first + length]

    def pulse(t):
        is_on = on < t <= off if is_closed else on <= t < off
        return [float(is_on) / unit, 1e6 / unit]

    found = delivered(pulse, times, scheme, sources=2)
    assert gap(found[:, 0], (times.clip(on, off) - on) / unit) < 1e-9


@pytest.mark.parametrize(
    ("signal", "is_warned"),
    [
        (lambda t: float(t < 0.437), True),
        (lambda t: np.interp(t, [0.437, 0.43701], [1, 0]), True),
        (lambda t: 1 - 0.06 * (t > 0.437), True),
        (lambda t: 1 - 0.04 * (t > 0.437), False),
        (lambda t: float(t < 0.3), False),  # The nearest time differs by rounding.
        (lambda t: np.interp(t, [0.42, 0.47], [1, 0]), False),
        (lambda t: (9 * t).sin(), False),
        (lambda t: t**-0.5, False),
    ],
)
def test_a_jump_inside_a_step_gets_a_warning(signal, is_warned, caplog):
    delivered(signal, np.linspace(0, 1, 11))
    assert ("jumps inside 1 step(s), first at t = 0.437" in caplog.text) == is_warned
    assert bool(caplog.text) == is_warned


def test_bdf2_keeps_its_order_across_a_jump():
    def error(steps):
        f, times = skfem.models.unit_load.assemble(LINE), np.linspace(0, 1, steps + 1)
        pde = fem.Transient(decay, LINE, float, times=times, f=f, signal=lambda t: float(t < 0.3))
        return abs(pde.solve(2.0)[-1, 0] - (math.exp(-1.4) - math.exp(-2)) / 2)

    assert math.log2(error(80) / error(160)) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(
    ("signal", "times", "wanted"),
    [
        (lambda t: 1 + float(0.5 < t < 0.6), np.arange(11) / 10, 1.1),
        (lambda t: int(t / 0.1) % 3, np.arange(11) / 10, 0.9),  # Rounding decides at each end.
        (lambda t: float(t < 1.7e9 + 3 / 2**14), 1.7e9 + np.arange(11) / 2**14, 3 / 2**14),
    ],
)
def test_jumps_at_both_ends_of_a_step_or_at_late_times(signal, times, wanted, caplog):
    assert delivered(signal, times)[-1] == pytest.approx(wanted, rel=1e-9)
    assert not caplog.text


@pytest.mark.parametrize(
    "signal", [lambda t: 0.3 * (t < 0.43) + (t < 0.5), lambda t: 1 + float(0.42 < t < 0.47)]
)
def test_two_jumps_in_one_step_get_a_warning(signal, caplog):
    delivered(signal, np.linspace(0, 1, 11))
    assert "jumps inside 1 step(s)" in caplog.text


def test_a_signal_needs_values_only_where_the_steps_read_it():
    times, rates = np.arange(5.0), [1.0, 4.0, 2.0, 3.0]
    assert delivered(lambda t: rates[int(t)], times, "midpoint")[-1] == pytest.approx(10)
    table = dict(zip(times[1:], rates, strict=True))
    assert delivered(lambda t: table[float(t)], times, "euler")[-1] == pytest.approx(10)


@pytest.mark.parametrize("start", [0.0, 2.0])
def test_trainable_rates_that_start_equal_are_delivered_exactly(start, caplog):
    rates = torch.nn.Parameter(torch.full((3,), start, dtype=torch.float64))
    options = {"f": skfem.models.unit_load.assemble(LINE), "signal": lambda t: rates[int(t)]}
    pde = fem.Transient(decay, LINE, float, times=np.arange(11) / 4, **options)
    (durations,) = torch.autograd.grad(pde.solve(0.0)[-1, 0], rates)
    assert durations.tolist() == pytest.approx([1, 1, 0.5])
    assert not caplog.text
    assert (rates == start).all()
    fem.Transient(decay, LINE, float, times=[0, 0.7, 1.4], **options)
    assert "first at t = 1," in caplog.text
