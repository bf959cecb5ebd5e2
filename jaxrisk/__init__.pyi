# The public names. Editors and type checkers read this file, and so does `__init__.py`.

from . import (
    copulas as copulas,
    datasets as datasets,
    margins as margins,
    plot as plot,
    volatility as volatility,
)
from .aggregation.extremes import Max as Max, Min as Min
from .aggregation.joint import Joint as Joint
from .aggregation.kumaraswamy import (
    dirichlet_kumaraswamy as dirichlet_kumaraswamy,
    libby_novick_kumaraswamy as libby_novick_kumaraswamy,
)
from .aggregation.methods import QMC as QMC, Quadrature as Quadrature
from .aggregation.reinsurance.cover import Cover as Cover
from .aggregation.reinsurance.programme import reinsure as reinsure
from .aggregation.scenarios import Scenarios as Scenarios, simulate as simulate
from .aggregation.stress.reweighting import reweight as reweight
from .aggregation.stress.views import View as View
from .aggregation.sum import Sum as Sum
from .copulas.base import Copula as Copula
from .fitting.calibration import calibrate as calibrate
from .fitting.compound.fit import fit_compound as fit_compound
from .fitting.copulas.fit import fit_copula as fit_copula
from .fitting.copulas.ranks import pseudo_observations as pseudo_observations
from .fitting.goodness import goodness_of_fit as goodness_of_fit
from .fitting.joint.fit import fit_joint as fit_joint
from .fitting.margins.fit import fit_margin as fit_margin
from .fitting.result import Fit as Fit
from .fitting.volatility.fit import fit_volatility as fit_volatility
from .io.messages import DataError as DataError
from .io.models.file import load as load, save as save
from .io.tables.events.reading import read_events as read_events
from .io.tables.losses.reading import Losses as Losses, read_losses as read_losses
from .io.tables.table import Table as Table, read_table as read_table
from .margins.base import Risk as Risk
from .margins.compound.treaty import treaty_premium as treaty_premium
from .markets.backtesting import backtest as backtest
from .markets.forecasts.forecast import forecast as forecast
from .markets.forecasts.rolling import rolling_forecast as rolling_forecast
from .markets.portfolios.frontier import frontier as frontier
from .markets.portfolios.weights import optimal_weights as optimal_weights
from .measures.bounds import (
    cdf_bounds as cdf_bounds,
    tvar_bounds as tvar_bounds,
    var_bounds as var_bounds,
)
from .measures.conditional import (
    ccte as ccte,
    covar as covar,
    north_south_cvar as north_south_cvar,
    north_south_var as north_south_var,
)
from .measures.distortion import (
    ProportionalHazards as ProportionalHazards,
    Wang as Wang,
    distortion_measure as distortion_measure,
)
from .measures.error import estimate as estimate
from .measures.explain import allocate as allocate, sensitivities as sensitivities
from .measures.reverse import reverse_stress as reverse_stress
from .measures.tail import (
    cte as cte,
    expected_shortfall as expected_shortfall,
    expectile as expectile,
    median_of_tail as median_of_tail,
    tvar as tvar,
    value_at_risk as value_at_risk,
)
from .numerics.compiled import AccuracyError as AccuracyError
from .numerics.precision import enable_x64 as enable_x64
from .numerics.self_check import AccuracyWarning as AccuracyWarning

__version__: str
