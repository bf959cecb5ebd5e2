"""Match a copula and two margins to target quantiles with optax, then sweep the dependence.

Usage: python examples/quantile_matching.py
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxrisk as rk
from jaxrisk import copulas, margins

# An expert's median and 1-in-100 loss of each line, and the 1-in-100 loss of both together.
LINE_LEVELS, LEVEL = np.array([0.5, 0.99]), 0.99
TARGETS = np.array([3.0, 14.0, 2.5, 20.0, 30.0])
STEPS = 1000


def total_of(params):
    """Any real `params` make a valid model."""
    shape, scale, median, sigma, strength = jnp.exp(params)
    lines = [margins.Weibull(shape, scale), margins.LogNormal(jnp.log(median), sigma)]
    return rk.Sum(rk.Joint(copulas.Gumbel(1 + strength), lines))


def loss(params):
    total = total_of(params)
    quantiles = [line.ppf(LINE_LEVELS) for line in total.joint.margins]
    quantiles.append(rk.value_at_risk(total, LEVEL)[None])
    return jnp.sum(jnp.log(jnp.concatenate(quantiles) / TARGETS) ** 2)


def calibrated():
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, STEPS), b2=0.99)

    @jax.jit
    def step(params, state):
        update, state = optimizer.update(jax.grad(loss)(params), state)
        return optax.apply_updates(params, update), state

    params = jnp.zeros(5)
    state = optimizer.init(params)
    for _ in range(STEPS):
        params, state = step(params, state)
    return total_of(params)


def sweep(lines, taus):
    def at(tau):
        total = rk.Sum(rk.Joint(copulas.Gumbel(1 / (1 - tau)), lines))
        return rk.value_at_risk(total, LEVEL), rk.tvar(total, LEVEL)

    return jax.jit(jax.vmap(at))(taus)


def main():
    rk.enable_x64()
    total, taus = calibrated(), np.linspace(0.0, 0.9, 10)
    print(*total.joint.margins, total.joint.copula, "\n tau     VaR    TVaR", sep="\n")
    var, tvar = sweep(total.joint.margins, taus)
    for row in zip(taus, var, tvar, strict=True):
        print("{:4.1f}{:8.2f}{:8.2f}".format(*row))
    return total, np.asarray(var)


if __name__ == "__main__":
    main()
