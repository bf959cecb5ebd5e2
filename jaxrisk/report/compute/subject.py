"""What is analysed."""

import dataclasses

import numpy as np

from jaxrisk.aggregation.law import JointLaw
from jaxrisk.fitting.result import Fit
from jaxrisk.io.models.file import ModelFile
from jaxrisk.io.models.stresses import Stress
from jaxrisk.io.tables.losses.reading import Losses
from jaxrisk.margins.base import Risk
from jaxrisk.report.book_results import Holdings
from jaxrisk.report.compute.means import Means
from jaxrisk.report.compute.totals import Book, Tables, model_of, storable
from jaxrisk.report.results import Claims


@dataclasses.dataclass(frozen=True)
class Subject:
    """A total loss, what its figures mean, and the data and fit that it came from, if any."""

    total: Risk
    names: tuple[str, ...]
    levels: tuple[float, ...]
    unit: str
    convention: str
    table: Losses | None = None
    fit: Fit | None = None
    tables: Tables = dataclasses.field(default_factory=Tables)
    stresses: tuple[Stress, ...] = ()
    book: Book | None = None  # the parts of `total`, which stresses need
    means: Means = dataclasses.field(default_factory=Means)
    claims: Claims | None = None  # to which `fit` was made, in place of a table
    events: int = 0  # the rows of an event loss table that was read on its own
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    holdings: Holdings | None = None  # the positions that gave the weights

    @property
    def is_history(self) -> bool:
        """Whether the table's rows stand in for a model."""
        return self.table is not None and self.fit is None

    @property
    def kind(self) -> str:
        """What the input holds: "model", "claims", "events", or the kind of its table."""
        own = "claims" if self.claims else "events" if self.events else "model"
        return self.table.kind if self.table else own

    def as_model_file(self) -> ModelFile:
        """The total, the settings of its presentation and its stresses, as --save writes them."""
        name = "" if isinstance(model_of(self.total), JointLaw) else self.names[0]
        settings = self.levels, self.unit, self.convention, name
        return ModelFile(storable(self.total), *settings, self.stresses)


@dataclasses.dataclass(frozen=True)
class Portfolio:
    """The weighted columns of a table, and what their figures mean."""

    table: Losses
    weights: np.ndarray
    levels: tuple[float, ...]
    unit: str
    convention: str
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
