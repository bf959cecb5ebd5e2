"""A margin and a copula from their CDFs alone, with a measure of their sum and its gradient."""

import jax
import jax.numpy as jnp

import jaxrisk as rk
from jaxrisk import copulas, margins


def exponential_cdf(x, params):
    return -jnp.expm1(-params["rate"] * x)


def fgm_cdf(u, params):
    return u[0] * u[1] * (1 + params["theta"] * (1 - u[0]) * (1 - u[1]))


def main():
    rk.enable_x64()
    margin = margins.Custom(exponential_cdf, {"rate": 0.5}, support=(0, jnp.inf))
    copula = copulas.Custom(fgm_cdf, {"theta": 0.5})
    print("density at 1:", margin.pdf(1.0), " quantile 0.9:", margin.ppf(0.9))
    print("draws from the copula:", copula.sample(jax.random.key(0), 2).tolist())

    total = rk.Sum(rk.Joint(copula, [margin, margins.Exponential(0.5)]))
    var, slopes = jax.value_and_grad(rk.value_at_risk)(total, 0.9)
    in_rate = slopes.joint.margins[0].params["rate"]
    print(f"VaR 0.9: {var:.6f}; slope in the first rate: {in_rate:.6f}")
    print(f"slope in theta: {slopes.joint.copula.params['theta']:.6f}")
    return float(var), float(in_rate)


if __name__ == "__main__":
    main()
