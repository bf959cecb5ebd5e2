"""From censored claims to the price of a reinsurance layer, with its confidence interval.

The claims are simulated, so the true price is known. Each has an indemnity, which is recorded only
up to its policy limit, and an expense. The layer covers their sum from the ground up.

Usage: python examples/insurance_layer.py [FOLDER for the summary]
"""

import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxrisk as rk
from jaxrisk import copulas, margins

ATTACHMENT, LIMIT = 250_000.0, 750_000.0


def simulate(model, count=1500):
    claims = pd.DataFrame(np.array(model.sample(jax.random.key(1), count)), columns=model.names)
    policy_limits = np.resize([100_000.0, 300_000.0, 1_000_000.0], count)
    capped = claims.indemnity >= policy_limits
    return claims.assign(indemnity=np.minimum(claims.indemnity, policy_limits)), capped


def price(joint):
    """The expected payment of the layer for one claim."""
    return margins.Layer(rk.Sum(joint), ATTACHMENT, LIMIT).mean()


def main(folder=None):
    rk.enable_x64()
    lines = [margins.Lomax(1.5, 25_000.0), margins.Lomax(2.2, 15_000.0)]
    truth = rk.Joint(copulas.Gumbel(1.45), lines, names=["indemnity", "expense"])
    claims, capped = simulate(truth)

    fit = rk.fit_joint(claims, copulas.Gumbel, margins.Lomax, censored={"indemnity": capped})
    low, high = fit.interval(price)
    true_price = price(truth)
    summary = (
        f"{capped.sum()} of {len(claims)} claims reached their policy limit.\n\n{fit}\n\n"
        f"Layer of {LIMIT:,.0f} above {ATTACHMENT:,.0f}: {price(fit.model):,.0f} a claim, "
        f"95% interval {low:,.0f} to {high:,.0f}. The true price is {true_price:,.0f}."
    )
    print(summary)
    if folder is not None:
        Path(folder).mkdir(parents=True, exist_ok=True)
        (Path(folder) / "insurance_layer.txt").write_text(summary + "\n")
    return low, true_price, high


if __name__ == "__main__":
    main(*sys.argv[1:2])
